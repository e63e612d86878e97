"""The mount table of this process."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass

_ESCAPE = re.compile(rb"\\([0-7]{3})")
MERGE_KINDS = ("sysext", "confext")


@dataclass(frozen=True)
class Mount:
    id: int
    parent_id: int
    device: int
    root: str
    path: str
    options: tuple[str, ...]
    file_system: str
    source: str
    file_system_options: tuple[str, ...]

    @property
    def is_merge(self) -> bool:
        """Whether it is an overlay of extensions. Its `source` is then their kind."""
        return self.file_system == "overlay" and self.source in MERGE_KINDS


def read_mounts() -> list[Mount]:
    with open("/proc/thread-self/mountinfo", "rb") as file:
        return [_parse(line.rstrip(b"\n").split(b" ")) for line in file]


def mounts_at(path: str) -> list[Mount]:
    """The mounts stacked on the real path `path`, lowest first."""
    stack = [mount for mount in read_mounts() if mount.path == path]
    by_id = {mount.id: mount for mount in stack}

    def height(mount: Mount) -> int:
        parent = by_id.get(mount.parent_id)
        return 1 + height(parent) if parent and parent is not mount else 0

    return sorted(stack, key=height)


def is_on_fat(path: str) -> bool:
    return _is_on(path, "vfat")


def is_in_memory(path: str) -> bool:
    return _is_on(path, "tmpfs", "ramfs")


def _is_on(path: str, *file_systems: str) -> bool:
    device = os.stat(path).st_dev
    return any(mount.device == device and mount.file_system in file_systems for mount in read_mounts())


def _unescaped(match: re.Match[bytes]) -> bytes:
    return bytes([int(match[1], 8)])


def _parse(words: list[bytes]) -> Mount:
    fields = [os.fsdecode(_ESCAPE.sub(_unescaped, word) if b"\\" in word else word) for word in words]
    separator = fields.index("-", 6)
    major, minor = fields[2].split(":")
    return Mount(
        id=int(fields[0]),
        parent_id=int(fields[1]),
        device=os.makedev(int(major), int(minor)),
        root=fields[3],
        path=fields[4],
        options=tuple(fields[5].split(",")),
        file_system=fields[separator + 1],
        source=fields[separator + 2],
        file_system_options=tuple(fields[separator + 3].split(",")),
    )
