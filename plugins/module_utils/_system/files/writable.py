"""Whether a place can be written, and how much fits there, asked before anything changes."""

from __future__ import annotations

import os
import stat

from ..._errors import ErrorCode, FleetError
from ..disk.block import Device
from ..mounts.merges import Writes, merge_over
from ..mounts.mountinfo import mounts_at


def nearest_existing(path: str) -> str:
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return path


def free_space(path: str) -> int:
    status = os.statvfs(nearest_existing(path))
    return (status.f_bfree if os.geteuid() == 0 else status.f_bavail) * status.f_frsize


def require_writable(path: str) -> None:
    """`path` is a disk, or a directory that need not exist yet."""
    existing = nearest_existing(path)
    status = os.stat(existing)
    if stat.S_ISBLK(status.st_mode):
        if Device.numbered(status.st_rdev).attribute("ro") == "1":
            raise FleetError(
                ErrorCode.READ_ONLY, f"the device {path} is read-only", hint="Make it writable and run again."
            )
    elif os.statvfs(existing).f_flag & os.ST_RDONLY:
        raise _read_only(path, existing)
    elif (merge := merge_over(existing)) and merge.writes is Writes.EPHEMERAL:
        raise FleetError(
            ErrorCode.READ_ONLY,
            f"a change to {path} would not last, because the {merge.kind} merge of {merge.mount.path} is ephemeral",
            hint=_unmerge_hint(merge.kind),
        )
    if not os.access(existing, os.W_OK):
        raise FleetError(
            ErrorCode.PERMISSION_DENIED,
            f"{existing} cannot be written",
            hint="Run the task with become: true, and check for the immutable attribute.",
        )


def _read_only(path: str, mount_point: str) -> FleetError:
    if merge := merge_over(mount_point):
        return FleetError(
            ErrorCode.READ_ONLY,
            f"{path} cannot be changed, because a merged {merge.kind} makes {merge.mount.path} read-only",
            hint=_unmerge_hint(merge.kind),
        )
    while mount_point != "/" and not mounts_at(mount_point):
        mount_point = os.path.dirname(mount_point)
    return FleetError(
        ErrorCode.READ_ONLY,
        f"{path} cannot be changed, because {mount_point} is mounted read-only",
        hint="Make it writable.",
    )


def _unmerge_hint(kind: str) -> str:
    return f"Unmerge first (sysext_merge with kind: {kind} and state: unmerged), or merge with mutable: yes."
