"""Streaming decoders. None gives more than a piece at a time, however far its input expands."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._system.files.digest import PIECE_SIZE
from .parts import MAX_DECODER_MEMORY, MAX_WINDOW_LOG, DamagedError, Reader

# At each call zlib copies the input that it has not used yet, so it gets little at a time.
_FEED_SIZE = 64 << 10
_GZIP_WRAPPER = 31

_Drain = Callable[[Any, Callable[[int], bytes]], Iterator[bytes]]


def decode_xz(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """One stream."""
    lzma = _library("xz", "lzma")
    decoder = lzma.LZMADecompressor(lzma.FORMAT_XZ, MAX_DECODER_MEMORY + (1 << 20))
    return _member(Reader(pieces), decoder, _drain, lzma.LZMAError)


def decode_bzip2(reader: Reader) -> Iterator[bytes]:
    return _member(reader, _library("bzip2", "bz2").BZ2Decompressor(), _drain, OSError)


def decode_gzip(reader: Reader) -> Iterator[bytes]:
    return decode_deflate(reader, _GZIP_WRAPPER)


def decode_deflate(reader: Reader, wrapper: int) -> Iterator[bytes]:
    """`wrapper` is zlib's wbits."""
    zlib = _library("gzip", "isal.isal_zlib", "zlib")
    return _member(reader, zlib.decompressobj(wrapper), _drain_zlib, zlib.error)


def decode_zstd(pieces: Iterable[bytes]) -> Iterator[bytes | memoryview]:
    """One frame."""
    from .libzstd import decompress_frame, load_libzstd

    library = load_libzstd()
    if library is None:
        yield from _decode_with_zstandard(pieces)
        return
    try:
        yield from decompress_frame(library, pieces, window_log=MAX_WINDOW_LOG, piece_size=PIECE_SIZE)
    except ValueError as error:
        raise DamagedError(str(error)) from error


def _decode_with_zstandard(pieces: Iterable[bytes]) -> Iterator[bytes]:
    zstandard = _library("zstd, without libzstd.so.1,", "zstandard")
    decoder = zstandard.ZstdDecompressor(max_window_size=MAX_DECODER_MEMORY).decompressobj()
    try:
        # This decoder has no cap on its output, but a piece is a few blocks, of at most 128 KiB each.
        yield from map(decoder.decompress, pieces)
    except zstandard.ZstdError as error:
        raise DamagedError(str(error)) from error


def _library(what: str, *names: str) -> Any:
    for name in names:
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    raise FleetError(
        ErrorCode.MISSING_LIBRARY, f"{what} needs the Python module {names[-1]}, which the host does not have"
    )


def _member(reader: Reader, decoder: Any, drain: _Drain, failure: type[Exception]) -> Iterator[bytes]:
    """Leaves the reader at the end of one compressed stream."""
    try:
        yield from drain(decoder, lambda size: reader.take_some(size) or reader.take(1))
    except failure as error:
        raise DamagedError(str(error)) from error
    reader.give_back(len(decoder.unused_data))


def _drain(decoder: Any, take: Callable[[int], bytes]) -> Iterator[bytes]:
    """After a short piece comes the rest of it, so that most are full and need no joining."""
    room = PIECE_SIZE
    while not decoder.eof:
        output = decoder.decompress(take(2 * PIECE_SIZE) if decoder.needs_input else b"", room)
        room = room - len(output) or PIECE_SIZE
        yield output


def _drain_zlib(decoder: Any, take: Callable[[int], bytes]) -> Iterator[bytes]:
    output = b""
    while not decoder.eof:
        is_drained = not decoder.unconsumed_tail and len(output) < PIECE_SIZE
        output = decoder.decompress(take(_FEED_SIZE) if is_drained else decoder.unconsumed_tail, PIECE_SIZE)
        yield output
