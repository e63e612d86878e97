"""Tells a payload's compression by its content."""

from __future__ import annotations

import re
from collections.abc import Iterator

from .decoders import decode_bzip2, decode_gzip
from .parts import Part, Reader
from .xz import XZ_MAGIC, split_xz
from .zstd import is_zstd, split_zstd

MAGIC_SIZE = 10
_BZIP2 = re.compile(b"BZh[1-9](?:1AY&SY|\x17rE8P\x90)")


def compression_of(start: bytes) -> str | None:
    if start.startswith(XZ_MAGIC):
        return "xz"
    if start.startswith(b"\x1f\x8b\x08"):
        return "gzip"
    if _BZIP2.match(start):
        return "bzip2"
    return "zstd" if is_zstd(start) else None


def split(reader: Reader, compression: str | None) -> Iterator[Part]:
    if compression == "xz":
        return split_xz(reader)
    if compression == "zstd":
        return split_zstd(reader)
    if compression is None:
        return iter([Part(reader.rest(), iter)])
    # Where a member of these ends is known only once it is decoded.
    return iter([Part(reader.rest(), decode_gzip if compression == "gzip" else decode_bzip2)])
