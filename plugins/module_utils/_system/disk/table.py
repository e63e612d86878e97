"""Reads a block device or an image file, and rewrites its partition table."""

from __future__ import annotations

import contextlib
import fcntl
import os
import stat
import struct
from collections.abc import Sequence

from ..._errors import ErrorCode, FleetError, from_os_error
from ..._formats.disk.gpt import (
    SECTOR_SIZES,
    Partition,
    Table,
    parse_table,
    require_repairable,
    table_writes,
    with_partition,
)
from ..files.durable import write_all
from ..files.lock import wait_for_lock
from .block import Device

_BLKSSZGET = 0x1268
_BLKPG = 0x1269
_BLKPG_ADD, _BLKPG_DELETE = 1, 2


def read_table(disk: str) -> Table:
    descriptor = os.open(disk, os.O_RDONLY | os.O_NONBLOCK)
    try:
        return _read(descriptor, disk)
    finally:
        os.close(descriptor)


def rewrite_table(disk: str, changes: Sequence[tuple[Partition, Partition]], *, lock_timeout: float) -> None:
    """Each change is an entry as it was read and as it should be. With none, a damaged copy is still repaired."""
    descriptor = os.open(disk, os.O_RDWR)
    try:
        # udev and the partitioning tools all take this lock, so none of them sees half a table.
        if not wait_for_lock(descriptor, lock_timeout):
            raise FleetError(
                ErrorCode.LOCKED,
                f"another program still held the lock on {disk} after {lock_timeout:g} seconds",
                hint="Let it finish, or raise lock_timeout.",
            )
        table = _read(descriptor, disk)
        require_repairable(table, disk)
        for old, new in changes:
            require_unchanged(table, old, disk)
            table = with_partition(table, new)
        for copy in table_writes(table):
            for offset, data in copy:
                write_all(descriptor, data, offset)
            os.fsync(descriptor)
        announced = [device for old, new in changes for device in _renew_in_kernel(descriptor, new)]
    except OSError as error:
        raise from_os_error(error, disk) from error
    finally:
        os.close(descriptor)
    for device in announced:
        with contextlib.suppress(OSError), open(os.path.join(device.directory, "uevent"), "w") as uevent:
            uevent.write("change")


def require_unchanged(table: Table, partition: Partition, disk: str) -> None:
    if partition not in table.partitions:
        raise FleetError(
            ErrorCode.TARGET_CHANGED,
            f"partition {partition.number} of {disk} was changed by another program during this run",
            hint="Stop the other program, such as systemd-sysupdate.timer, and run again.",
        )


def _read(descriptor: int, disk: str) -> Table:
    mode = os.fstat(descriptor).st_mode
    sector_sizes: Sequence[int] = SECTOR_SIZES
    if stat.S_ISBLK(mode):
        own_size = struct.unpack("i", fcntl.ioctl(descriptor, _BLKSSZGET, bytes(4)))[0]
        sector_sizes = [own_size]
    elif not stat.S_ISREG(mode):
        raise FleetError(ErrorCode.INVALID_TARGET, f"{disk} is neither a block device nor an image file")
    size = os.lseek(descriptor, 0, os.SEEK_END)
    return parse_table(lambda offset, count: os.pread(descriptor, count, offset), size, disk, sector_sizes)


def _renew_in_kernel(descriptor: int, partition: Partition) -> list[Device]:
    """The kernel will not reread a disk that is in use, so only this partition is dropped and added again."""
    status = os.fstat(descriptor)
    if not stat.S_ISBLK(status.st_mode):
        return []
    known = [
        device
        for device in Device.numbered(status.st_rdev).partitions()
        if device.attribute("partition") == str(partition.number)
        and device.extent() == (partition.offset, partition.size)
    ]
    if known:
        import ctypes

        entry = ctypes.create_string_buffer(
            struct.pack("qqi64s64s0q", partition.offset, partition.size, partition.number, b"", b"")
        )
        # If the partition is open the kernel refuses, and the event alone brings udev up to date.
        with contextlib.suppress(OSError):
            for operation in (_BLKPG_DELETE, _BLKPG_ADD):
                fcntl.ioctl(descriptor, _BLKPG, struct.pack("iiiP", operation, 0, len(entry), ctypes.addressof(entry)))
    return known
