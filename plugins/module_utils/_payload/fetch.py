"""One file or range of it, carried on across dropped connections and mirrors."""

from __future__ import annotations

import contextlib
import functools
import hashlib
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import cast

from .._errors import ErrorCode, FleetError
from .._formats.text import format_size
from .._system.http.patience import Patience
from .._system.http.transport import DownloadError, Response
from .mirrors import Address
from .network import Attempts, Network, content_length, parse_content_range

_RANGE_REFUSED = (400, 405, 412, 501)
# A request that brings less has got no further, or a byte at a time would keep a run going for ever.
_LEAST_GAIN = 1 << 10
_MOST_SMALL_GAINS = 16


class NoRangesError(DownloadError):
    def __init__(self) -> None:
        super().__init__("the server does not serve ranges", is_transient=False, status=200)


class FileChangedError(DownloadError):
    """What was received so far is not the start of the file that the server has now."""


class Fetch:
    """`chunks` gives the bytes in order. With `span` the server must honour ranges; without, `digest` covers all.

    With `undoes_coding`, the file is what a Content-Encoding holds; without, it is the body as it was sent.
    `sha256` is the hash that the file should have. A slow server is left for one of `rivals` or of the `addresses`.
    """

    def __init__(
        self,
        network: Network,
        addresses: list[Address],
        *,
        span: tuple[int, int] | None = None,
        is_counted: bool = True,
        retries: int | None = None,
        headers: dict[str, str] | None = None,
        undoes_coding: bool = True,
        sha256: str | None = None,
        rivals: Sequence[Address] = (),
    ) -> None:
        self._network = network
        self._attempts = Attempts(network, addresses, network.options.retries if retries is None else retries)
        self._patience = Patience(network.options.http.timeout, self._has_alternative)
        self._rivals = rivals
        self._sha256 = sha256
        self._closed_at: int | None = None
        self._small_gains = 0
        self._is_counted = is_counted
        self._headers = headers or {}
        self._validators: dict[Address, str] = {}
        self._undoes_coding = undoes_coding
        self._end = span[1] if span else None
        self.position = span[0] if span else 0
        self.total: int | None = None
        self.digest = hashlib.sha256()
        self.served_by = addresses[0]
        self.was_resumed = self.was_coded = self.is_verified = False

    def skip(self, known: Iterable[bytes]) -> None:
        """Takes the start of the file from somewhere else."""
        for chunk in known:
            self.digest.update(chunk)
            self.position += len(chunk)

    def chunks(self) -> Generator[bytes, None, None]:
        for address in self._attempts:
            start = before = self.position
            self._patience.turn_to_next()
            try:
                while (yield from self._attempt(address)):
                    if not self._got_further(before):
                        raise DownloadError("the server sends only a few bytes at a time", is_transient=True)
                    before = self.position
                return
            except FileChangedError:
                raise
            except DownloadError as error:
                if start < self.position == (self.total if self._end is None else self._end):
                    return
                self._network.note_failure(address, error)
                got_further = self.position > start and self._got_further(start)
                self._attempts.failed(address, error, may_recover=error.is_transient, got_further=got_further)
        raise combine_errors(cast("dict[Address, DownloadError]", self._attempts.errors))

    def read(self, limit: int) -> bytearray:
        data = bytearray()
        with contextlib.closing(self.chunks()) as chunks:
            for chunk in chunks:
                data += chunk
                if len(data) > limit or (self._end is None and (self.total or 0) > limit):
                    raise FleetError(
                        ErrorCode.LIMIT_EXCEEDED, f"{self.served_by} is larger than the limit of {format_size(limit)}"
                    )
        return data

    def check(self, sha256: str | None) -> None:
        if sha256 and self.digest.hexdigest() != sha256.lower():
            raise FleetError(
                ErrorCode.CHECKSUM_MISMATCH,
                f"{self.served_by} has the SHA-256 hash {self.digest.hexdigest()}, and should have {sha256}",
                hint="The file is damaged, or was replaced after the manifest was written.",
            )
        self.is_verified = True

    def _got_further(self, before: int) -> bool:
        self._small_gains += self.position - before < _LEAST_GAIN
        return self.position - before >= _LEAST_GAIN or self._small_gains <= _MOST_SMALL_GAINS

    def _has_alternative(self) -> bool:
        return self._network.has_untried([*self._attempts.remaining, *self._rivals], self.served_by)

    def _may_be_cut(self) -> bool:
        """Of a body that only the end of its connection ends. Unless it has the hash, it must end there twice."""
        if self.digest.hexdigest() == self._sha256 or self._closed_at == self.position:
            return False
        self._closed_at = self.position
        return True

    def _attempt(self, address: Address) -> Generator[bytes, None, bool]:
        """Returns whether to ask for more: a server may send less of a range than was asked for, and say so."""
        before = self.position
        with contextlib.closing(self._open(address)) as response:
            self.served_by = address
            self.was_resumed |= self.position > 0
            start, end = self._extent(response)
            if response.status == 416:
                return False
            # A weak tag may not stand in If-Range.
            tag = response.headers.get("etag", "W/")
            validator = response.headers.get("last-modified") if tag.startswith("W/") else tag
            if validator and validator.isprintable():
                self._validators[address] = validator
            for chunk in self._new_part(response, address, start):
                if end is not None and self.position + len(chunk) > end:
                    raise DownloadError("the server sent more than it announced", is_transient=False)
                if self._end is None:
                    self.digest.update(chunk)
                else:
                    chunk = chunk[: self._end - self.position]
                self.position += len(chunk)
                if chunk:
                    yield chunk
                if self.position == self._end != end:
                    break
        if end is None and not {"content-length", "transfer-encoding"} & response.headers.keys():
            return self._may_be_cut()
        if self.position >= ((self.total or end or 0) if self._end is None else self._end):
            return False
        if before < self.position == end:
            return True
        raise DownloadError(f"the connection closed after {self.position} bytes", is_transient=True)

    def _open(self, address: Address) -> Response:
        """Where the rest of a file cannot be had by a range, all of it is asked for."""
        get = functools.partial(self._network.open, address, "GET", patience=self._patience)
        if not self.position and self._end is None:
            return get(self._headers)
        headers = {**self._headers, "Range": f"bytes={self.position}-{'' if self._end is None else self._end - 1}"}
        if address in self._validators:
            headers["If-Range"] = self._validators[address]
        if self._end is not None:
            return get(headers)
        try:
            response = get(headers)
        except DownloadError as error:
            if error.status not in _RANGE_REFUSED:
                raise
        else:
            span, total = parse_content_range(response.headers.get("content-range", ""))
            if response.status == 200 or ((span or total == self.position) and not self._codings(response)):
                return response
            response.close()
        return get(self._headers)

    def _codings(self, response: Response) -> list[str]:
        """Those to undo."""
        codings = content_codings(response)
        self.was_coded |= bool(codings)
        return codings if self._undoes_coding else []

    def _extent(self, response: Response) -> tuple[int, int | None]:
        """Where in the file the body starts and ends."""
        is_coded = bool(self._codings(response))
        if self._end is not None and (response.status == 200 or is_coded):
            raise NoRangesError
        if response.status == 200 or is_coded:
            self.total = None if is_coded else content_length(response)
            return 0, self.total
        span, self.total = parse_content_range(response.headers.get("content-range", ""))
        if response.status == 416 and self._end is None and self.total == self.position:
            return self.position, self.position
        if response.status == 416 or not span or not span[0] <= self.position < span[1]:
            raise DownloadError("the server did not send the range that was asked for", is_transient=False)
        if self._end is not None and self.total is not None and self.total < self._end:
            raise DownloadError("the file is shorter than it should be", is_transient=False)
        return span

    def _new_part(self, response: Response, address: Address, start: int) -> Iterator[bytes]:
        """The body from `position` on."""
        body = self._network.body(response, is_remote=not address.is_path, is_counted=self._is_counted)
        if codings := self._codings(response):
            body = _decoded(body, codings)
        if start == 0 < self.position and self._end is None:
            return self._after_known_part(body)
        return _without_first(body, self.position - start)

    def _after_known_part(self, body: Iterator[bytes]) -> Iterator[bytes]:
        """The server started over. If the start is the same as before, whoever reads need not know."""
        digest, missing = hashlib.sha256(), self.position
        for chunk in body:
            digest.update(chunk[:missing])
            if len(chunk) >= missing:
                if digest.digest() != self.digest.digest():
                    raise self._changed()
                yield chunk[missing:]
                yield from body
                return
            missing -= len(chunk)
        if self.total is not None and self.total < self.position:
            raise self._changed()
        raise DownloadError("the connection closed early", is_transient=True)

    def _changed(self) -> FileChangedError:
        return FileChangedError(f"{self.served_by} changed while it was being fetched", is_transient=True)


def combine_errors(errors: dict[Address, DownloadError]) -> DownloadError:
    last = list(errors.values())[-1]
    return DownloadError(
        "cannot fetch " + "; nor ".join(f"{address}: {error.message}" for address, error in errors.items()),
        is_transient=any(error.is_transient for error in errors.values()),
        status=200 if any(isinstance(error, NoRangesError) for error in errors.values()) else last.status,
        hint=last.hint,
    )


def content_codings(response: Response) -> list[str]:
    if "content-encoding" not in response.headers:
        return []
    from .compression.content_coding import codings_in

    return codings_in(response.headers["content-encoding"])


def _decoded(body: Iterator[bytes], codings: list[str]) -> Iterator[bytes]:
    from .compression.content_coding import undo_codings
    from .compression.parts import DamagedError

    try:
        yield from undo_codings(body, codings)
    except DamagedError as error:
        # A connection that closes early looks just like this.
        raise DownloadError(f"its Content-Encoding cannot be undone: {error}", is_transient=True) from None


def _without_first(body: Iterator[bytes], size: int) -> Iterator[bytes]:
    for chunk in body:
        yield chunk[size:]
        size = max(0, size - len(chunk))
