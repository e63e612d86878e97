"""Changes the host's own mounts, once everything is ready."""

from __future__ import annotations

import contextlib
import errno
import os
from collections.abc import Sequence
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._system.files.root import Root, is_below, list_directory
from ..._system.files.trees import remove_tree
from ..._system.machine import Machine
from ..._system.mounts import syscalls as mounts
from ..._system.mounts.merges import merge_at
from ..._system.mounts.mountinfo import mounts_at, read_mounts
from ..._system.mounts.submounts import Submount, attach_submount, is_in_place, make_mount_point
from ..definitions.kinds import Kind
from ..plan.overlay import Overlay, overlaps
from ..plan.planner import Plan
from ..state.markers import Merged
from ..state.settings import Choice
from ..state.workspace import Workspace
from .overlay import build_overlay


@dataclass(frozen=True)
class _Built:
    """`tree` is a clone of the finished mount. `depth` is how many mounts its place has when nothing is merged."""

    overlay: Overlay
    tree: int
    depth: int


@dataclass(frozen=True)
class Remount:
    """`leaving` has, for each merge that gets no successor in its place, the mounts that must outlive it."""

    merges: Sequence[Merged]
    arriving: list[_Built]
    leaving: dict[str, list[Submount]]


def prepare_remount(
    root: Root,
    kind: Kind,
    plan: Plan,
    choice: Choice,
    merges: Sequence[Merged],
    workspace: Workspace,
    clones: contextlib.ExitStack,
) -> Remount:
    """Does all that may fail, for every hierarchy, in the unmerged view. `clones` closes what is built."""
    arriving, leaving = [], {}
    with contextlib.ExitStack() as undo:
        for overlay in plan.overlays:
            if overlay.work_directory:
                undo.callback(_abandon, overlay.work_directory)
            depth = len(mounts_at(overlay.path))
            clones.callback(os.close, tree := build_overlay(root, kind, overlay, choice, plan.usable, workspace))
            arriving.append(_Built(overlay, tree, depth))
        for path in {merged.path for merged in merges} - {overlay.path for overlay in plan.overlays}:
            leaving[path] = workspace.submounts[path]
            for submount in leaving[path]:
                _keep_mount_point(submount, path)
        undo.pop_all()
    return Remount(merges, arriving, leaving)


def remount(machine: Machine, kind: Kind, ready: Remount) -> None:
    overlays = [built.overlay for built in ready.arriving]
    # An overlay can go beneath another only in the same place, so one further up or down leaves first.
    in_the_way = [path for path in ready.leaving if any(overlaps(path, new.path) for new in overlays)]
    if in_the_way:
        machine.warn(f"the hierarchies have changed, so the files of {kind.name}s were missing for a moment")
    for path in sorted(in_the_way, reverse=True):
        _take_away(kind, path, ready.leaving[path])
    for built in ready.arriving:
        _put_in_place(machine, kind, built)
    for path in sorted(ready.leaving.keys() - in_the_way, reverse=True):
        _take_away(kind, path, ready.leaving[path])

    in_use = {os.path.dirname(new.work_directory): new.work_directory for new in overlays if new.work_directory}
    old = {machine.root.resolve(each.work_directory, follow=False) for each in ready.merges if each.work_directory}
    for path in old | in_use.keys():
        _clear_work_directory(path, keep=in_use.get(path))


def _keep_mount_point(submount: Submount, path: str) -> None:
    try:
        make_mount_point(submount, path)
    except OSError as error:
        raise FleetError(
            ErrorCode.MOUNT_FAILED,
            f"the mount at {path}/{submount.name} would be lost: "
            f"without extensions there is no such path, and none can be made ({error.strerror})",
            hint="Unmount it first.",
        ) from error


def _put_in_place(machine: Machine, kind: Kind, built: _Built) -> None:
    path = built.overlay.path
    if not merge_at(kind.name, path):
        mounts.attach(built.tree, path)
        return
    # A run that was killed in the middle of a refresh leaves two overlays.
    while len(mounts_at(path)) > built.depth + 1:
        mounts.detach(path)
    try:
        mounts.attach(built.tree, path, beneath=True)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        machine.warn(
            f"the kernel cannot mount beneath {path} (that takes Linux 6.5), "
            "so the files of extensions were missing for a moment"
        )
        _replace_with_gap(path, built.tree)
    else:
        mounts.detach(path)


def _replace_with_gap(path: str, tree: int) -> None:
    old = mounts.clone(path)
    try:
        mounts.detach(path)
        try:
            mounts.attach(tree, path)
        except OSError:
            mounts.attach(old, path)
            raise
    finally:
        os.close(old)


def _take_away(kind: Kind, path: str, submounts: Sequence[Submount]) -> None:
    while merge_at(kind.name, path):
        mounts.detach(path)
    # systemd may have covered the overlay of one hierarchy with that of another.
    for mount in read_mounts():
        while mount.is_merge and is_below(mount.path, path) and merge_at(kind.name, mount.path):
            mounts.detach(mount.path)
    for submount in submounts:
        if not is_in_place(submount, path):
            attach_submount(submount, path)


def _abandon(work_directory: str) -> None:
    _clear_work_directory(work_directory)
    with contextlib.suppress(OSError):
        os.rmdir(os.path.dirname(work_directory))


def _clear_work_directory(path: str, *, keep: str | None = None) -> None:
    """Removes `path`, or with `keep` all else in it."""
    for entry in [os.path.join(path, name) for name in list_directory(path)] if keep else [path]:
        if entry != keep and os.path.lexists(entry):
            remove_tree(entry)
