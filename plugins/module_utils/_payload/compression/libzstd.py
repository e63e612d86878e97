"""The host's libzstd, which is there wherever systemd is."""

from __future__ import annotations

import ctypes
import functools
import weakref
from collections.abc import Iterable, Iterator

_WINDOW_LOG_MAX = 100


class _Buffer(ctypes.Structure):
    _fields_ = (("data", ctypes.c_char_p), ("size", ctypes.c_size_t), ("position", ctypes.c_size_t))


@functools.cache
def load_libzstd() -> ctypes.CDLL | None:
    pointer, size, buffer = ctypes.c_void_p, ctypes.c_size_t, ctypes.POINTER(_Buffer)
    signatures = {
        "ZSTD_createDCtx": (pointer, []),
        "ZSTD_freeDCtx": (size, [pointer]),
        "ZSTD_DCtx_setParameter": (size, [pointer, ctypes.c_int, ctypes.c_int]),
        "ZSTD_decompressStream": (size, [pointer, buffer, buffer]),
        "ZSTD_isError": (ctypes.c_uint, [size]),
        "ZSTD_getErrorName": (ctypes.c_char_p, [size]),
    }
    try:
        library = ctypes.CDLL("libzstd.so.1")
        for name, signature in signatures.items():
            function = getattr(library, name)
            function.restype, function.argtypes = signature
    except (OSError, AttributeError):
        return None
    return library


def decompress_frame(
    library: ctypes.CDLL, pieces: Iterable[bytes], *, window_log: int, piece_size: int
) -> Iterator[memoryview]:
    """All but the last piece are full, so none needs joining. Raises ValueError for damaged data."""
    context = library.ZSTD_createDCtx()
    if not context:
        raise MemoryError
    spare: list[bytearray] = []
    space, output = _lend(spare, piece_size)
    try:
        library.ZSTD_DCtx_setParameter(context, _WINDOW_LOG_MAX, window_log)
        wanted = 1
        for piece in pieces:
            source = _Buffer(piece, len(piece), 0)
            is_full = False
            while source.position < source.size or (wanted and is_full):
                wanted = library.ZSTD_decompressStream(context, output, source)
                if library.ZSTD_isError(wanted):
                    raise ValueError(library.ZSTD_getErrorName(wanted).decode())
                is_full = output.position == piece_size
                if is_full or not wanted:
                    yield space[: output.position]
                    space, output = _lend(spare, piece_size)
        if wanted:
            raise ValueError("it ends too early")
    finally:
        library.ZSTD_freeDCtx(context)


def _lend(spare: list[bytearray], size: int) -> tuple[memoryview, _Buffer]:
    """Fresh memory costs more than a copy would, so each buffer returns to `spare` when its last view is gone."""
    memory = spare.pop() if spare else bytearray(size)
    loan = (ctypes.c_ubyte * size).from_buffer(memory)
    weakref.finalize(loan, spare.append, memory)
    return memoryview(loan).cast("B"), _Buffer(ctypes.addressof(loan), size, 0)
