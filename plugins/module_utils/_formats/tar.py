"""The headers of a tar archive: v7, ustar, GNU and pax. Nonsense raises ValueError.

Python's tarfile misnames sparse members, takes a damaged header for the end, and differs from release to release.
"""

from __future__ import annotations

import functools
import re
import zlib
from collections.abc import Iterator, Sequence

BLOCK_SIZE = 512
END_BLOCK = bytes(BLOCK_SIZE)

_CHECKSUM = slice(148, 156)
_OCTAL = re.compile(rb"\0? *([0-7]*)(?:[ \0].*)?", re.DOTALL)
_TIME = re.compile(rb"(-?)([0-9]{1,19})(?:\.([0-9]*))?")
_RECORD = re.compile(rb" *([0-9]{1,9})[ \t]+([^=]*)=")
_EXTENT_SIZE = 24

Extent = tuple[int, int]
Record = tuple[bytes, bytes]


class Header:
    """One block. Its numbers are read only when asked for, as a pax record may stand in for any of them."""

    def __init__(self, block: bytes) -> None:
        self.block, self.type = block, block[156:157]
        rest = block[: _CHECKSUM.start] + block[_CHECKSUM.stop :]
        # The field itself counts as spaces.
        stated, total = _number(block[_CHECKSUM]), 8 * ord(" ") + _sum(rest[:256]) + _sum(rest[256:])
        # Some old programs add the bytes up as signed numbers.
        if stated != total and stated != total - 256 * sum(byte > 127 for byte in rest):
            raise ValueError("a header has a wrong checksum")

    @property
    def name(self) -> bytes:
        prefix = until_nul(self.block[345:500]) if self.block[257:263] == b"ustar\0" else b""
        return (prefix and prefix + b"/") + until_nul(self.block[:100])

    @property
    def mode(self) -> int:
        return _number(self.block[100:108]) & 0o7777

    @property
    def uid(self) -> int:
        return _number(self.block[108:116])

    @property
    def gid(self) -> int:
        return _number(self.block[116:124])

    @property
    def size(self) -> int:
        return _number(self.block[124:136])

    @property
    def mtime(self) -> int:
        return _number(self.block[136:148])

    @property
    def link(self) -> bytes:
        return until_nul(self.block[157:257])

    @property
    def device(self) -> tuple[int, int]:
        return _number(self.block[329:337]), _number(self.block[337:345])

    @property
    def sparse_map(self) -> bytes:
        """Of a member of type S: the first piece for `parse_sparse_map`."""
        return self.block[386:483]

    @property
    def sparse_size(self) -> int:
        return _number(self.block[483:495])


def parse_sparse_map(piece: bytes) -> tuple[list[int], bool]:
    """GNU's own form: offsets and sizes in turn, and whether another block of them follows."""
    end = len(piece) - len(piece) % _EXTENT_SIZE
    fields = (piece[start : start + _EXTENT_SIZE // 2] for start in range(0, end, _EXTENT_SIZE // 2))
    return [_number(field) for field in fields if field[0]], bool(piece[end])


def as_extents(numbers: Sequence[int], *, stored: int, size: int) -> list[Extent]:
    """Checks a map against what the archive holds for the file. The last extent is empty, and marks its end."""
    extents = [*zip(numbers[::2], numbers[1::2]), (size, 0)]
    position = 0
    for offset, length in extents:
        if offset < position or length < 0:
            raise ValueError("the map of a sparse file is out of order")
        position = offset + length
    if len(numbers) % 2 or sum(numbers[1::2]) != stored or size >= 1 << 63:
        raise ValueError("the map of a sparse file does not fit its size")
    return extents


def parse_records(data: bytes) -> Iterator[Record]:
    """The keys and values of a pax header, in order."""
    position = 0
    while data[position : position + 1].strip(b"\0"):
        match = _RECORD.match(data, position)
        position += int(match[1]) if match else 0
        if not match or position <= match.end() or data[position - 1 : position] != b"\n":
            raise ValueError("a pax header is malformed")
        yield match[2], data[match.end() : position - 1]


def parse_decimal(text: bytes) -> int:
    if not text.isdigit() or len(text) > 19:
        raise ValueError(f"{text[:30].decode(errors='replace')!r} is not a number")
    return int(text)


def parse_nanoseconds(text: bytes) -> int:
    match = _TIME.fullmatch(text)
    if not match:
        raise ValueError(f"{text[:30].decode(errors='replace')!r} is not a time")
    return int(match[1] + match[2] + (match[3] or b"")[:9].ljust(9, b"0"))


def until_nul(field: bytes) -> bytes:
    return field.partition(b"\0")[0]


def _sum(data: bytes) -> int:
    """Of at most 256 bytes. The low half of Adler-32 is just that, and far quicker than `sum`."""
    return zlib.adler32(data, 0) & 0xFFFF


# Most members of an archive share their mode, owner and time, and there are only so many checksums.
@functools.lru_cache(maxsize=1024)
def _number(field: bytes) -> int:
    """Octal, or binary where that would not fit."""
    if field[0] == 0x80:
        return int.from_bytes(field[1:], "big")
    if field[0] == 0xFF:
        return int.from_bytes(field, "big", signed=True)
    match = _OCTAL.fullmatch(field)
    if not match:
        raise ValueError("a header has no number where one belongs")
    return int(match[1] or b"0", 8)
