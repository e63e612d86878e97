"""Tells a payload's compression by its content."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from ..._values import Word
from .decoders import decode_bzip2, decode_gzip
from .parts import DamagedError, Part, Reader
from .xz import XZ_MAGIC, split_xz
from .zstd import is_zstd, split_zstd

MAGIC_SIZE = 10
# What the kernel takes in an initrd besides: cpio, lzma, lzo and lz4.
_INITRD_MAGICS = (b"070701", b"070702", b"\x5d\0\0", b"\x89LZO", b"\x02\x21\x4c\x18")
_BOOTCONFIG_END, _LONGEST_BOOTCONFIG = b"#BOOTCONFIG\n", 1 << 20
_BZIP2 = re.compile(b"BZh[1-9](?:1AY&SY|\x17rE8P\x90)")


class Compression(Word):
    XZ = "xz"
    GZIP = "gzip"
    BZIP2 = "bzip2"
    ZSTD = "zstd"


_SPLITTERS = {Compression.XZ: split_xz, Compression.ZSTD: split_zstd}


def compression_of(start: bytes) -> Compression | None:
    if start.startswith(XZ_MAGIC):
        return Compression.XZ
    if start.startswith(b"\x1f\x8b\x08"):
        return Compression.GZIP
    if _BZIP2.match(start):
        return Compression.BZIP2
    return Compression.ZSTD if is_zstd(start) else None


def split(reader: Reader, compression: Compression | None) -> Iterator[Part]:
    """Files joined with cat are one payload. Zeros may pad them, and the rest of an initrd may follow, as it is."""
    while compression in _SPLITTERS:
        yield from _SPLITTERS[compression](reader)
        compression = _next_compression(reader)
        if not reader.peek(1):
            return
    # Where a member of gzip or bzip2 ends is known only once it is decoded.
    yield Part(reader.rest(), decode_in_turn if compression else iter)


def decode_in_turn(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """What `split` gives, decoded on this thread."""
    reader = Reader(pieces)
    while compression := _next_compression(reader):
        if compression in _SPLITTERS:
            for part in _SPLITTERS[compression](reader):
                yield from map(bytes, part.decode(part.pieces))
        else:
            yield from decode_gzip(reader) if compression == Compression.GZIP else decode_bzip2(reader)
    yield from reader.rest()


def _next_compression(reader: Reader) -> Compression | None:
    reader.skip_zeros()
    start = reader.peek(MAGIC_SIZE)
    compression = compression_of(start)
    if start and not compression and not _is_rest_of_initrd(reader):
        raise DamagedError("something of an unknown kind follows the compressed data")
    return compression


def _is_rest_of_initrd(reader: Reader) -> bool:
    rest = reader.peek(_LONGEST_BOOTCONFIG)
    return rest.startswith(_INITRD_MAGICS) or rest.endswith(_BOOTCONFIG_END)
