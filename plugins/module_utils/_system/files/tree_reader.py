"""Reads a directory tree, to copy it or to tell whether it has changed."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from .digest import SPARSE, hash_range, sparse_digest
from .sparse import data_extents

CHUNK_SIZE = 1 << 20
WHOLE_FILE = ((0, 1 << 63),)
# Stored digests depend on this.
SMALL_FILE_SIZE = 16 << 10


class Entry(NamedTuple):
    """`mode` includes the file type. `link` is a symlink's destination, and `same_as` makes this a hard link.

    A sparse file has `extents`: the offsets and sizes that `content` fills, and last an empty one at the file's end.
    """

    name: str
    mode: int
    uid: int
    gid: int
    mtime_ns: int
    xattrs: dict[str, bytes]
    link: str = ""
    same_as: str = ""
    device: int = 0
    content: Iterable[bytes] = ()
    extents: Sequence[tuple[int, int]] | None = None


def walk_tree(top: str) -> Iterator[Entry]:
    """Every entry of a tree in a fixed order, parents first. The top itself has an empty name."""
    first_names: dict[tuple[int, int], str] = {}
    for name, path, status in _walk(top):
        same_as = ""
        if status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode):
            same_as = first_names.setdefault((status.st_dev, status.st_ino), name)
        is_file = stat.S_ISREG(status.st_mode)
        extents = _extents(path, status.st_size) if is_file and status.st_blocks * 512 < status.st_size else None
        yield Entry(
            name=name,
            mode=status.st_mode,
            uid=status.st_uid,
            gid=status.st_gid,
            mtime_ns=status.st_mtime_ns,
            xattrs=_read_xattrs(path),
            link=os.readlink(path) if stat.S_ISLNK(status.st_mode) else "",
            same_as="" if same_as == name else same_as,
            device=status.st_rdev,
            content=_chunks(path, extents or WHOLE_FILE) if is_file else (),
            extents=extents,
        )


def file_digest(path: str, size: int) -> str:
    """To look for zeros in a small file would cost more than to hash them."""
    return (hash_range if size <= SMALL_FILE_SIZE else sparse_digest)(path, 0, size)


def tree_digest(top: str, known: Mapping[str, str]) -> str:
    """`known` has the digests of files by their path. Empty if this user cannot read all of the tree."""
    with contextlib.suppress(PermissionError):
        return SPARSE + _hash(top, lambda path, size: [(known.get(path) or file_digest(path, size)).encode()])
    return ""


def tree_has_digest(top: str, digest: str) -> bool:
    if digest.startswith(SPARSE):
        return tree_digest(top, {}) == digest
    # As releases before 1.2.0 stored it.
    try:
        return _hash(top, lambda path, _size: _chunks(path, WHOLE_FILE)) == digest
    except PermissionError:
        return not digest


def _hash(top: str, content: Callable[[str, int], Iterable[bytes]]) -> str:
    digest = hashlib.sha256()
    for name, path, status in _walk(top):
        mode = status.st_mode
        link = os.readlink(path) if stat.S_ISLNK(mode) else ""
        digest.update(ascii((name, mode, status.st_uid, status.st_gid, link)).encode())
        for chunk in content(path, status.st_size) if stat.S_ISREG(mode) else ():
            digest.update(chunk)
    return digest.hexdigest()


def _walk(top: str) -> Iterator[tuple[str, str, os.stat_result]]:
    pending = [""]
    while pending:
        name = pending.pop()
        path = f"{top}/{name}"
        status = os.lstat(path)
        if stat.S_ISDIR(status.st_mode):
            prefix = name and f"{name}/"
            pending += [prefix + child for child in sorted(os.listdir(path), reverse=True)]
        yield name, path, status


def _extents(path: str, size: int) -> list[tuple[int, int]]:
    with open(path, "rb", buffering=0) as file:
        return [*data_extents(file.fileno(), 0, size), (size, 0)]


def _chunks(path: str, extents: Iterable[tuple[int, int]]) -> Iterator[bytes]:
    with open(path, "rb") as file:
        for offset, size in extents:
            file.seek(offset)
            while chunk := file.read(min(size, CHUNK_SIZE)):
                size -= len(chunk)
                yield chunk


def _read_xattrs(path: str) -> dict[str, bytes]:
    try:
        names = sorted(os.listxattr(path, follow_symlinks=False))
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:
            raise
        return {}
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in names}
