"""The framing of .zst files (RFC 8878): where each frame ends, and what it needs."""

from __future__ import annotations

from collections.abc import Iterator

from ..._system.files.digest import PIECE_SIZE
from .decoders import decode_zstd
from .parts import Part, Reader, check_window

_FRAME_MAGIC = b"\x28\xb5\x2f\xfd"
_RUN_OF_ONE_BYTE = 1
_BLOCKS_IN_A_PIECE = 8


def is_zstd(start: bytes) -> bool:
    return start.startswith(_FRAME_MAGIC) or _is_skippable(start)


def split_zstd(reader: Reader) -> Iterator[Part]:
    while is_zstd(reader.peek(4)):
        if _is_skippable(reader.take(4)):
            reader.skip(_integer(reader.take(4)))
        else:
            yield _frame(reader)


def _frame(reader: Reader) -> Part:
    [descriptor] = reader.take(1)
    is_one_segment = descriptor >> 5 & 1
    window_field = reader.take(1 - is_one_segment)
    dictionary_field = reader.take((0, 1, 2, 4)[descriptor & 3])
    size_field = reader.take((is_one_segment, 2, 4, 8)[descriptor >> 6])
    size = _integer(size_field) + (256 if len(size_field) == 2 else 0)
    window = size if is_one_segment else (8 + (window_field[0] & 7)) << (7 + (window_field[0] >> 3))
    header = _FRAME_MAGIC + bytes([descriptor]) + window_field + dictionary_field + size_field
    pieces = _blocks(reader, header, has_checksum=bool(descriptor & 4))
    return Part(pieces, decode_zstd, size if size_field else None, check_window(window))


def _blocks(reader: Reader, header: bytes, *, has_checksum: bool) -> Iterator[bytes]:
    """A few at a time, as each piece costs a handover between threads."""
    yield header
    is_last = False
    while not is_last:
        length = 0
        for _block in range(_BLOCKS_IN_A_PIECE):
            fields = _integer(reader.peek(3, length))
            is_last = bool(fields & 1)
            length += 3 + (1 if fields >> 1 & 3 == _RUN_OF_ONE_BYTE else fields >> 3)
            if is_last or length >= PIECE_SIZE:
                break
        yield reader.take(length + (4 if is_last and has_checksum else 0))


def _is_skippable(start: bytes) -> bool:
    return start[1:4] == b"\x2a\x4d\x18" and start[0] >> 4 == 5


def _integer(data: bytes) -> int:
    return int.from_bytes(data, "little")
