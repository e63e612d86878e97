"""Directory trees and btrfs subvolumes: making, sealing, syncing and removing them."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import fcntl
import os
import stat
import struct
from collections.abc import Iterator

from ..._errors import ErrorCode, FleetError
from ..mounts.mountinfo import read_mounts

# Power, MIPS, SPARC and Alpha lay out the direction bits of an ioctl number differently.
_READ, _WRITE = (
    (2 << 29, 4 << 29) if os.uname().machine.startswith(("ppc", "mips", "sparc", "alpha")) else (2 << 30, 1 << 30)
)
_GET_FLAGS = _READ | struct.calcsize("l") << 16 | 0x6601
_SET_FLAGS = _WRITE | struct.calcsize("l") << 16 | 0x6602
_IMMUTABLE = 0x10
_CREATE_SUBVOLUME = _WRITE | 4096 << 16 | 0x940E
_GET_SUBVOLUME_FLAGS = _READ | 8 << 16 | 0x9419
_SET_SUBVOLUME_FLAGS = _WRITE | 8 << 16 | 0x941A
_SUBVOLUME_READ_ONLY = 2
_SUBVOLUME_INODE = 256
_UNSUPPORTED = (errno.ENOTTY, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS)


def make_subvolume(path: str) -> None:
    """Makes a plain directory where the file system is not btrfs."""
    parent, name = os.path.split(path)
    with _opened(parent) as descriptor:
        try:
            fcntl.ioctl(descriptor, _CREATE_SUBVOLUME, bytearray(struct.pack("q4088s", 0, os.fsencode(name))))
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            os.mkdir(path)


def is_sealed(path: str) -> bool | None:
    """Whether a subvolume is read-only or a directory immutable. None where this process cannot make it so."""
    with _opened(path) as descriptor:
        if (flags := _subvolume_flags(descriptor)) is not None:
            return bool(flags & _SUBVOLUME_READ_ONLY)
        flags = _flags(descriptor, _GET_FLAGS, "i")
        return None if flags is None or os.geteuid() != 0 else bool(flags & _IMMUTABLE)


def set_sealed(path: str, sealed: bool) -> None:
    with _opened(path) as descriptor:
        if (flags := _subvolume_flags(descriptor)) is not None:
            wanted = _SUBVOLUME_READ_ONLY if sealed else 0
            if flags & _SUBVOLUME_READ_ONLY != wanted:
                fcntl.ioctl(descriptor, _SET_SUBVOLUME_FLAGS, struct.pack("Q", wanted))
            if sealed:
                return
        flags = _flags(descriptor, _GET_FLAGS, "i")
        if flags is not None and bool(flags & _IMMUTABLE) != sealed:
            fcntl.ioctl(descriptor, _SET_FLAGS, struct.pack("i", flags ^ _IMMUTABLE))
            os.fsync(descriptor)


def sync_file_system(path: str) -> None:
    with _opened(path) as descriptor:
        if ctypes.CDLL(None, use_errno=True).syncfs(descriptor) != 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), path)


def mount_within(path: str) -> str | None:
    return next((mount.path for mount in read_mounts() if f"{mount.path}/".startswith(f"{path}/")), None)


def remove_tree(path: str) -> None:
    """Removes a file or a tree of any depth, sealed or not. It follows no symlink and enters no mount."""
    if os.path.isdir(path) and not os.path.islink(path) and (mount := mount_within(path)):
        raise FleetError(
            ErrorCode.IN_USE, f"{path} cannot be removed while {mount} is mounted", hint="Unmount it first."
        )
    pending, directories = [path], []
    while pending:
        entry = pending.pop()
        try:
            mode = os.lstat(entry).st_mode
        except FileNotFoundError:
            continue
        if not stat.S_ISDIR(mode):
            os.unlink(entry)
            continue
        if not os.access(entry, os.R_OK):
            os.chmod(entry, 0o700)
        set_sealed(entry, False)
        if not os.access(entry, os.W_OK | os.X_OK):
            os.chmod(entry, 0o700)
        directories.append(entry)
        pending += (os.path.join(entry, name) for name in os.listdir(entry))
    # Since Linux 4.18 this removes an empty subvolume too.
    for directory in reversed(directories):
        os.rmdir(directory)


@contextlib.contextmanager
def _opened(directory: str) -> Iterator[int]:
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        yield descriptor
    except OSError as error:
        raise OSError(error.errno, error.strerror, error.filename or directory) from error
    finally:
        os.close(descriptor)


def _subvolume_flags(descriptor: int) -> int | None:
    return _flags(descriptor, _GET_SUBVOLUME_FLAGS, "Q") if os.fstat(descriptor).st_ino == _SUBVOLUME_INODE else None


def _flags(descriptor: int, request: int, layout: str) -> int | None:
    try:
        return int(struct.unpack_from(layout, fcntl.ioctl(descriptor, request, bytes(8)))[0])
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return None
