"""The side files of a delta, version 1. docs/delta-format.md describes them."""

from __future__ import annotations

import hashlib
import re
import struct
import sys
import zlib
from array import array
from collections.abc import Container
from dataclasses import dataclass

from .._errors import ErrorCode, FleetError
from .releases.facts import is_facts_file

BLOCK_SIZE = 4096
WINDOW_SIZE = 32768
SMALL_FRAME = 512
HASH_SIZE = 8
MAX_IMAGE_SIZE = 32 << 30
MAX_INDEX_SIZE = 96 << 20

_MAGIC = b"IFDELTA1"
_HEADER = struct.Struct("<8sQQ32s32s")
HEADER_SIZE = _HEADER.size
# No wildcard of a pattern takes "=", so no version of systemd mistakes these names for a payload.
_SIDE_FILE = re.compile(r"delta[0-9]+=[0-9a-f]{64}\.[a-z]+|delta1\.[0-9a-f]{64}\.(?:index|data)")


@dataclass(frozen=True)
class Header:
    image_size: int
    table_size: int
    payload_sha256: str
    image_sha256: str


@dataclass(frozen=True)
class Index:
    """`lengths` has each block's frame length, 0 for a block of zeros. `hashes` covers only the other blocks."""

    header: Header
    lengths: array[int]
    hashes: memoryview


def side_file_names(payload_sha256: str) -> tuple[str, str]:
    """The index and the data file."""
    return f"delta1={payload_sha256}.index", f"delta1={payload_sha256}.data"


def spellings(name: str) -> list[str]:
    """The names that a file may be served under. GitHub Releases turns the = in our own names into a dot."""
    return [name, name.replace("=", ".")] if "=" in name and (is_side_file(name) or is_facts_file(name)) else [name]


def listed_side_files(payload_sha256: str, names: Container[str]) -> tuple[str, str] | None:
    """The index and the data file, if a manifest has both. It may have been written after they were renamed."""
    pairs = zip(*map(spellings, side_file_names(payload_sha256)))
    return next(((index, data) for index, data in pairs if index in names and data in names), None)


def is_side_file(name: str) -> bool:
    return bool(_SIDE_FILE.fullmatch(name))


def block_hash(block: bytes | memoryview) -> bytes:
    return hashlib.sha256(block).digest()[:HASH_SIZE]


def format_index(
    *, image_size: int, payload_sha256: str, image_sha256: str, lengths: array[int], hashes: bytes
) -> bytes:
    table = zlib.compress(_swapped_on_big_endian(array("H", lengths)).tobytes(), 9)
    digests = bytes.fromhex(payload_sha256), bytes.fromhex(image_sha256)
    return _HEADER.pack(_MAGIC, image_size, len(table), *digests) + table + hashes


def parse_header(data: bytes | bytearray, origin: str) -> Header:
    if len(data) < HEADER_SIZE or not data.startswith(_MAGIC):
        raise FleetError(ErrorCode.INVALID_INDEX, f"{origin} is not a delta index of version 1")
    image_size, table_size, payload_sha256, image_sha256 = _HEADER.unpack_from(data)[1:]
    if image_size > MAX_IMAGE_SIZE:
        raise FleetError(
            ErrorCode.LIMIT_EXCEEDED, f"{origin} describes an image above the limit of {MAX_IMAGE_SIZE >> 30} GiB"
        )
    return Header(image_size, table_size, payload_sha256.hex(), image_sha256.hex())


def parse_index(data: bytes | bytearray, origin: str) -> Index:
    header = parse_header(data, origin)
    blocks = -(-header.image_size // BLOCK_SIZE)
    table_end = HEADER_SIZE + header.table_size
    try:
        table = zlib.decompressobj().decompress(memoryview(data)[HEADER_SIZE:table_end], 2 * blocks + 1)
    except zlib.error as error:
        raise FleetError(ErrorCode.INVALID_INDEX, f"{origin}: the table of frames is damaged") from error
    if len(table) != 2 * blocks:
        raise FleetError(ErrorCode.INVALID_INDEX, f"{origin}: the table of frames does not fit the image's size")
    lengths = _swapped_on_big_endian(array("H", table))
    if len(data) - table_end != HASH_SIZE * (blocks - lengths.count(0)):
        raise FleetError(ErrorCode.INVALID_INDEX, f"{origin}: the number of hashes does not fit the table of frames")
    return Index(header, lengths, memoryview(data)[table_end:].cast("Q"))


def _swapped_on_big_endian(numbers: array[int]) -> array[int]:
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers
