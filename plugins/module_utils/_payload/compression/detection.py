"""Tells a payload's compression by its content."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ..._values import Word
from .decoders import decode_bzip2, decode_gzip
from .parts import Part, Reader
from .xz import XZ_MAGIC, split_xz
from .zstd import is_zstd, split_zstd

MAGIC_SIZE = 10
_BZIP2 = re.compile(b"BZh[1-9](?:1AY&SY|\x17rE8P\x90)")


class Compression(Word):
    XZ = "xz"
    GZIP = "gzip"
    BZIP2 = "bzip2"
    ZSTD = "zstd"


def compression_of(start: bytes) -> Compression | None:
    if start.startswith(XZ_MAGIC):
        return Compression.XZ
    if start.startswith(b"\x1f\x8b\x08"):
        return Compression.GZIP
    if _BZIP2.match(start):
        return Compression.BZIP2
    return Compression.ZSTD if is_zstd(start) else None


def split(reader: Reader, compression: Compression | None) -> Iterator[Part]:
    if compression == Compression.XZ:
        return split_xz(reader)
    if compression == Compression.ZSTD:
        return split_zstd(reader)
    if compression is None:
        return iter([Part(reader.rest(), iter)])
    # Where a member of these ends is known only once it is decoded.
    return iter([Part(reader.rest(), decode_gzip if compression == Compression.GZIP else decode_bzip2)])
