"""A payload's decompressed bytes as a file to read from."""

from __future__ import annotations

import contextlib
import functools
import io
import queue
from collections.abc import Iterator
from typing import Any, BinaryIO

from .._errors import ErrorCode, FleetError
from .._system.threads import start_thread
from .compression.pipeline import Pipeline
from .fetch import Fetch
from .values import Payload
from .whole import verified_parts

# An archive ends in a little padding. Much more than that is a server keeping the host busy.
MAX_UNREAD = 256 << 20
_OUT_OF_ROOM = (ErrorCode.NO_SPACE, ErrorCode.PAYLOAD_TOO_LARGE)


class _AbandonedError(Exception):
    """Nobody reads any more."""


@contextlib.contextmanager
def open_stream(fetch: Fetch, payload: Payload, *, threads: int) -> Iterator[BinaryIO]:
    pipe = _Pipe(fetch, payload, threads)
    try:
        yield io.BufferedReader(pipe, 1 << 16)
    except Exception as error:
        # If the reader choked on the data, a wrong hash is the better explanation.
        if not isinstance(error, OSError) and not (isinstance(error, FleetError) and error.code in _OUT_OF_ROOM):
            pipe.drain()
        raise
    else:
        if not pipe.drain():
            raise FleetError(
                ErrorCode.LIMIT_EXCEEDED, f"{payload.name} goes on for over {MAX_UNREAD >> 20} MiB after its end"
            )
    finally:
        pipe.abandon()


class _Pipe(io.RawIOBase):
    def __init__(self, fetch: Fetch, payload: Payload, threads: int) -> None:
        super().__init__()
        self._pieces: queue.Queue[memoryview | None] = queue.Queue(8)
        self._current = memoryview(b"")
        self._has_ended = self._is_abandoned = False
        self._error: BaseException | None = None
        self._produced = 0
        start_thread(functools.partial(self._produce, fetch, payload, threads))

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._current and self._advance():
            pass
        count = min(len(buffer), len(self._current))
        buffer[:count], self._current = self._current[:count], self._current[count:]
        return count

    def drain(self) -> bool:
        """Whether the end came within the limit. The hash is checked by then."""
        size = 0
        while size <= MAX_UNREAD and self._advance():
            size += len(self._current)
        return self._has_ended

    def abandon(self) -> None:
        self._is_abandoned = True
        with contextlib.suppress(queue.Empty):
            while True:
                self._pieces.get_nowait()

    def _advance(self) -> bool:
        piece = None if self._has_ended else self._pieces.get()
        self._current, self._has_ended = piece or memoryview(b""), piece is None
        if self._has_ended and self._error:
            raise self._error
        return not self._has_ended

    def _produce(self, fetch: Fetch, payload: Payload, threads: int) -> None:
        def require_room(size: int) -> None:
            if size > 2 * self._produced + MAX_UNREAD:
                raise FleetError(ErrorCode.LIMIT_EXCEEDED, f"{fetch.served_by} goes on without giving any content")

        try:
            with verified_parts(fetch, payload, decompress=True, require_room=require_room) as (parts, _is_compressed):
                Pipeline(self._put, threads=threads, in_order=True).run(parts)
        except BaseException as error:
            self._error = error
        self._pieces.put(None)

    def _put(self, offset: int, data: memoryview) -> None:
        if self._is_abandoned:
            raise _AbandonedError
        self._produced += len(data)
        self._pieces.put(data)
