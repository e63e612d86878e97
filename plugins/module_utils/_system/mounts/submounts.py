"""File systems mounted below a hierarchy. An overlay would hide them, so copies are mounted on top of it."""

from __future__ import annotations

import contextlib
import os
import re
import stat
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..files.durable import make_directories, write_file
from . import syscalls as mounts
from .merges import marker_directory
from .mountinfo import MERGE_KINDS, read_mounts

_MARKER_DIRECTORIES = set(map(marker_directory, MERGE_KINDS))


@dataclass(frozen=True)
class Submount:
    """`name` is its path from the hierarchy, and `tree` a clone of it that can be attached once."""

    name: str
    tree: int


def clone_submounts(path: str, cleanup: contextlib.ExitStack) -> list[Submount]:
    submounts = []
    for name in _visible_below(path):
        tree = mounts.clone(os.path.join(path, name))
        cleanup.callback(os.close, tree)
        submounts.append(Submount(name, tree))
    return submounts


def is_in_place(submount: Submount, path: str) -> bool:
    place = os.path.join(path, submount.name)
    return os.path.lexists(place) and os.path.samestat(os.lstat(place), os.fstat(submount.tree))


def has_mount_point(submount: Submount, path: str) -> bool:
    return os.path.lexists(os.path.join(path, submount.name))


def make_mount_point(submount: Submount, path: str) -> None:
    place = _checked_place(submount, path)
    if not os.path.lexists(place):
        if _is_directory(submount):
            make_directories(place)
        else:
            write_file(place, b"")


def attach_submount(submount: Submount, path: str) -> None:
    mounts.attach(submount.tree, _checked_place(submount, path))


def _checked_place(submount: Submount, path: str) -> str:
    place = os.path.join(path, submount.name)
    if os.path.realpath(place) != place or (os.path.exists(place) and os.path.isdir(place) != _is_directory(submount)):
        raise FleetError(
            ErrorCode.MOUNT_FAILED,
            f"the mount at {submount.name} in the hierarchy would be lost: a link or other file takes its place",
            hint="Unmount it, or remove the extension that brings that file.",
        )
    return place


def _is_directory(submount: Submount) -> bool:
    return stat.S_ISDIR(os.fstat(submount.tree).st_mode)


def _visible_below(path: str) -> list[str]:
    if not os.path.isdir(path):
        return []
    parent_id = _mount_id(path)
    children = {mount.path for mount in read_mounts() if mount.parent_id == parent_id}
    names = {child[len(path) + 1 :] for child in children if child.startswith(f"{path}/")} - _MARKER_DIRECTORIES
    return sorted(name for name in names if not any(name.startswith(f"{other}/") for other in names))


def _mount_id(path: str) -> int:
    descriptor = os.open(path, os.O_PATH)
    try:
        with open(f"/proc/thread-self/fdinfo/{descriptor}", encoding="ascii") as file:
            return int(re.findall(r"mnt_id:\s*([0-9]+)", file.read())[0])
    finally:
        os.close(descriptor)
