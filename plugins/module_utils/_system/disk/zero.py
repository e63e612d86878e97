"""Making a range of a file or disk read as zeros, without writing them where that can be done."""

from __future__ import annotations

import functools
from collections.abc import Callable

from ..files.durable import write_all

ZEROS = bytes(1 << 20)
_ALIGNMENT = 4096
_PUNCH_HOLE_KEEP_SIZE = 0x02 | 0x01


def zero_range(descriptor: int, offset: int, size: int) -> None:
    """Unlike a discard, a punched hole is sure to read as zeros: a disk that cannot promise it refuses."""
    end = offset + size
    first, last = offset + -offset % _ALIGNMENT, end - end % _ALIGNMENT
    is_punched = first < last and _fallocate()(descriptor, _PUNCH_HOLE_KEEP_SIZE, first, last - first) == 0
    for start, stop in ((offset, first), (last, end)) if is_punched else ((offset, end),):
        for position in range(start, stop, len(ZEROS)):
            write_all(descriptor, memoryview(ZEROS)[: stop - position], position)


@functools.cache
def _fallocate() -> Callable[[int, int, int, int], int]:
    import ctypes

    libc = ctypes.CDLL(None)
    # musl has only the plain name, and its offsets are always 64 bits wide.
    function = libc.fallocate64 if hasattr(libc, "fallocate64") else libc.fallocate
    function.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
    return function
