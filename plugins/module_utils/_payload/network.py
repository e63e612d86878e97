"""What all downloads of a run share: connections, the bandwidth cap, and which servers have failed."""

from __future__ import annotations

import contextlib
import os
import re
import stat
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from .._system.http.client import HttpClient
from .._system.http.transport import DownloadError, Response
from .mirrors import Address
from .options import DownloadOptions

_READ_SIZE = 1 << 20
# TLS hands over 16 KiB at a time, which is too little to be worth waking other threads for.
_GATHER_SIZE = 128 << 10
_STALLED_BYTES_PER_SECOND = 30


class Head(NamedTuple):
    size: int | None
    has_ranges: bool


class Network:
    def __init__(self, options: DownloadOptions, warn: Callable[[str], None]) -> None:
        self.options = options
        self.warn = warn
        self.bytes_downloaded = 0
        self._client = HttpClient(options.http)
        self._lock = threading.Lock()
        self._line_free_at = 0.0
        self._failed_at: dict[str, float] = {}

    def open(self, address: Address, method: str = "GET", headers: dict[str, str] | None = None) -> Response:
        """Files answer as a server would."""
        if address.is_path:
            return _open_file(address.url, headers or {})
        parts = urlsplit(address.url)
        if parts.scheme == "file":
            return _open_file(unquote(parts.path, errors="surrogateescape"), headers or {})
        return self._client.request(method, address.url, headers or {}, address.authorization)

    def body(self, response: Response, *, is_remote: bool, is_counted: bool) -> Iterator[bytes]:
        """All that arrived is handed over before a failure is raised."""
        rate = self.options.bytes_per_second if is_remote else None
        read_size = max(1024, min(_READ_SIZE, int(rate / 10))) if rate else _READ_SIZE
        gathered: list[bytes] = []
        size = received = 0
        waited = 0.0
        try:
            while True:
                started = time.monotonic()
                data = response.read(read_size)
                waited += time.monotonic() - started
                if not data:
                    break
                gathered.append(data)
                size, received = size + len(data), received + len(data)
                self._account(len(data), rate, is_remote and is_counted)
                if size >= min(_GATHER_SIZE, read_size):
                    yield b"".join(gathered)
                    gathered, size = [], 0
                if waited > self.options.http.timeout:
                    if received < _STALLED_BYTES_PER_SECOND * waited:
                        raise DownloadError("the connection has all but stalled", is_transient=True)
                    waited, received = 0.0, 0
        except DownloadError:
            yield b"".join(gathered)
            raise
        yield b"".join(gathered)

    def in_order(self, addresses: list[Address]) -> list[Address]:
        """Servers that have failed go last, so that a dead mirror costs one timeout and not one a request."""
        return sorted(addresses, key=lambda address: self._failed_at.get(_server(address), 0))

    def note_failure(self, address: Address) -> None:
        self._failed_at[_server(address)] = time.monotonic()

    def head(self, addresses: list[Address]) -> Head | None:
        """Each place is asked once. None if all refuse."""
        for address in self.in_order(addresses):
            try:
                with contextlib.closing(self.open(address, "HEAD")) as response:
                    return Head(content_length(response), "bytes" in response.headers.get("accept-ranges", ""))
            except DownloadError as error:
                if error.is_transient:
                    self.note_failure(address)
        return None

    def close(self) -> None:
        self._client.close()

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


def content_length(response: Response) -> int | None:
    text = response.headers.get("content-length", "").strip()
    return int(text) if re.fullmatch(r"[0-9]{1,19}", text) else None


def _server(address: Address) -> str:
    return "" if address.is_path else urlsplit(address.url).netloc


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
