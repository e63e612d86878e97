"""The kernel's calls for mounting, which Python does not wrap."""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator

READ_ONLY, NO_SUID, NO_DEVICES, NO_EXEC, NO_ATIME = 1, 2, 4, 8, 1024
_MS_REMOUNT, _MS_BIND, _MS_REC, _MS_PRIVATE = 32, 1 << 12, 1 << 14, 1 << 18
_MNT_DETACH, _UMOUNT_NOFOLLOW = 2, 8
_CLONE_FS, _CLONE_NEWNS = 0x200, 0x20000
_AT_FDCWD, _AT_SYMLINK_NOFOLLOW, _AT_NO_AUTOMOUNT, _AT_RECURSIVE = -100, 0x100, 0x800, 0x8000
_OPEN_TREE_CLONE = 1
_MOVE_MOUNT_F_EMPTY_PATH, _MOVE_MOUNT_BENEATH = 4, 0x200
# These two calls have one number on every architecture, apart from the base that MIPS adds.
_SYSCALL_BASE = (5000 if sys.maxsize > 1 << 32 else 4000) if os.uname().machine.startswith("mips") else 0
_OPEN_TREE, _MOVE_MOUNT = _SYSCALL_BASE + 428, _SYSCALL_BASE + 429

# The words of mount(8) that stand for a flag: the one that sets it, and the one that clears it.
_FLAG_WORDS = {
    READ_ONLY: ("ro", "rw"),
    NO_SUID: ("nosuid", "suid"),
    NO_DEVICES: ("nodev", "dev"),
    NO_EXEC: ("noexec", "exec"),
    16: ("sync", "async"),
    128: ("dirsync", None),
    256: ("nosymfollow", "symfollow"),
    NO_ATIME: ("noatime", "atime"),
    2048: ("nodiratime", "diratime"),
    1 << 21: ("relatime", "norelatime"),
    1 << 24: ("strictatime", "nostrictatime"),
    1 << 25: ("lazytime", "nolazytime"),
}

_libc = ctypes.CDLL(None, use_errno=True)


def mount(source: str, path: str, file_system: str, flags: int = 0, options: str = "") -> None:
    _call("mount", path, source, path, file_system, flags, options)


def split_options(flags: int, options: str) -> tuple[int, str]:
    """Works the words that stand for a flag into `flags`, and leaves the rest for the file system."""
    rest = []
    for word in options.split(","):
        if flag := next((flag for flag, words in _FLAG_WORDS.items() if word in words), None):
            flags = flags | flag if word == _FLAG_WORDS[flag][0] else flags & ~flag
        elif word not in ("", "defaults"):
            rest.append(word)
    return flags, ",".join(rest)


def bind_read_only(source: str, path: str) -> None:
    mount(source, path, "", _MS_BIND)
    mount("", path, "", _MS_REMOUNT | _MS_BIND | READ_ONLY | NO_DEVICES)


def detach(path: str) -> None:
    """Takes the top mount at `path` away at once. Files that are open in it stay usable."""
    _call("umount2", path, path, _MNT_DETACH | _UMOUNT_NOFOLLOW)


def clone(path: str) -> int:
    """A copy of the mounts at and below `path`, attached nowhere. It lasts until it is closed or attached."""
    flags = _OPEN_TREE_CLONE | _AT_RECURSIVE | _AT_NO_AUTOMOUNT | _AT_SYMLINK_NOFOLLOW | os.O_CLOEXEC
    return _call("syscall", path, _OPEN_TREE, _AT_FDCWD, path, flags)


def attach(tree: int, path: str, *, beneath: bool = False) -> None:
    """Mounts a clone. Before Linux 6.5, `beneath` fails with EINVAL."""
    flags = _MOVE_MOUNT_F_EMPTY_PATH | (_MOVE_MOUNT_BENEATH if beneath else 0)
    _call("syscall", path, _MOVE_MOUNT, tree, "", _AT_FDCWD, path, flags)


@contextlib.contextmanager
def private_namespace() -> Iterator[None]:
    """What is mounted or unmounted in here shows nowhere else, and is gone afterwards, even after a kill."""
    with contextlib.ExitStack() as stack:
        home = _hold(stack, "/proc/thread-self/ns/mnt", os.O_RDONLY)
        root, directory = _hold(stack, "/", os.O_PATH), _hold(stack, ".", os.O_PATH)
        _call("unshare", "a new mount namespace", _CLONE_NEWNS)
        try:
            mount("", "/", "", _MS_REC | _MS_PRIVATE)
            yield
        finally:
            # setns refuses while a thread shares our directories, and it resets them, a chroot included.
            _call("unshare", "the working directory", _CLONE_FS)
            _call("setns", "the host's mount namespace", home, _CLONE_NEWNS)
            os.fchdir(root)
            os.chroot(".")
            os.fchdir(directory)


def _hold(stack: contextlib.ExitStack, path: str, flags: int) -> int:
    descriptor = os.open(path, flags)
    stack.callback(os.close, descriptor)
    return descriptor


def _call(function: str, subject: str, *arguments: str | int) -> int:
    converted = (os.fsencode(value) if isinstance(value, str) else ctypes.c_long(value) for value in arguments)
    result: int = getattr(_libc, function)(*converted)
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number), subject)
    return result
