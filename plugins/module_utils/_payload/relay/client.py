"""Asks the controller in place of a server, and makes its answers look like a server's."""

from __future__ import annotations

import contextlib
import functools
import itertools
import queue
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Optional, TypeVar

from ..._errors import ErrorCode, FleetError
from ..._formats.urls import printable_url
from ..._system.http.transport import DownloadError, Response
from ..._system.relay_line import MOST_SPANS, RelayLine
from ..._system.threads import start_thread
from ..servers import Server
from ..sink import OutOfRoomError
from .spool import Spool

_Result = TypeVar("_Result")
# With no end, it goes to the end of the file.
Span = tuple[int, Optional[int]]

_BOUNDARY = "part"
_COMMAND_SECONDS = 0.05


class RelayClient:
    def __init__(self, line: RelayLine, timeout: float) -> None:
        self._line, self._timeout = line, timeout
        self._spool: Spool | None = None
        # The most that the controller sends at once. Ranges beyond that would cross the line in vain.
        self._piece_size = 0

    @staticmethod
    def new_server() -> Server:
        """Each request costs a command, and each range next to nothing. So a delta asks for many, and for no gaps."""
        return Server(interval=_COMMAND_SECONDS, ranges_per_request=MOST_SPANS, is_serial=True)

    def with_spool(self, spool: Spool, work: Callable[[], _Result]) -> _Result:
        """`work` gets a second try without it, since the spool may hold damage or take the room that is missing."""
        self._spool, is_of_use = spool, False
        try:
            try:
                return work()
            except (FleetError, OutOfRoomError) as error:
                code = error.code if isinstance(error, FleetError) else ErrorCode.NO_SPACE
                is_of_use = code is ErrorCode.DOWNLOAD_FAILED
                if not (code is ErrorCode.CHECKSUM_MISMATCH or (code is ErrorCode.NO_SPACE and spool.size)):
                    raise
            spool.give_up()
            return work()
        finally:
            self._spool = None
            spool.close(keep=is_of_use)

    def open(self, url: str, method: str, headers: Mapping[str, str]) -> Response:
        request = {"url": printable_url(url), "is_fresh": "Cache-Control" in headers}
        if method == "HEAD":
            head = self._ask(request, []).head()
            length = {} if head["total"] is None else {"content-length": str(head["total"])}
            return _response(200, {**length, "accept-ranges": "bytes" if head["has_ranges"] else "none"}, iter(()))
        texts = (text.split("-") for text in headers.get("Range", "bytes=0-").removeprefix("bytes=").split(","))
        spans: list[Span] = [(int(first), int(last) + 1 if last else None) for first, last in texts]
        start, end = spans[0]
        spool = self._spool if self._spool and end is None and url in self._spool.urls else None
        resumed = spool.resume(start) if spool else start
        lacking = [(resumed, end), *spans[1:]]
        first = self._ask(request, lacking)
        total = first.head()["total"]
        if "Range" in headers and spans[-1][0] >= total:
            return _response(416, {"content-range": f"bytes */{total}"}, iter(()))
        body = self._pieces(request, _within(lacking, total), first)
        sent = _within(spans, total)
        if len(sent) > 1:
            kind = f"multipart/byteranges; boundary={_BOUNDARY}"
            return _response(206, {"content-type": kind}, _as_parts(body, sent, total))
        if spool:
            body = itertools.chain(spool.read(start, min(resumed, total)), spool.keeping(body, resumed, total))
        end = total if end is None else min(end, total)
        fields = {"content-length": str(end - start), "content-range": f"bytes {start}-{end - 1}/{total}"}
        return _response(206 if "Range" in headers else 200, fields, body)

    def _ask(self, request: Mapping[str, object], spans: Sequence[Span]) -> _Answer:
        sizes = itertools.accumulate((end or start) - start for start, end in spans)
        count = 1 + sum(size < self._piece_size for size in sizes)
        return _Answer(self._line, {**request, "spans": spans[:count]}, self._timeout)

    def _pieces(self, request: Mapping[str, object], spans: list[tuple[int, int]], first: _Answer) -> Iterator[bytes]:
        """The next piece is on its way while one is read."""
        answer: _Answer | None = first
        while answer:
            head = answer.head()
            if head["total"] != first.head()["total"] or (spans and not head["size"]):
                raise DownloadError("the file changed on the controller", is_transient=True)
            self._piece_size, spans = head["piece_size"], _without_first(spans, head["size"])
            current, answer = answer, self._ask(request, spans) if spans else None
            yield from current.chunks()


class _Answer:
    """It is received in the background, so an answer that nobody reads does not block the line."""

    def __init__(self, line: RelayLine, request: Mapping[str, object], timeout: float) -> None:
        self._arrived: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._head: dict[str, Any] = {}
        start_thread(functools.partial(self._receive, line, request, timeout))

    def head(self) -> dict[str, Any]:
        self._head = self._head or self._next()
        if error := self._head.get("error"):
            if error["code"] == ErrorCode.DOWNLOAD_FAILED:
                raise DownloadError(**{name: value for name, value in error.items() if name != "code"})
            raise FleetError(ErrorCode(error["code"]), error["message"], hint=error["hint"])
        return self._head

    def chunks(self) -> Iterator[bytes]:
        return iter(self._next, None)

    def _next(self) -> Any:
        item = self._arrived.get()
        if isinstance(item, Exception):
            raise item
        return item

    def _receive(self, line: RelayLine, request: Mapping[str, object], timeout: float) -> None:
        try:
            line.exchange(request, timeout, self._arrived.put)
        except Exception as error:
            self._arrived.put(error)
        self._arrived.put(None)


class _Body:
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._current, self._position = chunks, b"", 0

    def read(self, limit: int) -> bytes:
        with contextlib.suppress(StopIteration):
            while self._position == len(self._current):
                self._current, self._position = next(self._chunks), 0
        data = self._current[self._position : self._position + limit]
        self._position += len(data)
        return data


def _response(status: int, headers: dict[str, str], chunks: Iterator[bytes]) -> Response:
    return Response(status, headers, _Body(chunks).read, lambda: None)


def _as_parts(chunks: Iterator[bytes], spans: list[tuple[int, int]], total: int) -> Iterator[bytes]:
    """The heads of the parts are made here, so that they need not cross the line."""
    body = _Body(chunks)
    for start, end in spans:
        yield f"\r\n--{_BOUNDARY}\r\nContent-Range: bytes {start}-{end - 1}/{total}\r\n\r\n".encode()
        while start < end and (data := body.read(end - start)):
            start += len(data)
            yield data
    yield f"\r\n--{_BOUNDARY}--\r\n".encode()


def _within(spans: Sequence[Span], total: int) -> list[tuple[int, int]]:
    return [(start, total if end is None else min(end, total)) for start, end in spans if start < total]


def _without_first(spans: list[tuple[int, int]], size: int) -> list[tuple[int, int]]:
    for number, (start, end) in enumerate(spans):
        if size < end - start:
            return [(start + size, end), *spans[number + 1 :]]
        size -= end - start
    return []
