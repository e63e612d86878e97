"""What all downloads of a run share: connections, the bandwidth cap, and what is known of each server."""

from __future__ import annotations

import functools
import os
import re
import stat
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from .._errors import FleetError
from .._formats.urls import origin_of
from .._system.http.client import HttpClient
from .._system.http.patience import Patience
from .._system.http.transport import ABSENT, THROTTLED, DownloadError, Response
from .mirrors import Address
from .options import DownloadOptions
from .servers import Server, pause

if TYPE_CHECKING:
    from .relay.client import RelayClient

_READ_SIZE = 1 << 20
# TLS hands over 16 KiB at a time, which is too little to be worth waking other threads for.
_GATHER_SIZE = 128 << 10
_CONTENT_RANGE = re.compile(r"bytes[ =]+(?:([0-9]{1,19})-([0-9]{1,19})|\*)/(?:([0-9]{1,19})|\*)", re.IGNORECASE)


class Network:
    def __init__(self, options: DownloadOptions, warn: Callable[[str], None], relay: RelayClient | None = None) -> None:
        self.options = options
        self.relay = relay
        self.warn = warn
        self.credential = options.credential
        self.on_retry: Callable[[str], None] = lambda cause: None
        self.bytes_downloaded = 0
        self._client = HttpClient(options.http)
        self._lock = threading.Lock()
        self._line_free_at = 0.0
        self._servers: dict[str, Server] = {}

    def open(
        self,
        address: Address,
        method: str = "GET",
        headers: dict[str, str] | None = None,
        patience: Patience | None = None,
    ) -> Response:
        """Files answer as a server would. With a relay, the controller answers for every server."""
        if address.local_path is not None:
            return _open_file(address.local_path, headers or {})
        if self.relay:
            return self.relay.open(address.url, method, headers or {})
        server, waiting = self.server(address), patience or Patience(self.options.http.timeout)
        sent_at, received_before = time.monotonic(), server.bytes_received
        try:
            response = self._request(address, method, headers or {})
        except DownloadError as error:
            if error.is_transient:
                server.note_retry_after(error.retry_after)
            raise
        answered_at, size, counted = time.monotonic(), 0, received_before
        server.note_answer(answered_at - sent_at)
        waiting.note_answer(answered_at - sent_at)

        def read(limit: int) -> bytes:
            nonlocal size, counted
            waiting.check()
            started = time.monotonic()
            data = response.read(limit)
            size += len(data)
            server.bytes_received += len(data)
            # Connections that share a line are slow only if all of them together are.
            earlier, counted = counted, server.bytes_received
            waiting.note_read(time.monotonic() - started, len(data), counted - earlier)
            return data

        def close() -> None:
            # The first figure is good for a lone request, and the second where many share the line.
            server.note_delivery(size, time.monotonic() - answered_at)
            server.note_delivery(server.bytes_received - received_before, time.monotonic() - sent_at)
            response.close()

        return replace(response, read=read, close=close)

    def body(self, response: Response, *, is_remote: bool, is_counted: bool) -> Iterator[bytes]:
        """All that arrived is handed over before a failure is raised."""
        rate = self.options.bytes_per_second if is_remote else None
        read_size = max(1024, min(_READ_SIZE, int(rate / 10))) if rate else _READ_SIZE
        gathered: list[bytes] = []
        size = 0
        try:
            while data := response.read(read_size):
                gathered.append(data)
                size += len(data)
                self._account(len(data), rate, is_remote and is_counted)
                if size >= min(_GATHER_SIZE, read_size):
                    yield b"".join(gathered)
                    gathered, size = [], 0
        except DownloadError:
            yield b"".join(gathered)
            raise
        yield b"".join(gathered)

    def server(self, address: Address) -> Server:
        name = urlsplit(address.url).netloc if address.local_path is None else ""
        return self._servers.setdefault(name, self.relay.new_server() if self.relay and name else Server())

    def in_order(self, addresses: list[Address]) -> list[Address]:
        """Servers that have failed go last, so that a dead mirror costs one timeout and not one a request.

        One that has said when to come back is left out until then. If all have, this waits for the first.
        """
        first = min(map(self.server, addresses), key=lambda server: server.not_before)
        first.wait()
        ready = [place for place in addresses if self.server(place) is first or not self.server(place).time_to_wait]
        return sorted(ready, key=lambda address: self.server(address).failed_at)

    def has_untried(self, addresses: Sequence[Address], beside: Address) -> bool:
        """Whether another server is left that has not failed."""
        return any(server is not self.server(beside) and not server.failed_at for server in map(self.server, addresses))

    def note_failure(self, address: Address, error: DownloadError) -> None:
        if error.status not in THROTTLED:
            self._client.kept_addresses.forget(address.url)
        if error.is_transient and error.status not in ABSENT:
            self.server(address).note_failure()

    def count(self, size: int) -> None:
        self._account(size, None, is_counted=True)

    def close(self) -> None:
        self._client.close()

    def _request(self, address: Address, method: str, headers: dict[str, str]) -> Response:
        """A place with no credential of its own gets the task's only if that is meant for it."""
        send = functools.partial(self._client.request, method, address.url, headers)
        if address.authorization or address.is_mirror or not self.credential.authorization:
            return send(address.authorization)
        origin = origin_of(address.url)
        self.credential = credential = self.credential.asked_for(origin)
        if origin in credential.origins:
            return send(credential.authorization)
        try:
            return send(None)
        except DownloadError as error:
            # Later, a 403 may only say that a file is absent.
            is_demand = error.status == 401 or (error.status == 403 and not self.server(address).has_answered)
            if error.is_redirected or not is_demand or origin != credential.on_demand:
                raise (credential.withheld(error, origin) if error.status in (401, *ABSENT) else error) from None
        self.credential = replace(credential, origins=frozenset({origin}))
        return send(credential.authorization)

    def _account(self, size: int, rate: float | None, is_counted: bool) -> None:
        with self._lock:
            self.bytes_downloaded += size if is_counted else 0
            if not rate:
                return
            now = time.monotonic()
            # The small credit makes up for the time spent between reads.
            self._line_free_at = max(self._line_free_at, now - 0.05) + size / rate
            pause = self._line_free_at - now
        time.sleep(max(0, pause))


