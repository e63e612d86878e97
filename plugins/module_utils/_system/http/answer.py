"""What both back ends read an answer with. Python's own class refuses or misreads some lawful heads."""

from __future__ import annotations

import http.client
import io
import math
import re
import socket
import time
from typing import IO, Any

MAX_HEAD_SIZE = 1 << 20
_INTERIM = re.compile(rb"\S+\s+1[0-9][0-9]\b")
_LISTS = (b"connection", b"content-encoding", b"transfer-encoding", b"accept-ranges")
_SINGLE = (b"content-length", b"content-range", b"content-type", b"etag", b"last-modified", b"location", b"retry-after")


class Answer(http.client.HTTPResponse):
    """Passes over interim answers such as 103, and hands Python only the fields that are used, each in one form.

    A socket's timeout starts anew with each byte. Here it also holds for the whole head, and for each whole read.
    """

    def __init__(self, sock: socket.socket, *arguments: Any, **options: Any) -> None:
        super().__init__(sock, *arguments, **options)
        self._line = _TimedLine(self.fp.detach(), sock.gettimeout() or math.inf)
        self.fp = io.BufferedReader(self._line)

    def begin(self) -> None:
        connection: Any = self.fp
        head: Any = io.BytesIO(_tidy(*_final_head(connection)))
        self.fp = head
        try:
            super().begin()
        finally:
            self.fp = connection

    def read(self, amt: int | None = None) -> bytes:
        self._line.restart()
        return super().read(amt)

    def read1(self, n: int = -1) -> bytes:
        self._line.restart()
        return super().read1(n)


class _TimedLine(io.RawIOBase):
    def __init__(self, raw: Any, timeout: float) -> None:
        super().__init__()
        self._raw, self._timeout = raw, timeout
        self.restart()

    def restart(self) -> None:
        self._deadline = time.monotonic() + self._timeout

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if time.monotonic() > self._deadline:
            raise socket.timeout("timed out, as the answer only trickles")
        return int(self._raw.readinto(buffer))

    def fileno(self) -> int:
        return int(self._raw.fileno())

    def close(self) -> None:
        self._raw.close()
        super().close()


def _final_head(connection: IO[bytes]) -> tuple[bytes, list[bytes]]:
    """The status line and the field lines."""
    lines: list[bytes] = []
    size = 0
    while line := connection.readline(MAX_HEAD_SIZE):
        size += len(line)
        if size >= MAX_HEAD_SIZE:
            raise http.client.LineTooLong("the head of an answer")
        if line.strip(b"\r\n"):
            lines.append(line.rstrip())
            if not lines[0].startswith(b"HTTP/"):
                raise http.client.BadStatusLine("not HTTP")
        elif lines and not _INTERIM.match(lines[0]):
            return lines[0], lines[1:]
        else:
            lines = []
    raise http.client.RemoteDisconnected("the server closed the connection without an answer")


def _tidy(status: bytes, lines: list[bytes]) -> bytes:
    fields: dict[bytes, bytes] = {}
    for line in re.sub(rb"\n[ \t]+|\r", b" ", b"\n".join(lines)).split(b"\n"):
        name, _colon, value = line.partition(b":")
        name, value = name.rstrip().lower(), value.strip()
        if name in _LISTS:
            fields[name] = (fields[name] + b", " if name in fields else b"") + value.lower()
        elif name in _SINGLE and value:
            fields.setdefault(name, value)
    codings = [word.strip() for word in fields.pop(b"transfer-encoding", b"").split(b",")]
    length = fields.pop(b"content-length", b"").partition(b",")[0].strip()
    if b"chunked" in codings:
        fields[b"transfer-encoding"] = b"chunked"
    elif length:
        fields[b"content-length"] = length
    # Compression for the transfer is undone as that of the content is, and first.
    if others := [word for word in codings if word not in (b"", b"chunked", b"identity")]:
        fields[b"content-encoding"] = b", ".join([fields.get(b"content-encoding", b"identity"), *others])
    return b"\r\n".join([status, *(name + b": " + value for name, value in fields.items()), b"", b""])
