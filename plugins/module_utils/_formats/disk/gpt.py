"""GUID partition tables: bytes to values and back. Both copies are checked, and both are written."""

from __future__ import annotations

import struct
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple
from uuid import UUID

from ..._errors import ErrorCode, FleetError

MAX_LABEL_UNITS = 36
SECTOR_SIZES = (512, 4096, 1024, 2048)
_MAX_ENTRIES_SIZE = 1 << 20
_HEADER = struct.Struct("<8sIIIIQQQQ16sQIII")
_ENTRY = struct.Struct("<16s16sQQQ72s")
_SIGNATURE = b"EFI PART"
_PROTECTIVE_TYPE = 0xEE
# Fewer wrong bytes than this in a sector are decay, and no program.
_FOREIGN_BYTES = 16

Reader = Callable[[int, int], bytes]


@dataclass(frozen=True)
class Partition:
    """`offset` and `size` are in bytes."""

    number: int
    type: UUID
    uuid: UUID
    offset: int
    size: int
    flags: int
    label: str


class _Header(NamedTuple):
    signature: bytes
    revision: int
    size: int
    crc: int
    reserved: int
    own_lba: int
    other_lba: int
    first_usable: int
    last_usable: int
    disk_uuid: bytes
    entries_lba: int
    entry_count: int
    entry_size: int
    entries_crc: int


@dataclass(frozen=True)
class Table:
    """`damaged` names the copy, "primary" or "backup", that is unreadable or out of step.

    It `is_torn` if it looks like a write that was cut short. From `foreign_offset` on, it holds something else.
    """

    sector_size: int
    partitions: tuple[Partition, ...]
    damaged: str | None
    primary: _Header
    backup: _Header
    entries: bytes
    is_torn: bool = False
    foreign_offset: int | None = None

    @property
    def uuid(self) -> UUID:
        return UUID(bytes_le=self.primary.disk_uuid)


def label_length(label: str) -> int:
    return len(label.encode("utf-16-le", "surrogatepass")) // 2


