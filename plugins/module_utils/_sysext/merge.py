"""Merges, refreshes and unmerges: the work of sysext_merge."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .._errors import ErrorCode, FleetError
from .._system.files.lock import host_lock
from .._system.files.root import Root
from .._system.machine import Machine
from .._system.mounts.mountinfo import mounts_at
from .._system.services import has_manager, systemctl
from .apply.overlay import build_overlay
from .apply.remount import clear_work_directory, put_in_place, take_away
from .definitions.kinds import Kind
from .definitions.settings import Settings
from .options import MergeOptions, MergeState
from .plan.boot_losses import forecast_from, warn_of_refusals
from .plan.overlay import Overlay
from .plan.planner import Plan, describe_mounts, plan_merge
from .state.discovery import ImageType, all_images
from .state.inspection import Extension, Skipped, Status, inspect_extensions, skipped
from .state.markers import Merged, merged_names, read_merges
from .state.release import asks_for_reload
from .state.settings import choose_settings
from .state.submounts import make_mount_point
from .state.workspace import Workspace, unmerged_view


@dataclass(frozen=True)
class MergeResult:
    changed: bool
    extensions: list[str]
    changed_extensions: list[str]
    skipped_extensions: list[Skipped]
    diff: dict[str, str]
    reloaded: bool = False


def merge(machine: Machine, options: MergeOptions, *, check_mode: bool) -> MergeResult:
    with host_lock(machine.root, options.lock_timeout, check_mode=check_mode):
        return merge_with_lock_held(machine, options, check_mode=check_mode)


def merge_with_lock_held(
    machine: Machine, options: MergeOptions, *, check_mode: bool, persisted: bool = False
) -> MergeResult:
    """`persisted` says that the caller gives the boot service the same settings."""
    root, kind, state = machine.root, options.kind, options.state
    merges = read_merges(root, kind)
    settings = choose_settings(root, kind, merges, options.settings)
    if not merges and (
        state is MergeState.UNMERGED or not any(image.type is not ImageType.MISSING for image in all_images(root, kind))
    ):
        extensions = [] if state is MergeState.UNMERGED else inspect_extensions(machine, kind, settings, None)
        return _result(plan_merge(root, kind, settings, [], []), extensions, merges, changed=False)

    with contextlib.ExitStack() as clones:
        with unmerged_view(root, kind, clones) as workspace:
            extensions = [] if state is MergeState.UNMERGED else inspect_extensions(machine, kind, settings, workspace)
            _keep_what_cannot_be_opened(kind, extensions, merges)
            _report_broken(machine, kind, extensions, fatal=options.fail_on_broken)
            if extensions:
                coming = forecast_from(machine, kind, extensions, settings, workspace, persisted=persisted)
                warn_of_refusals(machine, coming, extensions)
            plan = plan_merge(root, kind, settings, extensions, merges)
            changed = not plan.is_current or (state is not MergeState.MERGED and bool(merges))
            result = _result(plan, extensions, merges, changed=changed)
            if check_mode or not changed:
                return result
            depths = {overlay.hierarchy: len(mounts_at(overlay.path)) for overlay in plan.overlays}
            trees = _prepare(root, kind, plan, settings, merges, workspace, clones)

        wants_reload = bool(merges) and asks_for_reload(machine, kind)
        for hierarchy, tree in trees.items():
            put_in_place(machine, kind, hierarchy, tree, depths[hierarchy])
        for merged in merges:
            if merged.hierarchy not in trees:
                take_away(root, kind, merged.hierarchy, workspace.submounts[merged.hierarchy])
    _clear_work_directories(root, merges, plan.overlays)

    wants_reload = wants_reload or (bool(trees) and asks_for_reload(machine, kind))
    if wants_reload and options.reload and has_manager(root):
        systemctl(machine, "daemon-reload")
        return replace(result, reloaded=True)
    return result


def _prepare(
    root: Root,
    kind: Kind,
    plan: Plan,
    settings: Settings,
    merges: Sequence[Merged],
    workspace: Workspace,
    clones: contextlib.ExitStack,
) -> dict[str, int]:
    """Does all that may fail, for every hierarchy, before the host's mounts change. Returns the new overlays."""
    trees = {}
    with contextlib.ExitStack() as undo:
        for overlay in plan.overlays:
            if overlay.work_directory:
                undo.callback(_abandon, overlay.work_directory)
            trees[overlay.hierarchy] = build_overlay(root, kind, overlay, settings, plan.usable, workspace)
            clones.callback(os.close, trees[overlay.hierarchy])
        for merged in merges:
            for submount in () if merged.hierarchy in trees else workspace.submounts[merged.hierarchy]:
                try:
                    make_mount_point(submount, merged.path)
                except OSError as error:
                    raise FleetError(
                        ErrorCode.MOUNT_FAILED,
                        f"the mount at {merged.path}/{submount.name} would be lost: "
                        f"without extensions there is no such path, and none can be made ({error.strerror})",
                        hint="Unmount it first.",
                    ) from error
        undo.pop_all()
    return trees


def _abandon(work_directory: str) -> None:
    clear_work_directory(work_directory)
    with contextlib.suppress(OSError):
        os.rmdir(os.path.dirname(work_directory))


def _clear_work_directories(root: Root, merges: Sequence[Merged], overlays: Sequence[Overlay]) -> None:
    in_use = {os.path.dirname(new.work_directory): new.work_directory for new in overlays if new.work_directory}
    old = {root.resolve(merged.work_directory, follow=False) for merged in merges if merged.work_directory}
    for path in old | in_use.keys():
        clear_work_directory(path, keep=in_use.get(path))


def _keep_what_cannot_be_opened(kind: Kind, extensions: Sequence[Extension], merges: Sequence[Merged]) -> None:
    """systemd needs no program for verity, so it may have merged a good image that this run would have to drop."""
    for extension in extensions:
        if extension.error is ErrorCode.MISSING_PROGRAM and extension.image.name in merged_names(merges):
            raise FleetError(
                ErrorCode.MISSING_PROGRAM,
                f"the {kind.name} {extension.image.name} is merged, but could not be merged again: {extension.reason}",
                hint=f"Add the program to the image, or refresh with systemd-{kind.name}. Nothing was changed.",
            )


def _report_broken(machine: Machine, kind: Kind, extensions: Sequence[Extension], *, fatal: bool) -> None:
    problems = [
        f"the {kind.name} {extension.image.name} ({extension.image.entry}) is broken: {extension.reason}"
        for extension in extensions
        if extension.status is Status.BROKEN
    ]
    if problems and fatal:
        raise FleetError(
            ErrorCode.BROKEN_EXTENSION, "; ".join(problems), hint="Mend, remove or mask it. Nothing was changed."
        )
    for problem in problems:
        machine.warn(f"{problem}. It is skipped; at boot, systemd may merge nothing at all because of it")


def _result(plan: Plan, extensions: Sequence[Extension], merges: Sequence[Merged], *, changed: bool) -> MergeResult:
    old_names = merged_names(merges)
    before = describe_mounts([(merged.hierarchy, merged.layout) for merged in merges], old_names)
    replaced = [name for name in plan.changed_names if name in old_names]
    after = describe_mounts([(overlay.hierarchy, overlay.layout) for overlay in plan.overlays], plan.names, replaced)
    if after == before:
        after += "(mounted anew)\n"
    diff = {"before": before, "after": after if changed else before}
    return MergeResult(changed, plan.names, list(plan.changed_names), skipped(extensions), diff)
