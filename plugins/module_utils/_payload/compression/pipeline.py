"""Decodes the parts of a payload on several threads, while the calling thread goes on reading.

A part whose place in the output is known is written there at once, so memory does not depend on the size of a part.
"""

from __future__ import annotations

import collections
import itertools
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from ..._system.files.digest import PIECE_SIZE
from ..._system.threads import start_thread, try_thread
from .parts import DamagedError, Part

_READ_AHEAD_A_THREAD, _MOST_READ_AHEAD = 8 << 20, 24 << 20
_DECODER_BUDGET = 70 << 20
# How much output a part may hold while it waits to learn its place.
_HOLD = 24 << 20
_PIECE_OVERHEAD = 1024
_WRITES_BEHIND = 8

Write = Callable[[int, memoryview], None]


class _StoppedError(Exception):
    """Another thread has failed."""


@dataclass(eq=False)
class _Job:
    part: Part
    size: int | None
    start: int | None = None
    following: _Job | None = None
    pieces: collections.deque[bytes | None] = field(default_factory=collections.deque)


class Pipeline:
    """Calls `write` with an offset and data. With `in_order` the calls come one after another, without gaps."""

    def __init__(self, write: Write, *, threads: int, in_order: bool = False) -> None:
        self._write = write
        self._thread_limit = threads
        self._read_ahead = min(threads * _READ_AHEAD_A_THREAD, _MOST_READ_AHEAD)
        self._in_order = in_order
        self._changed = threading.Condition()
        self._waiting: collections.deque[_Job] = collections.deque()
        self._threads: list[threading.Thread] = []
        self._behind: queue.Queue[tuple[int, memoryview] | None] = queue.Queue(_WRITES_BEHIND)
        self._writer: threading.Thread | None = None
        self._buffered = self._memory = 0
        self._is_fed = False
        self._error: BaseException | None = None

    def run(self, parts: Iterable[Part], start: int = 0) -> None:
        """If reading fails, what has arrived is still written, for a later run to use."""
        self._threads.append(start_thread(self._work))
        if self._thread_limit > 1 and not self._in_order:
            self._writer = try_thread(self._write_behind)
        try:
            self._feed(parts, start)
        except _StoppedError:
            pass
        finally:
            with self._changed:
                self._is_fed = True
                self._changed.notify_all()
            for thread in self._threads:
                thread.join()
            if self._writer:
                self._behind.put(None)
                self._writer.join()
        if self._error:
            raise self._error

    def _feed(self, parts: Iterable[Part], start: int) -> None:
        previous = None
        for part in parts:
            job = _Job(part, None if self._in_order else part.size, None if previous else start)
            with self._changed:
                if previous:
                    previous.following = job
                    _pass_on_place(previous)
                self._waiting.append(job)
            if previous and len(self._threads) < self._thread_limit:
                self._add_worker()
            try:
                for piece in part.pieces:
                    with self._changed:
                        self._wait(lambda: self._buffered < self._read_ahead)
                        self._buffered += len(piece) + _PIECE_OVERHEAD
                        job.pieces.append(piece)
                        self._changed.notify_all()
            finally:
                with self._changed:
                    job.pieces.append(None)
                    self._changed.notify_all()
            previous = job

    def _add_worker(self) -> None:
        if thread := try_thread(self._work):
            self._threads.append(thread)
        else:
            self._thread_limit = len(self._threads)

    def _work(self) -> None:
        try:
            while True:
                with self._changed:
                    self._wait(lambda: self._can_start() if self._waiting else self._is_fed)
                    if not self._waiting:
                        return
                    job = self._waiting.popleft()
                    cost = _cost(job)
                    self._memory += cost
                    self._changed.notify_all()
                size = self._decode(job)
                if job.part.size not in (None, size):
                    raise DamagedError("a part is not of the size that it states")
                with self._changed:
                    job.size = size
                    _pass_on_place(job)
                    self._memory -= cost
                    self._changed.notify_all()
        except BaseException as error:
            self._fail(error)

    def _write_behind(self) -> None:
        has_failed = False
        for offset, data in iter(self._behind.get, None):
            try:
                if not has_failed:
                    self._write(offset, data)
            except BaseException as error:
                has_failed = True
                self._fail(error, is_earlier=True)

    def _fail(self, error: BaseException, *, is_earlier: bool = False) -> None:
        """A write that lagged behind concerns earlier data than whatever a decoder has met since."""
        with self._changed:
            self._error = error if is_earlier else self._error or error
            self._changed.notify_all()

    def _hand_over(self, offset: int, data: memoryview) -> None:
        """While a core has no part to decode, it does the writing."""
        if self._error:
            raise _StoppedError
        if not self._writer or len(self._threads) == self._thread_limit:
            self._write(offset, data)
        else:
            self._behind.put((offset, data))

    def _can_start(self) -> bool:
        return not self._memory or self._memory + _cost(self._waiting[0]) <= _DECODER_BUDGET

    def _decode(self, job: _Job) -> int:
        """Writes end where pieces do: the sink hashes those at once, and for part of a page the kernel would read."""
        outputs = job.part.decode(self._input(job))
        held = self._hold_until_placed(job, outputs)
        offset = start = job.start or 0
        begun = bytearray()
        for output in itertools.chain((held.popleft() for _piece in range(len(held))), outputs):
            view = memoryview(output)
            while view:
                room = PIECE_SIZE - offset % PIECE_SIZE
                part, view = view[: room - len(begun)], view[room - len(begun) :]
                if len(part) < room:
                    begun += part
                    if len(begun) < room:
                        break
                    part, begun = memoryview(begun), bytearray()
                self._hand_over(offset, part)
                offset += room
        if begun:
            self._hand_over(offset, memoryview(begun))
        return offset + len(begun) - start

    def _hold_until_placed(
        self, job: _Job, outputs: Iterator[bytes | memoryview]
    ) -> collections.deque[bytes | memoryview]:
        held: collections.deque[bytes | memoryview] = collections.deque()
        size = 0
        while job.start is None and size < _HOLD and (output := next(outputs, None)) is not None:
            held += [output] if output else []
            size += len(output)
        with self._changed:
            self._wait(lambda: job.start is not None)
        return held

    def _input(self, job: _Job) -> Iterator[bytes]:
        while True:
            with self._changed:
                self._wait(lambda: bool(job.pieces))
                piece = job.pieces.popleft()
                if piece is None:
                    return
                self._buffered -= len(piece) + _PIECE_OVERHEAD
                # Waking the reader for every piece would cost more than reading it.
                if self._buffered < self._read_ahead * 7 // 8:
                    self._changed.notify_all()
            yield piece

    def _wait(self, condition: Callable[[], bool]) -> None:
        while not self._error and not condition():
            self._changed.wait()
        if self._error:
            raise _StoppedError


def _cost(job: _Job) -> int:
    return job.part.memory + (min(job.part.size or _HOLD, _HOLD) if job.start is None else 0) + 2 * PIECE_SIZE


def _pass_on_place(job: _Job) -> None:
    while job.following and job.following.start is None and job.start is not None and job.size is not None:
        job.following.start = job.start + job.size
        job = job.following
