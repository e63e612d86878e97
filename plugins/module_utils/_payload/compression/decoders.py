"""Streaming decoders. None gives more than a piece at a time, however far its input expands."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ..._errors import ErrorCode, FleetError
from .parts import MAX_DECODER_MEMORY, MAX_WINDOW_LOG, PIECE_SIZE, DamagedError

# The libraries copy the input that they have not used yet, so they get little at a time.
_FEED_SIZE = 64 << 10


def decode_xz(pieces: Iterable[bytes]) -> Iterator[bytes]:
    lzma = _library("xz", "lzma")
    limit = MAX_DECODER_MEMORY + (1 << 20)
    return _members(pieces, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ, limit), _drain, lzma.LZMAError)


def decode_bzip2(pieces: Iterable[bytes]) -> Iterator[bytes]:
    return _members(pieces, _library("bzip2", "bz2").BZ2Decompressor, _drain, OSError)


def decode_gzip(pieces: Iterable[bytes]) -> Iterator[bytes]:
    zlib = _library("gzip", "isal.isal_zlib", "zlib")
    return _members(pieces, lambda: zlib.decompressobj(16 + zlib.MAX_WBITS), _drain_zlib, zlib.error)


def decode_zstd(pieces: Iterable[bytes]) -> Iterator[bytes]:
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
        # This decoder has no cap on its output, but a piece is one block, which holds at most 128 KiB.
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


def _members(
    pieces: Iterable[bytes],
    new_decoder: Callable[[], Any],
    drain: Callable[[Any, bytes], Iterator[bytes]],
    failure: type[Exception],
) -> Iterator[bytes]:
    """Files joined with cat are one payload, and zeros may pad it."""
    decoder = None
    for piece in pieces:
        for start in range(0, len(piece), _FEED_SIZE):
            data = piece[start : start + _FEED_SIZE]
            while data := data if decoder else data.lstrip(b"\0"):
                decoder = decoder or new_decoder()
                try:
                    yield from drain(decoder, data)
                except failure as error:
                    raise DamagedError(str(error)) from error
                data, decoder = (decoder.unused_data, None) if decoder.eof else (b"", decoder)
    if decoder:
        raise DamagedError("it ends too early")


def _drain(decoder: Any, data: bytes) -> Iterator[bytes]:
    yield decoder.decompress(data, PIECE_SIZE)
    while not decoder.eof and not decoder.needs_input:
        yield decoder.decompress(b"", PIECE_SIZE)


def _drain_zlib(decoder: Any, data: bytes) -> Iterator[bytes]:
    while True:
        output = decoder.decompress(data, PIECE_SIZE)
        yield output
        data = decoder.unconsumed_tail
        if decoder.eof or (not data and len(output) < PIECE_SIZE):
            return
