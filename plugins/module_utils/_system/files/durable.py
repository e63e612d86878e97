"""Changes to the file system that are on the disk, whole, when the call returns.

The order of the syncs is for FAT, which has no journal. There a power cut may leak space, but must not leave an entry
that points at free clusters or shares its clusters: Linux would make the ESP read-only, or damage the other file.
"""

from __future__ import annotations

import contextlib
import errno
import os

# systemd ignores names that start like this, and sysupdate clears them away.
TEMPORARY_PREFIX = ".#"


def sync_path(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_file(descriptor: int, path: str) -> None:
    """The directory comes first, because on FAT that writes the allocation table before the entry that uses it."""
    sync_path(os.path.dirname(path))
    os.fsync(descriptor)


def make_directories(path: str, mode: int = 0o755) -> None:
    """Missing parents get 0755 and `path` gets `mode`, whatever the umask."""
    if os.path.isdir(path):
        return
    parent = os.path.dirname(path)
    make_directories(parent)
    os.mkdir(path, mode)
    sync_path(path)
    set_mode(path, mode)
    sync_path(parent)


def set_mode(path: str | int, mode: int) -> None:
    try:
        os.chmod(path, mode)
    except OSError as error:
        # FAT has no modes to set, and tells even the owner so.
        if error.errno not in (errno.EPERM, errno.EOPNOTSUPP) or os.geteuid() not in (0, os.stat(path).st_uid):
            raise


def write_all(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    view = memoryview(data)
    while view:
        written = os.pwrite(descriptor, view, offset)
        view, offset = view[written:], offset + written


def write_file(path: str, data: bytes, *, mode: int = 0o644) -> None:
    temporary = _fresh_temporary(path)
    descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        write_all(descriptor, data, 0)
        set_mode(temporary, mode)
        sync_file(descriptor, temporary)
    except OSError as error:
        os.unlink(temporary)
        raise OSError(error.errno, error.strerror, path) from error
    finally:
        os.close(descriptor)
    _rename_or_remove(temporary, path)


def write_symlink(path: str, destination: str) -> None:
    temporary = _fresh_temporary(path)
    os.symlink(destination, temporary)
    _rename_or_remove(temporary, path)


def rename(old: str, new: str, *, in_service: bool = False) -> None:
    """On FAT the old entry goes with a sync of the directory, and the new one is empty until a sync of the file.

    So a cut between the two leaves an empty file. One that is `in_service` is rather left with both names.
    """
    paths = list(dict.fromkeys(map(os.path.dirname, (new, old))))
    with contextlib.ExitStack() as stack:
        # A file that is replaced keeps its clusters for as long as it is open.
        if hasattr(os, "O_PATH"):
            with contextlib.suppress(FileNotFoundError):
                stack.callback(os.close, os.open(new, os.O_PATH | os.O_NOFOLLOW))
        os.rename(old, new)
        if not os.path.islink(new) and os.access(new, os.R_OK):
            paths.insert(0 if in_service or os.path.isdir(new) else len(paths), new)
        for path in paths:
            sync_path(path)


def remove_file(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)
        sync_path(os.path.dirname(path))


def remove_if_empty(directory: str) -> bool:
    """Unsynced, FAT would give the cluster to the next file while the directory's entry is still on the disk."""
    try:
        os.rmdir(directory)
    except OSError:
        return False
    sync_path(os.path.dirname(directory))
    return True


def prune_directories(path: str, *, stop_at: str) -> None:
    """Removes `path` and its parents below `stop_at` for as long as they are empty."""
    while path.startswith(stop_at.rstrip("/") + "/") and path != stop_at and remove_if_empty(path):
        path = os.path.dirname(path)


def _rename_or_remove(temporary: str, path: str) -> None:
    try:
        rename(temporary, path)
    except OSError:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise


def temporary_of(path: str) -> str:
    """The name is fixed, so a rerun reuses what a killed run left."""
    directory, name = os.path.split(path)
    return os.path.join(directory, TEMPORARY_PREFIX + name[:200])


def _fresh_temporary(path: str) -> str:
    make_directories(os.path.dirname(path))
    temporary = temporary_of(path)
    with contextlib.suppress(FileNotFoundError):
        os.unlink(temporary)
    return temporary
