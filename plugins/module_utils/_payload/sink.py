"""Writes to a destination from any thread, and never a byte outside it."""

from __future__ import annotations

import contextlib
import errno
import os
import threading
from collections.abc import Iterator

from .._errors import ErrorCode, FleetError
from .._formats.text import format_size
from .._system.disk import zero
from .._system.files.digest import PIECE_SIZE, SparseDigest, piece_hash
from .._system.files.durable import sync_file, write_all
from .._system.files.sparse import write_sparse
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
    """`done` is how far the output is written without a gap. `start` bytes are there already.

    A whole piece is hashed by the thread that writes it. Anything else is read back when its turn comes.
    """

    def __init__(self, destination: Destination, room: int, *, start: int = 0, hashes: bool = True) -> None:
        self._destination = destination
        self._room = room
        self._digest = SparseDigest() if hashes else None
        self._descriptor = os.open(destination.path, os.O_RDWR)
        self._old_size = os.fstat(self._descriptor).st_size if destination.capacity is None else room
        self._is_on_fat = is_on_fat(destination.path)
        self._lock = threading.Lock()
        # By offset, what was written before its turn: the size, whether it is zeros, and the hash of a whole piece.
        self._ahead: dict[int, tuple[int, bool, bytes | None]] = {}
        self._error: OSError | None = None
        self.done = self._position = start

    def write(self, offset: int, data: memoryview) -> None:
        if self._error:
            raise self._error
        if offset + len(data) > self._room:
            raise OutOfRoomError(offset + len(data))
        if not data:
            return
        is_zero, hashed = zero.ZEROS.startswith(data), None
        if not is_zero:
            self._store(offset, data)
            if self._digest and len(data) == PIECE_SIZE and offset % PIECE_SIZE == 0:
                hashed = piece_hash(data)
        with self._lock:
            self._ahead[offset] = len(data), is_zero, hashed
            while self._position in self._ahead:
                self._advance(*self._ahead.pop(self._position))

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
        """Zeros are put off until their run has ended. This ends it."""
        self._zero_up_to(self._position)

    def finish(self) -> Written:
        self.settle()
        if self._error:
            raise self._error
        if self._destination.capacity is None:
            os.ftruncate(self._descriptor, self._destination.offset + self.done)
            sync_file(self._descriptor, self._destination.path)
        else:
            os.fsync(self._descriptor)
        return Written(self.done, self._digest.finish(self.done) if self._digest else "")

    def close(self) -> None:
        os.close(self._descriptor)

    def _store(self, offset: int, data: memoryview) -> None:
        """The new part of a file gets a hole for each block of zeros."""
        write = write_all if offset < self._old_size or self._is_on_fat else write_sparse
        try:
            write(self._descriptor, data, self._destination.offset + offset)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT) and self._destination.capacity is None:
                raise OutOfRoomError(offset + len(data)) from error
            raise

    def _advance(self, size: int, is_zero: bool, hashed: bytes | None) -> None:
        position = self._position
        if not is_zero or position - self.done >= _LONGEST_ZERO_RUN:
            self._zero_up_to(position)
        if self._digest and hashed:
            self._digest.add_piece(position // PIECE_SIZE, hashed)
        elif self._digest and not is_zero:
            self._digest.add(position, os.pread(self._descriptor, size, self._destination.offset + position))
        self._position += size
        if not is_zero:
            self.done = self._position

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