class Attempts:
    """The one loop of retries. It gives each place in turn, round after round, until the caller leaves it.

    It ends when no place is left that may yet serve, or when more than `retries` rounds in a row got no further.
    """

    def __init__(self, network: Network, addresses: Sequence[Address], retries: int) -> None:
        self._network, self._retries = network, retries
        self._got_further = False
        self.remaining = list(addresses)
        self.errors: dict[Address, FleetError] = {}

    def __iter__(self) -> Iterator[Address]:
        fruitless_rounds = 0
        while True:
            self._got_further = False
            for address in self._network.in_order(self.remaining):  # pylint: disable=use-yield-from
                yield address
            fruitless_rounds = 1 if self._got_further else fruitless_rounds + 1
            if not self.remaining or fruitless_rounds > self._retries:
                return
            self._network.on_retry(f"{address}: {self.errors[address].message}")
            pause(fruitless_rounds)

    def failed(self, address: Address, error: FleetError, *, may_recover: bool, got_further: bool = False) -> None:
        self.errors[address] = error
        self._got_further |= got_further
        if not may_recover:
            self.remaining.remove(address)


def content_length(response: Response) -> int | None:
    text = response.headers.get("content-length", "").strip()
    return int(text) if re.fullmatch(r"[0-9]{1,19}", text) else None


def parse_content_range(text: str) -> tuple[tuple[int, int] | None, int | None]:
    """The start and end of what was sent, and the size of the file, as far as they are stated."""
    match = _CONTENT_RANGE.fullmatch(text.strip())
    span = (int(match[1]), int(match[2]) + 1) if match and match[1] else None
    return span, int(match[3]) if match and match[3] else None


def _open_file(path: str, headers: dict[str, str]) -> Response:
    try:
        # Without O_NONBLOCK a FIFO in the file's place would hang the run.
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except (OSError, ValueError) as error:
        status = 404 if isinstance(error, FileNotFoundError) else 0
        raise DownloadError(getattr(error, "strerror", str(error)), is_transient=False, status=status) from error
    details = os.fstat(descriptor)
    if not stat.S_ISREG(details.st_mode):
        os.close(descriptor)
        raise DownloadError("not a regular file", is_transient=False)
    first, last = headers.get("Range", "bytes=0-")[len("bytes=") :].split("-")
    position, end = int(first), min(int(last or details.st_size) + 1, details.st_size)

    def read(size: int) -> bytes:
        nonlocal position
        try:
            data = os.pread(descriptor, max(0, min(size, end - position)), position)
        except OSError as error:
            raise DownloadError(str(error.strerror), is_transient=False) from error
        position += len(data)
        return data

    status = 200 if "Range" not in headers else 206 if position < end else 416
    answer = {
        "accept-ranges": "bytes",
        "content-length": str(max(0, end - position)),
        "content-range": f"bytes {'*' if status == 416 else f'{position}-{end - 1}'}/{details.st_size}",
    }
    return Response(status, answer, read, lambda: os.close(descriptor))
