"""The EFI variables through which systemd-boot and the running system talk, below a root."""

from __future__ import annotations

import contextlib
import fcntl
import os
import struct

from ..files import durable
from ..files.root import Root, list_directory, read_file

_DIRECTORY = "/sys/firmware/efi/efivars"
_LOADER_VENDOR = "4a67b082-0a4c-41cf-b6c7-440b29bb8c4f"
# Non-volatile, and visible both to the boot loader and at run time.
_ATTRIBUTES = struct.pack("<I", 7)
_IMMUTABLE = 0x10
_LONG = struct.calcsize("l")
_FS_IOC_GETFLAGS = 0x80006601 | _LONG << 16
_FS_IOC_SETFLAGS = 0x40006602 | _LONG << 16


def has_any(root: Root) -> bool:
    return bool(list_directory(root.resolve(_DIRECTORY)))


def is_writable(root: Root) -> bool:
    """Whether variables can be set. Firmware that cannot store them at run time gets a read-only efivarfs."""
    directory = root.resolve(_DIRECTORY)
    if not os.path.isdir(directory) or os.statvfs(directory).f_flag & os.ST_RDONLY:
        return False
    if root.is_live:
        return has_any(root)
    # A tree with this machine's /sys mounted into it must not change how this machine boots.
    return not (os.path.isdir(_DIRECTORY) and os.path.samefile(directory, _DIRECTORY))


def read_variable(root: Root, name: str) -> str | None:
    data = read_file(_path(root, name))
    return data[len(_ATTRIBUTES) :].decode("utf-16-le", "replace").rstrip("\0") if data else None


def write_variable(root: Root, name: str, value: str | None) -> None:
    """None removes the variable."""
    if read_variable(root, name) == value:
        return
    path = _path(root, name)
    _make_mutable(path)
    if value is None:
        os.unlink(path)
        return
    data = _ATTRIBUTES + f"{value}\0".encode("utf-16-le")
    if not root.is_live:
        durable.write_file(path, data)
        return
    # efivarfs cannot rename or sync: one write replaces the whole variable in the firmware.
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
    try:
        os.write(descriptor, data)
    finally:
        os.close(descriptor)


def _path(root: Root, name: str) -> str:
    return root.resolve(f"{_DIRECTORY}/{name}-{_LOADER_VENDOR}")


def _make_mutable(path: str) -> None:
    """The kernel makes every variable that it does not know immutable. Where this fails, the write says why."""
    with contextlib.suppress(OSError), open(path, "rb") as file:
        (flags,) = struct.unpack_from("i", fcntl.ioctl(file, _FS_IOC_GETFLAGS, bytes(_LONG)))
        if flags & _IMMUTABLE:
            fcntl.ioctl(file, _FS_IOC_SETFLAGS, struct.pack("i", flags & ~_IMMUTABLE).ljust(_LONG, b"\0"))
