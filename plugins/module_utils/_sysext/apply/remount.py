"""Changes the host's own mounts, once everything is ready."""

from __future__ import annotations

import contextlib
import errno
import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._system.files.edits import Journal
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
from ..state.workspace import Workspace, unmerged_view
from .overlay import build_overlay


@dataclass(frozen=True)
class _Built:
    """`tree` is a clone of the finished mount. `depth` is how many mounts its place has when nothing is merged."""

    tree: int
    depth: int


@dataclass(frozen=True)
class Remount:
    """All by the real path of a hierarchy.

    `leaving` has, for each merge that gets no successor in its place, the mounts that must outlive it.
    `previous` has the overlays that run now, for the way back.
    """

    merges: Sequence[Merged]
    overlays: Sequence[Overlay]
    arriving: dict[str, _Built]
    leaving: dict[str, list[Submount]]
    previous: dict[str, _Built]


def prepare_remount(
    root: Root,
    kind: Kind,
    plan: Plan,
    choice: Choice,
    merges: Sequence[Merged],
    workspace: Workspace,
    clones: contextlib.ExitStack,
    journal: Journal,
) -> Remount:
    """Does all that may fail, for every hierarchy, in the unmerged view. `clones` closes what is built."""
    arriving, leaving = {}, {}
    for overlay in plan.overlays:
        journal.may_make(overlay.path)
        if overlay.work_directory:
            journal.may_make(overlay.write_directory)
            journal.may_make(overlay.work_directory)
            journal.on_undo(functools.partial(_empty_directory, overlay.work_directory))
        depth = len(mounts_at(overlay.path))
        clones.callback(os.close, tree := build_overlay(root, kind, overlay, choice, plan.usable, workspace))
        arriving[overlay.path] = _Built(tree, depth)
    for path in {merged.path for merged in merges} - arriving.keys():
        leaving[path] = workspace.submounts[path]
        for submount in leaving[path]:
            _keep_mount_point(submount, path)
    previous = {path: _Built(tree, len(mounts_at(path))) for path, tree in workspace.previous.items()}
    return Remount(merges, plan.overlays, arriving, leaving, previous)


def remount(machine: Machine, kind: Kind, ready: Remount, journal: Journal) -> None:
    journal.has_begun = True
    journal.on_undo(functools.partial(_restore, machine.quiet, kind, ready))
    journal.on_finish(functools.partial(_clear_work_directories, machine.root, ready))
    _swap(machine, kind, ready.arriving, ready.leaving)


def _swap(machine: Machine, kind: Kind, arriving: Mapping[str, _Built], leaving: Mapping[str, list[Submount]]) -> None:
    # An overlay can go beneath another only in the same place, so one further up or down leaves first.
    in_the_way = [path for path in leaving if any(overlaps(path, new) for new in arriving)]
    if in_the_way:
        machine.warn(f"the hierarchies have changed, so the files of {kind.name}s were missing for a moment")
    for path in sorted(in_the_way, reverse=True):
        _take_away(kind, path, leaving[path])
    for path, built in arriving.items():
        _put_in_place(machine, kind, path, built)
    for path in sorted(leaving.keys() - in_the_way, reverse=True):
        _take_away(kind, path, leaving[path])


def _restore(machine: Machine, kind: Kind, ready: Remount) -> None:
    """Puts the very overlays back that ran before, with all that was written to an ephemeral one."""
    with contextlib.ExitStack() as clones:
        with unmerged_view(machine.root, kind, clones) as workspace:
            leaving = {path: workspace.submounts[path] for path in workspace.running if path not in ready.previous}
        displaced = {path: old for path, old in ready.previous.items() if not _shows(path, old)}
        _swap(machine, kind, displaced, leaving)


def _shows(path: str, built: _Built) -> bool:
    return os.path.isdir(path) and os.stat(path).st_dev == os.fstat(built.tree).st_dev


def _clear_work_directories(root: Root, ready: Remount) -> None:
    """All but those of the overlays that run in the end, which a later remount of this run may have replaced."""
    if not all(_shows(path, built) for path, built in ready.arriving.items()):
        return
    in_use = {os.path.dirname(new.work_directory): new.work_directory for new in ready.overlays if new.work_directory}
    old = {root.resolve(each.work_directory, follow=False) for each in ready.merges if each.work_directory}
    for path in old | in_use.keys():
        _empty_directory(path, keep=in_use.get(path))
        with contextlib.suppress(OSError):
            os.rmdir(path)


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


def _put_in_place(machine: Machine, kind: Kind, path: str, built: _Built) -> None:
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


def _empty_directory(path: str, *, keep: str | None = None) -> None:
    for entry in (os.path.join(path, name) for name in ([] if os.path.islink(path) else list_directory(path))):
        if entry != keep:
            remove_tree(entry)
