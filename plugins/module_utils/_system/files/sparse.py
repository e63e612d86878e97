"""Where data is and where only zeros are, in memory and in files."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator

from .durable import write_all

BLOCK_SIZE = 4096
_ZERO_BLOCK = bytes(BLOCK_SIZE)


def data_runs(data: memoryview) -> Iterator[tuple[int, int]]:
    """The start and end of each run of blocks that are not all zeros."""
    # Only a block that starts with a zero is looked at.
    first_bytes = data[::BLOCK_SIZE].tobytes()
    start, block = 0, first_bytes.find(0)
    while block >= 0:
        at = block * BLOCK_SIZE
        if _ZERO_BLOCK.startswith(data[at : at + BLOCK_SIZE]):
            if start < at:
                yield start, at
            start = at + BLOCK_SIZE
        block = first_bytes.find(0, block + 1)
    if start < len(data):
        yield start, len(data)


def write_sparse(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    """For a part of a file that has never been written. Zeros at the end do not make the file longer."""
    head = -offset % BLOCK_SIZE
    for part, at in ((memoryview(data)[:head], offset), (memoryview(data)[head:], offset + head)):
        for start, end in data_runs(part):
            write_all(descriptor, part[start:end], at + start)


def data_extents(descriptor: int, start: int, end: int) -> Iterator[tuple[int, int]]:
    """The offset and size of all between `start` and `end` that is no hole."""
    while start < end:
        try:
            start = os.lseek(descriptor, start, os.SEEK_DATA)
            stop = min(end, os.lseek(descriptor, start, os.SEEK_HOLE))
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            # A block device knows nothing of holes.
            if error.errno != errno.EINVAL:
                raise
            stop = end
        if start < stop:
            yield start, stop - start
        start = max(stop, start + 1)
