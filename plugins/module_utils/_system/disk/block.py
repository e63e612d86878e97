"""Block devices as sysfs shows them: what a path is stored on, and who is using a partition."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import glob
import os
import re
import stat
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from ..._formats.disk.gpt import Partition
from ..files.root import list_directory
from ..mounts.mountinfo import Mount, mounts_at, read_mounts

_SYSFS_SECTOR = 512
_LOOP_GET_STATUS64 = 0x4C05
_LOOP_INFO_SIZE = 232


@dataclass(frozen=True)
class Device:
    """A block device, by its real directory in sysfs."""

    directory: str

    @classmethod
    def numbered(cls, number: int) -> Device:
        return cls(os.path.realpath(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}"))

    @property
    def node(self) -> str:
        return "/dev/" + os.path.basename(self.directory).replace("!", "/")

    def attribute(self, name: str) -> str:
        try:
            with open(os.path.join(self.directory, name), "rb") as file:
                return os.fsdecode(file.read()).rstrip("\n")
        except OSError:
            return ""

    def related(self, kind: str) -> list[Device]:
        """`kind` is "slaves" or "holders"."""
        directory = os.path.join(self.directory, kind)
        return [Device(os.path.realpath(os.path.join(directory, name))) for name in list_directory(directory)]

    def partitions(self) -> list[Device]:
        return [Device(os.path.dirname(path)) for path in glob.glob(f"{glob.escape(self.directory)}/*/partition")]

    def extent(self) -> tuple[int, int]:
        """The offset on its disk and the size, in bytes."""
        return int(self.attribute("start") or 0) * _SYSFS_SECTOR, int(self.attribute("size") or 0) * _SYSFS_SECTOR


def backing_device(path: str) -> Device | None:
    """The device that stores the real path `path`, seen through merged extensions."""
    number = os.stat(path).st_dev
    if os.major(number):
        return Device.numbered(number)
    while True:
        for mount in reversed(mounts_at(path)):
            if not mount.is_merge:
                return _device_of(mount)
        if path == "/":
            return None
        path = os.path.dirname(path)


def whole_disks(device: Device) -> set[str]:
    """The disks below `device`, through dm-verity and encryption. A loop over part of an image gives that image."""
    if device.attribute("partition"):
        return {Device(os.path.dirname(device.directory)).node}
    if device.attribute("dm/uuid").startswith("part"):
        return {disk.node for disk in device.related("slaves")}
    if device.attribute("dm/name"):
        return {disk for slave in device.related("slaves") for disk in whole_disks(slave)}
    if int(device.attribute("loop/offset") or 0):
        return {device.attribute("loop/backing_file")}
    return {device.node}


def partitions_below(device: Device) -> set[tuple[str, int]]:
    """The disk and the offset of each partition that `device` is made of, through dm-verity and encryption."""
    if device.attribute("partition"):
        disk = Device(os.path.dirname(device.directory))
        names = (disk.node, disk.attribute("loop/backing_file"))
        return {(name, device.extent()[0]) for name in names if name}
    if offset := int(device.attribute("loop/offset") or 0):
        return {(device.attribute("loop/backing_file"), offset)}
    return {place for slave in device.related("slaves") for place in partitions_below(slave)}


def partition_node(disk: str, number: int) -> str:
    return f"{disk}p{number}" if disk[-1].isdigit() else f"{disk}{number}"


def partition_user(disk: str, partition: Partition) -> str | None:
    """What is using the bytes of this partition, in words, or None."""
    status = os.stat(disk)
    if stat.S_ISBLK(status.st_mode):
        device = Device.numbered(status.st_rdev)
        image = device.attribute("loop/backing_file")
        if os.path.exists(image) and not int(device.attribute("loop/offset")):
            disk = image
    return next(_users(disk, partition), None)


def attached_files() -> dict[tuple[int, int], str]:
    """The node of a loop device for each file that has one, by the file's device and inode numbers."""
    return {(device, inode): loop.node for loop, (device, inode, special) in _attached_loops() if inode}


def _users(disk: str, partition: Partition) -> Iterator[str]:
    status = os.stat(disk)
    if stat.S_ISBLK(status.st_mode):
        device = Device.numbered(status.st_rdev)
        for part in device.partitions():
            if _overlaps(partition, *part.extent()):
                yield from _claims(part)
        for holder in device.related("holders"):
            mapped_partition = re.match("part([0-9]+)-", holder.attribute("dm/uuid"))
            if not mapped_partition:
                yield f"its disk is held by {holder.node}"
            elif int(mapped_partition[1]) == partition.number:
                yield from _claims(holder)
    for loop in _loops_over(disk):
        offset, limit = int(loop.attribute("loop/offset") or 0), int(loop.attribute("loop/sizelimit") or 0)
        if not offset and os.path.exists(loop.node):
            yield from _users(loop.node, partition)
        # A loop with no limit runs to the end of the disk, but its file system stays in the partition it starts in.
        elif _overlaps(partition, offset, limit or 1):
            yield f"it is attached to {loop.node}"


def _claims(device: Device) -> Iterator[str]:
    yield from (f"it is held by {holder.node}" for holder in device.related("holders"))
    yield from (f"it is mounted on {mount.path}" for mount in read_mounts() if _device_of(mount) == device)
    if os.path.exists(device.node):
        yield from (f"it is attached to {loop.node}" for loop in _loops_over(device.node))
        # This also finds swap, and mounts in other namespaces.
        try:
            os.close(os.open(device.node, os.O_RDONLY | os.O_EXCL))
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            yield f"{device.node} is busy"


def _loops_over(path: str) -> Iterator[Device]:
    status = os.stat(path)
    for loop, (device, inode, special) in _attached_loops():
        same = (device, inode) == (status.st_dev, status.st_ino) or 0 != special == status.st_rdev
        if same or loop.attribute("loop/backing_file") == path:
            yield loop


def _attached_loops() -> Iterator[tuple[Device, tuple[int, ...]]]:
    """Each with the device, inode and special device of its file, or with zeros if this user may not ask."""
    for directory in sorted(glob.glob("/sys/block/loop*/loop")):
        loop = Device(os.path.realpath(os.path.dirname(directory)))
        info = bytes(_LOOP_INFO_SIZE)
        # The backing file's path means nothing if it was attached in another mount namespace.
        with contextlib.suppress(OSError), open(loop.node, "rb", buffering=0) as file:
            info = fcntl.ioctl(file, _LOOP_GET_STATUS64, info)
        yield loop, struct.unpack_from("=QQQ", info)


def _overlaps(partition: Partition, offset: int, size: int) -> bool:
    return offset < partition.offset + partition.size and partition.offset < offset + size


def _device_of(mount: Mount) -> Device | None:
    if os.major(mount.device):
        return Device.numbered(mount.device)
    # btrfs makes up a device number of its own.
    if mount.source.startswith("/dev/") and os.path.exists(mount.source):
        status = os.stat(mount.source)
        return Device.numbered(status.st_rdev) if stat.S_ISBLK(status.st_mode) else None
    return None
