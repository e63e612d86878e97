"""Finds the ESP, the XBOOTLDR partition and the disk that a root is stored on."""

from __future__ import annotations

import os
from uuid import UUID

from ..._errors import ErrorCode, FleetError
from ..._formats.disk.partition_types import ESP_TYPE, XBOOTLDR_TYPE
from ..disk.block import Device, backing_device, whole_disks
from ..disk.table import read_table
from ..files.root import Root
from ..mounts.mountinfo import mounts_at

_VOLATILE_ROOT = "/run/systemd/volatile-root"


def find_esp(root: Root) -> str | None:
    """On a running system it must be mounted, or a kernel would land in the bare directory and never boot."""
    if given := os.environ.get("SYSTEMD_ESP_PATH"):
        return _directory(root, given)
    for candidate in ("/efi", "/boot/efi", "/boot"):
        if path := _directory(root, candidate):
            kind = _mounted_partition_type(path)
            is_fat = any(mount.file_system == "vfat" for mount in mounts_at(path)[-1:])
            if kind == ESP_TYPE or (kind is None and (is_fat or not root.is_live)):
                return path
    return None


def find_xbootldr(root: Root) -> str | None:
    if given := os.environ.get("SYSTEMD_XBOOTLDR_PATH"):
        return _directory(root, given)
    path = _directory(root, "/boot")
    if not path or path == find_esp(root):
        return None
    kind = _mounted_partition_type(path)
    if kind is None and not root.is_live:
        return path if {"EFI", "loader"} & set(os.listdir(path)) else None
    return path if kind == XBOOTLDR_TYPE else None


def find_disk(root: Root, directory: str | None = None) -> str:
    """The disk behind the real path `directory`, or behind the OS itself."""
    if root.is_live and not directory and os.path.islink(_VOLATILE_ROOT):
        disks = whole_disks(Device.numbered(os.stat(_VOLATILE_ROOT).st_rdev))
    else:
        usr = root.resolve("/usr")
        directory = directory or (usr if os.path.isdir(usr) else root.path)
        disks = _disks_behind(directory)
    # A root that is only a directory on some disk has no claim to that disk.
    if not root.is_live and any(disks & _disks_behind(path) for path in ("/", "/usr", os.path.dirname(root.path))):
        raise FleetError(
            ErrorCode.INVALID_TARGET,
            f"{directory} is not mounted from a disk of its own, and the disk around root is never written",
            hint="Set Path= to an image file below root.",
        )
    if len(disks) != 1:
        raise FleetError(
            ErrorCode.INVALID_TARGET,
            f"{directory or '/'} is stored on {' and '.join(sorted(disks)) or 'no block device'}, not on one disk",
            hint="Set Path= to the disk.",
        )
    return disks.pop()


def _disks_behind(path: str) -> set[str]:
    device = backing_device(path)
    return whole_disks(device) if device else set()


def _directory(root: Root, path: str) -> str | None:
    real_path = root.resolve(path)
    # The dot sets off an automount.
    return real_path if os.path.isdir(os.path.join(real_path, ".")) else None


def _mounted_partition_type(path: str) -> UUID | None:
    device = backing_device(path) if mounts_at(path) else None
    if not device or not device.attribute("partition"):
        return None
    try:
        table = read_table(whole_disks(device).pop())
    except FleetError:
        return None
    return next((entry.type for entry in table.partitions if entry.offset == device.extent()[0]), None)
