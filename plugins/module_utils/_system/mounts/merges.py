"""The overlays of extensions, whoever mounted them, and what becomes of a write to one."""

from __future__ import annotations

import contextlib
import os
from dataclasses import dataclass

from ..._errors import FleetError
from ..._values import Word
from ..files.root import Root, is_below
from .mountinfo import Mount, mounts_at, read_mounts

WRITE_DIRECTORIES = "/var/lib/extensions.mutable"


class Writes(Word):
    REFUSED = "refused"
    PERSISTENT = "persistent"
    EPHEMERAL = "ephemeral"


@dataclass(frozen=True)
class Merge:
    """`kind` is sysext or confext, and `since` is in nanoseconds."""

    kind: str
    mount: Mount
    writes: Writes
    since: int

    def writes_to_host(self, root: Root) -> bool:
        """Whether its write directory is a link to the hierarchy itself, so that writes land beneath the overlay."""
        links = (f"{WRITE_DIRECTORIES}/{name}" for name in root.names(WRITE_DIRECTORIES))
        return self.writes is Writes.PERSISTENT and self.mount.path in map(root.resolve, links)


def merge_at(kind: str, path: str) -> Merge | None:
    """As in systemd, the marker must name the device that shows there, or it is a mere copy."""
    stack = mounts_at(path)
    if not (stack and os.path.isdir(path)) or read_marker(kind, path, "dev") != device_text(os.stat(path).st_dev):
        return None
    writes = Writes.PERSISTENT if read_marker(kind, path, "work_dir") else Writes.EPHEMERAL
    since = os.stat(Root(path).resolve(f"{marker_directory(kind)}/dev")).st_mtime_ns
    # An overlay that cannot make its work directory turns read-only, though its mount still says rw.
    is_writable = "rw" in stack[-1].options and "ro" not in stack[-1].file_system_options
    return Merge(kind, stack[-1], writes if is_writable else Writes.REFUSED, since)


def merge_over(path: str) -> Merge | None:
    """The one that holds the real path `path`, which need not exist. A mount further down is not part of it."""
    while os.path.islink(path) or not os.path.isdir(path):
        path = os.path.dirname(path)
    device = os.stat(path).st_dev
    for mount in read_mounts():
        is_above = mount.is_merge and mount.device == device and is_below(f"{path}/", mount.path)
        if is_above and (merge := merge_at(mount.source, mount.path)):
            return merge
    return None


def marker_directory(kind: str) -> str:
    return f".systemd-{kind}"


def read_marker(kind: str, path: str, name: str) -> str:
    with contextlib.suppress(FleetError, PermissionError):
        return os.fsdecode(Root(path).read(f"{marker_directory(kind)}/{name}") or b"").strip("\n")
    return ""


def device_text(device: int) -> str:
    return f"{os.major(device)}:{os.minor(device)}"
