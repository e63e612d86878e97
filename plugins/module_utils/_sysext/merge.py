"""Merges, refreshes and unmerges: the work of sysext_merge."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from .._errors import ErrorCode, FleetError
from .._system.files.lock import host_lock
from .._system.machine import Machine
from .apply.remount import prepare_remount, remount
from .apply.restarts import Restarts
from .definitions.kinds import Kind
from .definitions.settings import Settings
from .options import MergeOptions, MergeState
from .plan.boot_losses import forecast_from, warn_of_lost_writes, warn_of_refusals
from .plan.hidden_paths import HiddenPath, find_hidden_paths, report_hidden_paths
from .plan.planner import Plan, describe_change, plan_merge, plan_unmerge
from .state.boot_service import Service, is_switched_off
from .state.discovery import ImageType, all_images
from .state.inspection import Extension, Skipped, Status, inspect_extensions, skipped
from .state.markers import Merged, merged_names, read_merges
from .state.release import merged_requests
from .state.settings import Choice, choose_settings
from .state.workspace import Workspace, unmerged_view


@dataclass(frozen=True)
class KindResult:
    """What is merged of one kind, and how."""

    extensions: list[str]
    changed_extensions: list[str]
    skipped_extensions: list[Skipped]
    hidden_paths: list[HiddenPath]
    settings: Settings
    setting_origins: Mapping[str, str]


@dataclass(frozen=True)
class MergeResult(KindResult):
    changed: bool
    diff: dict[str, str]
    reloaded: bool = False
    restarted_units: Sequence[str] = ()


def merge(machine: Machine, options: MergeOptions, *, check_mode: bool) -> MergeResult:
    with host_lock(machine.root, options.lock_timeout, check_mode=check_mode):
        restarts = Restarts(machine, reload=options.reload, check_mode=check_mode)
        result = merge_with_lock_held(machine, options, choose(machine, options), restarts, check_mode=check_mode)
        due, reloaded, failures = restarts.due, restarts.reload_manager(), restarts.restart_units()
    for failure in failures.values():
        machine.warn(f"the extensions are in place, but {failure}; the next run tries again")
    restarted = [unit for unit in due if unit not in failures]
    return replace(result, changed=result.changed or bool(restarted), reloaded=reloaded, restarted_units=restarted)


def choose(machine: Machine, options: MergeOptions, *, persist: bool = False) -> Choice:
    kind = options.kind
    try:
        return choose_settings(machine, kind, read_merges(machine.root, kind), options.settings, persist=persist)
    except FleetError as error:
        if persist or options.state is not MergeState.UNMERGED or error.code is not ErrorCode.INVALID_UNIT:
            raise
        # The mounts tell all that an unmerge needs.
        return Choice.default(kind)


def merge_with_lock_held(
    machine: Machine, options: MergeOptions, choice: Choice, restarts: Restarts, *, check_mode: bool
) -> MergeResult:
    """What the service manager has to do afterwards is noted in `restarts`."""
    root, kind = machine.root, options.kind
    merges = read_merges(root, kind)
    is_wanted = options.state is not MergeState.UNMERGED
    has_images = any(image.type is not ImageType.MISSING for image in all_images(root, kind))
    if not merges and not (is_wanted and (has_images or plan_merge(root, kind, choice, [], []).overlays)):
        extensions = inspect_extensions(machine, kind, choice.settings, None) if is_wanted else []
        return _result(Plan(), choice, extensions, [], merges)
    if is_wanted and is_switched_off(root, kind):
        machine.warn(f"{Service.SWITCHED_OFF.obstacle(kind)}, so this merge lasts only until the next boot")

    old_releases = merged_requests(machine, kind, merges)
    with contextlib.ExitStack() as clones:
        with unmerged_view(root, kind, clones, choice.settings.hierarchies) as workspace:
            extensions = _inspect(machine, options, choice, merges, workspace) if is_wanted else []
            plan = plan_merge(root, kind, choice, extensions, merges) if is_wanted else plan_unmerge(merges)
            if extensions or plan.overlays:
                coming = forecast_from(machine, kind, extensions, choice, workspace)
                warn_of_refusals(machine, coming, extensions, plan.overlays)
            hidden = find_hidden_paths(root, kind, plan.overlays, workspace)
            report_hidden_paths(machine, hidden, allowed=options.allow_hiding)
            warn_of_lost_writes(machine, kind, choice, plan.overlays)
            if options.state is MergeState.REFRESHED and merges:
                plan = replace(plan, is_current=False)
            result = _result(plan, choice, extensions, hidden, merges)
            if plan.is_current:
                return result
            ready = None if check_mode else prepare_remount(root, kind, plan, choice, merges, workspace, clones)

        releases = [*old_releases.items(), *((each.image.name, each.release) for each in plan.usable)]
        restarts.note_reload(release for dummy, release in releases)
        restarts.note_units(kind, plan.changed_names, [each for name, each in releases if name in plan.changed_names])
        if ready:
            remount(machine, kind, ready)
    return result


def _inspect(
    machine: Machine, options: MergeOptions, choice: Choice, merges: Sequence[Merged], workspace: Workspace
) -> list[Extension]:
    kind = options.kind
    extensions = inspect_extensions(machine, kind, choice.settings, workspace)
    _keep_what_cannot_be_opened(kind, extensions, merges)
    _report_broken(machine, kind, extensions, fatal=options.fail_on_broken)
    return extensions


def _keep_what_cannot_be_opened(kind: Kind, extensions: Sequence[Extension], merges: Sequence[Merged]) -> None:
    """systemd needs no program for verity, so it may have merged a good image that this run would have to drop."""
    for extension in extensions:
        if extension.error is ErrorCode.MISSING_PROGRAM and extension.image.name in merged_names(merges):
            raise FleetError(
                ErrorCode.MISSING_PROGRAM,
                f"the {kind.name} {extension.image.name} is merged, but could not be merged again: {extension.reason}",
                hint=f"Add the program to the image, or refresh with {kind.program}. Nothing was changed.",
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


def _result(
    plan: Plan, choice: Choice, extensions: Sequence[Extension], hidden: list[HiddenPath], merges: Sequence[Merged]
) -> MergeResult:
    return MergeResult(
        extensions=plan.names,
        changed_extensions=list(plan.changed_names),
        skipped_extensions=skipped(extensions),
        hidden_paths=hidden,
        settings=choice.settings,
        setting_origins=choice.origins,
        changed=not plan.is_current,
        diff=describe_change(plan, merges),
    )
