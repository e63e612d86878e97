"""Undoes a Content-Encoding. None is asked for, but an object store serves a file as it was uploaded."""

from __future__ import annotations

import ctypes
import zlib
from collections.abc import Callable, Iterator

from ..._errors import ErrorCode, FleetError
from ..._system.files.digest import PIECE_SIZE
from .decoders import decode_deflate
from .detection import MAGIC_SIZE, Compression, compression_of, decode_in_turn
from .parts import DamagedError, Reader

_SLACK = 1 << 20
_BROTLI_FAILED, _BROTLI_DONE, _BROTLI_HAS_MORE = 0, 1, 3


def codings_in(header: str) -> list[str]:
    """Uploads put all sorts of words there, such as a character set. Those that name no compression are left out."""
    return [word for word in map(str.strip, header.split(",")) if word in _DECODERS]


def undo_codings(body: Iterator[bytes], codings: list[str]) -> Iterator[bytes]:
    """Raises DamagedError."""
    surplus = 0

    def watched() -> Iterator[bytes]:
        nonlocal surplus
        for chunk in body:
            if surplus > _SLACK:
                raise DamagedError("it goes on without giving any content")
            surplus += len(chunk)
            yield chunk

    pieces = watched()
    for coding in reversed(codings):
        pieces = _DECODERS[coding](Reader(pieces))
    for piece in pieces:
        surplus -= 2 * len(piece)
        yield piece


def _by_content(reader: Reader) -> Iterator[bytes]:
    """A file that only bears the label is taken as it is."""
    is_coded = compression_of(reader.peek(MAGIC_SIZE)) in (Compression.GZIP, Compression.ZSTD)
    yield from decode_in_turn(reader.rest()) if is_coded else reader.rest()


def _deflate(reader: Reader) -> Iterator[bytes]:
    """Servers disagree on whether it has a zlib header."""
    start = reader.peek(2).ljust(2, b"\0")
    has_header = start[0] & 0x0F == zlib.DEFLATED and int.from_bytes(start, "big") % 31 == 0
    yield from decode_deflate(reader, zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS)


def _brotli(reader: Reader) -> Iterator[bytes]:
    try:
        library = ctypes.CDLL("libbrotlidec.so.1")
    except OSError:
        raise FleetError(
            ErrorCode.MISSING_LIBRARY, "the server sends Content-Encoding: br, and the host has no libbrotlidec.so.1"
        ) from None
    library.BrotliDecoderCreateInstance.restype = ctypes.c_void_p
    state = ctypes.c_void_p(library.BrotliDecoderCreateInstance(None, None, None))
    if not state:
        raise MemoryError
    space = ctypes.create_string_buffer(PIECE_SIZE)
    try:
        for piece in reader.rest():
            unread, source, result = ctypes.c_size_t(len(piece)), ctypes.c_char_p(piece), _BROTLI_HAS_MORE
            while result == _BROTLI_HAS_MORE:
                free, target = ctypes.c_size_t(PIECE_SIZE), ctypes.c_void_p(ctypes.addressof(space))
                cursors = map(ctypes.byref, (unread, source, free, target))
                result = library.BrotliDecoderDecompressStream(state, *cursors, None)
                yield ctypes.string_at(space, PIECE_SIZE - free.value)
            if result == _BROTLI_DONE:
                return
            if result == _BROTLI_FAILED:
                raise DamagedError("it is not brotli")
        raise DamagedError("it ends too early")
    finally:
        library.BrotliDecoderDestroyInstance(state)


_DECODERS: dict[str, Callable[[Reader], Iterator[bytes]]] = {
    "gzip": _by_content,
    "x-gzip": _by_content,
    "zstd": _by_content,
    "deflate": _deflate,
    "br": _brotli,
}
