"""Writes to a destination from any thread, and never a byte outside it."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import queue
import threading
from collections.abc import Iterator

from .._errors import ErrorCode, FleetError
from .._formats.text import format_size
from .._system.disk import zero
from .._system.files.durable import sync_file, write_all
from .._system.mounts.mountinfo import is_on_fat
from .values import Destination, Region, Written

_READ_SIZE = 1 << 20
_LONGEST_ZERO_RUN = 64 << 20


class OutOfRoomError(Exception):
    """`needed` is the payload's size, or else how far it had got."""

    def __init__(self, needed: int, *, is_exact: bool = False) -> None:
        super().__init__()
        self.needed = needed
        self.is_exact = is_exact


def room_in(destination: Destination) -> int:
    """For a file, the free space. Holes take none, but a payload of endless zeros has to stop somewhere."""
    if destination.capacity is not None:
        return destination.capacity
    space = os.statvfs(destination.path)
    free = (space.f_bfree if os.geteuid() == 0 else space.f_bavail) * space.f_frsize
    # A file system without a size, such as ramfs, reports no blocks at all.
    return free + os.stat(destination.path).st_blocks * 512 if space.f_blocks else 1 << 62


def does_not_fit(name: str, size: str, destination: Destination, room: int) -> FleetError:
    if destination.capacity is None:
        return FleetError(
            ErrorCode.NO_SPACE,
            f"{name} needs {size}, and there are {format_size(room)} free for {destination.description}",
            hint="Free some space there and run again.",
        )
    return FleetError(
        ErrorCode.PAYLOAD_TOO_LARGE,
        f"{name} needs {size}, and {destination.description} holds {format_size(room)}",
        hint="Make the image smaller or the slot larger.",
    )


def read_region(region: Region) -> Iterator[bytes]:
    """Stops early where the file does."""
    with open(region.path, "rb", buffering=0) as file:
        for start in range(0, region.size, _READ_SIZE):
            wanted = min(_READ_SIZE, region.size - start)
            data = os.pread(file.fileno(), wanted, region.offset + start)
            yield data
            if len(data) < wanted:
                return


class Sink:
    """A thread of its own follows the writers through the output, in order: it zeroes, reads back and hashes.

    `done` is how far the output is written without a gap. `start` bytes are there already.
    """

    def __init__(self, destination: Destination, room: int, *, start: int = 0, hashes: bool = True) -> None:
        self._destination = destination
        self._room = room
        self._digest = hashlib.sha256() if hashes else None
        self._descriptor = os.open(destination.path, os.O_RDWR)
        self._old_size = os.fstat(self._descriptor).st_size if destination.capacity is None else room
        self._is_on_fat = is_on_fat(destination.path)
        self._extents: queue.SimpleQueue[tuple[int, int, bool] | None] = queue.SimpleQueue()
        self._error: Exception | None = None
        self.done = self._hashed = start
        self._follower = threading.Thread(target=self._follow, daemon=True)
        self._follower.start()

    def write(self, offset: int, data: bytes | memoryview) -> None:
        if self._error:
            raise self._error
        if offset + len(data) > self._room:
            raise OutOfRoomError(offset + len(data))
        is_zero = zero.ZEROS.startswith(data)
        if not is_zero:
            try:
                write_all(self._descriptor, data, self._destination.offset + offset)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT) and self._destination.capacity is None:
                    raise OutOfRoomError(offset + len(data)) from error
                raise
        if data:
            self._extents.put((offset, len(data), is_zero))

    def hash_and_write(self, offset: int, data: memoryview) -> None:
        """Saves reading back a piece whose turn it is. Only one piece can be next, so no lock is needed."""
        if offset == self._hashed:
            self._hash(data)
        self.write(offset, data)

    def sync(self) -> int:
        """Returns how much is now safe on the disk. The kernel reports a failed write only once, so it is kept."""
        # On FAT, a cut during the sync of a file that is still growing damages the file system.
        if self._is_on_fat:
            return 0
        done = self.done
        try:
            os.fsync(self._descriptor)
        except OSError as error:
            self._error = self._error or error
        self._uncache(done)
        return 0 if self._error else done

    def settle(self) -> None:
        """Waits for the follower. Nothing may be written afterwards."""
        self._extents.put(None)
        self._follower.join()

    def finish(self) -> Written:
        self.settle()
        if self._error:
            raise self._error
        if self._destination.capacity is None:
            os.ftruncate(self._descriptor, self._destination.offset + self.done)
            sync_file(self._descriptor, self._destination.path)
        else:
            os.fsync(self._descriptor)
        return Written(self.done, self._digest.hexdigest() if self._digest else "")

    def close(self) -> None:
        self.settle()
        os.close(self._descriptor)

    def _follow(self) -> None:
        ahead: dict[int, tuple[int, bool]] = {}
        position = self.done
        try:
            for offset, size, is_zero in iter(self._extents.get, None):
                ahead[offset] = size, is_zero
                while position in ahead:
                    size, is_zero = ahead.pop(position)
                    if not is_zero or position - self.done >= _LONGEST_ZERO_RUN:
                        self._zero_up_to(position)
                    if self._digest and position == self._hashed:
                        at = self._destination.offset + position
                        self._hash(memoryview(zero.ZEROS)[:size] if is_zero else os.pread(self._descriptor, size, at))
                    position += size
                    if not is_zero:
                        self.done = position
            self._zero_up_to(position)
        except Exception as error:
            self._error = self._error or error

    def _hash(self, data: bytes | memoryview) -> None:
        if self._digest:
            self._digest.update(data)
            self._hashed += len(data)

    def _uncache(self, size: int) -> None:
        """The next writes then reuse this memory, instead of pushing out what the host's services have cached."""
        if size and hasattr(os, "posix_fadvise"):
            with contextlib.suppress(OSError):
                os.posix_fadvise(self._descriptor, self._destination.offset, size, os.POSIX_FADV_DONTNEED)

    def _zero_up_to(self, position: int) -> None:
        """Past its old end a file reads as zeros anyway."""
        size = min(position, self._old_size) - self.done
        if size > 0:
            zero.zero_range(self._descriptor, self._destination.offset + self.done, size)
        self.done = position
