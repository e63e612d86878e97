"""The framing of .xz files. Each block is wrapped as a stream of its own, which liblzma then decodes and checks."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable, Iterator

from ..._system.files.digest import PIECE_SIZE
from .decoders import decode_xz
from .parts import DamagedError, Part, Reader, check_window

XZ_MAGIC = b"\xfd7zXZ\0"
_HEADER_SIZE = _FOOTER_SIZE = 12
_LZMA2 = 0x21
_MAX_INDEX_SIZE = 1 << 20
_MAX_STREAMS_TO_MEASURE = 8


def split_xz(reader: Reader) -> Iterator[Part]:
    """One stream."""
    header = reader.take(_HEADER_SIZE)
    if header != XZ_MAGIC + _with_crc(header[6:8]):
        raise DamagedError("an xz stream header is broken")
    records = bytearray()
    count = 0
    while reader.peek(1) != b"\0":
        # At the end of the input this asks for four bytes, and so fails.
        block_header = reader.take(4 * (1 + int.from_bytes(reader.peek(1), "little")))
        size, dictionary = _parse_block_header(block_header)
        memory = check_window(dictionary)
        yield Part(_as_stream(reader, header, block_header, records), decode_xz, size, min(memory, size or memory))
        count += 1
    ending = _index_and_footer(header, count, bytes(records))
    if reader.take(len(ending)) != ending:
        raise DamagedError("the xz index does not match the blocks")


def xz_size(read: Callable[[int, int], bytes], end: int) -> int | None:
    """The decompressed size, from the indexes. `read` takes the start and end of a range of the file."""
    total = 0
    for _stream in range(_MAX_STREAMS_TO_MEASURE):
        if end < _HEADER_SIZE + _FOOTER_SIZE:
            return None
        footer = read(end - _FOOTER_SIZE, end)
        index_size = 4 * (1 + int.from_bytes(footer[4:8], "little"))
        end -= _FOOTER_SIZE + index_size
        if not footer.endswith(b"YZ") or index_size > _MAX_INDEX_SIZE or end < _HEADER_SIZE:
            return None
        index = read(end, end + index_size)
        if index != _with_crc(index[:-4]):
            return None
        reader = Reader([index[1:]])
        for _block in range(_take_number(reader)):
            end -= -(-_take_number(reader) // 4) * 4
            total += _take_number(reader)
        end -= _HEADER_SIZE
        if end == 0:
            return total
    return None


def _parse_block_header(header: bytes) -> tuple[int | None, int]:
    """The decompressed size, if stated, and the size of the dictionary."""
    if header != _with_crc(header[:-4]):
        raise DamagedError("an xz block header is broken")
    flags, reader = header[1], Reader([header[2:-4]])
    if flags & 0x40:
        _take_number(reader)
    size = _take_number(reader) if flags & 0x80 else None
    for _filter in range(1 + (flags & 3)):
        kind, properties = _take_number(reader), reader.take(_take_number(reader))
    if kind != _LZMA2 or len(properties) != 1:
        raise DamagedError("an xz block does not use LZMA2")
    return size, (2 | properties[0] & 1) << (properties[0] // 2 + 11)


def _as_stream(reader: Reader, header: bytes, block_header: bytes, records: bytearray) -> Iterator[bytes]:
    """Finds the block's end by its LZMA2 chunk headers, and adds its record for the index to `records`."""
    yield header + block_header
    packed, unpacked, gathered = len(block_header) + 1, 0, 0
    while (start := reader.peek(5, gathered).ljust(5, b"\xff"))[0]:
        control, first, second = struct.unpack(">BHH", start)
        if control >= 0x80:
            length = (6 if control >= 0xC0 else 5) + second + 1
            unpacked += ((control & 0x1F) << 16) + first + 1
        elif control <= 2:
            length = 3 + first + 1
            unpacked += first + 1
        else:
            raise DamagedError("an LZMA2 chunk header is broken")
        packed, gathered = packed + length, gathered + length
        if gathered >= PIECE_SIZE:
            yield reader.take(gathered)
            gathered = 0
    check = header[7] & 0x0F
    check_size = 4 << (check - 1) // 3 if check else 0
    record = _number(packed + check_size) + _number(unpacked)
    records += record
    yield reader.take(gathered + 1 + -packed % 4 + check_size) + _index_and_footer(header, 1, record)


def _index_and_footer(header: bytes, count: int, records: bytes) -> bytes:
    index = b"\0" + _number(count) + records
    index = _with_crc(index + bytes(-len(index) % 4))
    fields = struct.pack("<I", len(index) // 4 - 1) + header[6:8]
    return index + struct.pack("<I", zlib.crc32(fields)) + fields + b"YZ"


def _with_crc(data: bytes) -> bytes:
    return data + struct.pack("<I", zlib.crc32(data))


def _number(value: int) -> bytes:
    encoded = bytearray()
    while value >= 0x80:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])


def _take_number(reader: Reader) -> int:
    value = 0
    for shift in range(0, 63, 7):
        [byte] = reader.take(1)
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value
    raise DamagedError("a number in the xz framing is too long")