def parse_table(read: Reader, disk_size: int, origin: str, sector_sizes: Sequence[int] = SECTOR_SIZES) -> Table:
    """`read(offset, size)` gives bytes of the disk."""
    mbr = read(0, 512)
    if mbr[510:] == b"\x55\xaa" and _PROTECTIVE_TYPE in mbr[450:510:16]:
        for sector_size in sector_sizes:
            if table := _read_copies(read, disk_size // sector_size - 1, sector_size, origin):
                return table
        raise _invalid(origin, "both copies of the partition table are damaged")
    # Without a protective MBR, a GPT header is a leftover from the disk's earlier life.
    raise FleetError(ErrorCode.INVALID_GPT, f"{origin} has no GUID partition table", hint="Name the whole disk.")


def with_partition(table: Table, partition: Partition) -> Table:
    """Changes the type, UUID, flags and label of one entry. Its place on the disk cannot change."""
    if label_length(partition.label) > MAX_LABEL_UNITS:
        raise FleetError(
            ErrorCode.LABEL_TOO_LONG, f"the label {partition.label} is longer than {MAX_LABEL_UNITS} characters"
        )
    entries = bytearray(table.entries)
    position = (partition.number - 1) * table.primary.entry_size
    first, last = _ENTRY.unpack_from(entries, position)[2:4]
    label = partition.label.encode("utf-16-le", "surrogatepass")
    fields = (partition.type.bytes_le, partition.uuid.bytes_le, first, last, partition.flags, label)
    _ENTRY.pack_into(entries, position, *fields)
    changed = bytes(entries)
    return replace(table, entries=changed, partitions=_partitions(changed, table.primary, table.sector_size))


def require_repairable(table: Table, origin: str) -> None:
    if table.foreign_offset is not None:
        raise FleetError(
            ErrorCode.INVALID_GPT,
            f"{origin}: the {table.damaged} partition table is damaged, and to repair it would overwrite other data, "
            f"perhaps a boot loader, at offset {table.foreign_offset} ({table.foreign_offset:#x})",
            hint="If that data is needed, move the table out of its way, as with sgdisk --move-main-table, and write "
            "the data again. If not, repair the table with sgdisk.",
        )


def table_writes(table: Table) -> list[list[tuple[int, bytes]]]:
    """The offsets and bytes of each copy. With a sync after each, one copy is whole at every moment."""
    order = (table.primary, table.backup) if table.damaged == "primary" else (table.backup, table.primary)
    writes = []
    for copy in order:
        header = copy._replace(crc=0, entries_crc=zlib.crc32(table.entries))
        header = header._replace(crc=zlib.crc32(_HEADER.pack(*header).ljust(header.size, b"\0")))
        sector = _HEADER.pack(*header).ljust(table.sector_size, b"\0")
        writes.append(
            [(header.entries_lba * table.sector_size, table.entries), (header.own_lba * table.sector_size, sector)]
        )
    return writes


def _read_copies(read: Reader, last_lba: int, sector_size: int, origin: str) -> Table | None:
    primary, primary_entries = _read_copy(read, 1, last_lba, sector_size)
    backup, backup_entries = _read_copy(read, primary.other_lba if primary else last_lba, last_lba, sector_size)
    if primary_entries is None and backup_entries is None:
        backup, backup_entries = _read_copy(read, last_lba, last_lba, sector_size)

    if primary and primary_entries is not None:
        good, entries = primary, primary_entries
        in_step = backup and backup_entries == entries and _layout(backup) == _layout(primary)
        damaged = None if in_step else "backup"
    elif backup and backup_entries is not None:
        good, entries, damaged = backup, backup_entries, "primary"
    else:
        return None

    sectors = -(-len(entries) // sector_size)
    entries_lba = primary.entries_lba if primary else _lost_entries_lba(read, good, entries, sectors, sector_size)
    if good.last_usable >= last_lba - sectors:
        raise _invalid(origin, "the disk is smaller than its partition table says")
    if not 2 <= entries_lba <= good.first_usable - sectors:
        raise _invalid(origin, "the partition entries lie inside the space for partitions")
    # Once the primary copy is torn, readers look only at the last sector. So on a grown disk the backup moves there.
    if good.other_lba != last_lba and good.own_lba != last_lba:
        good = good._replace(last_usable=last_lba - sectors - 1)
    partitions = _partitions(entries, good, sector_size)
    _check_extents(partitions, good.first_usable * sector_size, (good.last_usable + 1) * sector_size, origin)
    table = Table(
        sector_size=sector_size,
        partitions=partitions,
        damaged=damaged,
        primary=good._replace(own_lba=1, other_lba=last_lba, entries_lba=entries_lba),
        backup=good._replace(own_lba=last_lba, other_lba=1, entries_lba=last_lba - sectors),
        entries=entries,
    )
    if not damaged:
        return table
    header, is_whole = (primary, False) if damaged == "primary" else (backup, backup_entries is not None)
    # The end of a disk that has grown holds whatever was there before.
    if is_whole or (damaged == "backup" and good.other_lba != last_lba):
        return replace(table, is_torn=is_whole)
    return _with_diagnosis(table, read, has_header=header is not None)


def _with_diagnosis(table: Table, read: Reader, *, has_header: bool) -> Table:
    """Looks at what lies where the damaged copy would be written."""
    copy, size = table.primary if table.damaged == "primary" else table.backup, table.sector_size
    start, found = copy.entries_lba * size, read(copy.entries_lba * size, len(table.entries))
    wrong = []
    for position in range(0, len(found), copy.entry_size):
        ours, theirs = (data[position : position + copy.entry_size] for data in (table.entries, found))
        # An earlier or later form of an entry has the same first and last sector.
        if not any(ours[:16]) or ours[32:48] != theirs[32:48]:
            wrong += [(start + position + index, byte) for index, byte in enumerate(theirs) if byte != ours[index]]
    sector = read(copy.own_lba * size, size)
    if not sector.startswith(_SIGNATURE) and copy.disk_uuid not in sector:
        wrong += enumerate(sector, copy.own_lba * size)
    # Erased flash is all ones.
    counts = Counter(offset // size for offset, byte in wrong if byte not in (0, 0xFF))
    foreign = min((lba * size for lba, count in counts.items() if count >= _FOREIGN_BYTES), default=None)
    return replace(table, is_torn=has_header and not wrong, foreign_offset=foreign)


def _read_copy(read: Reader, lba: int, last_lba: int, sector_size: int) -> tuple[_Header | None, bytes | None]:
    sector = read(lba * sector_size, sector_size) if 0 < lba <= last_lba else b""
    if len(sector) < sector_size or not sector.startswith(_SIGNATURE):
        return None, None
    header = _Header(*_HEADER.unpack_from(sector))
    size = header.entry_count * header.entry_size
    if not (
        _HEADER.size <= header.size <= sector_size
        and header.crc == zlib.crc32(sector[:16] + bytes(4) + sector[20 : header.size])
        and header.own_lba == lba
        and header.entry_size >= _ENTRY.size
        and 0 < size <= _MAX_ENTRIES_SIZE
        and header.entries_lba <= last_lba
    ):
        return None, None
    entries = read(header.entries_lba * sector_size, size)
    return header, entries if len(entries) == size and zlib.crc32(entries) == header.entries_crc else None


def _layout(header: _Header) -> tuple[object, ...]:
    return header.first_usable, header.last_usable, header.disk_uuid, header.entry_count, header.entry_size


def _lost_entries_lba(read: Reader, backup: _Header, entries: bytes, sectors: int, sector_size: int) -> int:
    """Some boards keep firmware in sector 2 and their entries just before the first partition."""
    moved = backup.first_usable - sectors
    if 2 < moved < backup.own_lba and any(entries[:16]) and read(moved * sector_size, 16) == entries[:16]:
        return moved
    return 2


def _partitions(entries: bytes, header: _Header, sector_size: int) -> tuple[Partition, ...]:
    partitions = []
    for index in range(header.entry_count):
        kind, uuid, first, last, flags, label = _ENTRY.unpack_from(entries, index * header.entry_size)
        if any(kind):
            partitions.append(
                Partition(
                    number=index + 1,
                    type=UUID(bytes_le=kind),
                    uuid=UUID(bytes_le=uuid),
                    offset=first * sector_size,
                    size=(last - first + 1) * sector_size,
                    flags=flags,
                    label=label.decode("utf-16-le", "surrogatepass").partition("\0")[0],
                )
            )
    return tuple(partitions)


def _check_extents(partitions: Sequence[Partition], start: int, end: int, origin: str) -> None:
    """Writing one of two overlapping partitions would destroy the other."""
    for partition in sorted(partitions, key=lambda partition: partition.offset):
        if partition.offset < start or partition.size <= 0 or partition.offset + partition.size > end:
            raise _invalid(origin, f"partition {partition.number} overlaps another or lies outside the usable space")
        start = partition.offset + partition.size


def _invalid(origin: str, cause: str) -> FleetError:
    return FleetError(ErrorCode.INVALID_GPT, f"{origin}: {cause}", hint="Inspect it with sgdisk --verify.")
