"""The merges of one run: each is read and judged against the planned files, and later mounted."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from .._errors import ErrorCode, FleetError
from .._system.files.edits import Journal
from .._system.files.planned import Content, PlannedRoot
from .._system.files.root import Root, is_below, list_directory
from .._system.machine import Machine
from .._system.mounts.merges import Writes
from .._system.units import UNIT_DIRECTORIES
from .apply.remount import Remount, prepare_remount, remount
from .apply.restarts import Restarts
from .boot_losses import forecast_from, warn_of_lost_writes, warn_of_refusals
from .brought import Brought, read_brought
from .definitions.kinds import CONFEXT, SYSEXT, Kind
from .definitions.settings import Settings
from .options import MergeOptions, MergeState
from .plan import refusals
from .plan.goal import Goal
from .plan.hidden_paths import HiddenPath, find_hidden_paths, report_hidden_paths
from .plan.planner import Plan, describe_change, plan_merge, plan_unmerge
from .state.boot_service import Service, is_switched_off
from .state.discovery import ImageType, all_images
from .state.inspection import Extension, Skipped, Status, inspect_extensions, open_extension, skipped
from .state.markers import Merged, read_merges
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
class MergePlan:
    """`releases` has the release data of the old and the new merge, each with its extension's name.

    `units` are the unit files that the new merge brings, or None if an image is not at hand.
    `locked` are the hierarchies that it makes read-only, and that no merge did before.
    """

    goal: Goal
    result: KindResult
    changed: bool
    diff: dict[str, str]
    releases: Sequence[tuple[str, Mapping[str, str]]] = ()
    units: frozenset[str] | None = frozenset()
    brought: Brought = field(default_factory=Brought)
    ready: Remount | None = None
    locked: Sequence[str] = ()

    @property
    def needs_mounting(self) -> bool:
        return self.changed or self.goal.must_remount


def choose(machine: Machine, options: MergeOptions, *, persist: bool = False) -> Choice:
    kind = options.kind
    try:
        return choose_settings(machine, kind, read_merges(machine.root, kind), options.settings, persist=persist)
    except FleetError as error:
        if persist or options.state is not MergeState.UNMERGED or error.code is not ErrorCode.INVALID_UNIT:
            raise
        # The mounts tell all that an unmerge needs.
        return Choice.default(kind)


def plan_merges(
    machine: Machine, planned: Root, goals: Sequence[Goal], clones: contextlib.ExitStack, journal: Journal | None
) -> list[MergePlan]:
    """In the order of mounting, in which the last of a kind is the one that counts. `planned` has the run's edits.

    Where nothing else is to change, a `journal` lets the overlays be built while the images are open anyway.
    """
    if len(goals) < 2:
        return [_read(machine, planned, goal, Brought(), clones, journal) for goal in goals]
    sysext, confext = sorted(goals, key=lambda goal: goal.kind is CONFEXT)
    warnings: list[str] = []
    try:
        early = _read(replace(machine, warn=warnings.append), planned, confext, Brought(), clones, None)
    except FleetError:
        # A sysext may bring what the confexts lack. If none does, they fail in the same way below.
        early = None
    middle = _read(machine, planned, sysext, early.brought if early else Brought(), clones, None)
    if early and not middle.brought:
        for warning in warnings:
            machine.warn(warning)
        return [early, middle]
    first = [early] if early and (early.brought or confext.must_remount) else []
    return [*first, middle, _read(machine, planned, confext, middle.brought, clones, None)]


def note_restarts(plans: Sequence[MergePlan], restarts: Restarts) -> None:
    for plan in final_plans(plans).values():
        if plan.changed:
            names = plan.result.changed_extensions
            restarts.note_reload(release for dummy, release in plan.releases)
            restarts.note_units(plan.goal.kind, names, [release for name, release in plan.releases if name in names])


def final_plans(plans: Sequence[MergePlan]) -> dict[Kind, MergePlan]:
    last = {plan.goal.kind: plan for plan in plans}
    return {kind: last[kind] for kind in (SYSEXT, CONFEXT) if kind in last}


def mount_merges(
    machine: Machine,
    plans: Sequence[MergePlan],
    clones: contextlib.ExitStack,
    journal: Journal,
    unmade: Mapping[str, Content] | None = None,
) -> None:
    """Once the edits are made, but for the `unmade`. The images are opened again, as their paths may have changed."""
    root, mounted = PlannedRoot(machine.root, unmade or {}), set[Kind]()
    for plan in plans:
        kind = plan.goal.kind
        if plan.needs_mounting or kind in mounted:
            judged = replace(plan.goal, new={}, asked=(), declared=(), service=None, must_remount=kind not in mounted)
            if ready := plan.ready or _read(machine.quiet, root, judged, Brought(), clones, journal).ready:
                remount(machine, kind, ready, journal)
            mounted.add(kind)


def _read(
    machine: Machine, planned: Root, goal: Goal, brought: Brought, clones: contextlib.ExitStack, journal: Journal | None
) -> MergePlan:
    root, kind, choice = machine.root, goal.kind, goal.choice
    merges = read_merges(root, kind)
    has_images = brought or any(image.type is not ImageType.MISSING for image in all_images(planned, kind))
    is_wanted = goal.is_merged and (has_images or plan_merge(root, kind, choice, [], []).overlays)
    if not (merges or is_wanted or goal.new or (goal.is_merged and goal.declared)):
        found = (
            inspect_extensions(replace(machine, root=planned), kind, choice.settings, None) if goal.is_merged else []
        )
        return _planned(goal, Plan(), found, [], merges)
    if goal.is_merged and is_switched_off(root, kind):
        machine.warn(f"{Service.SWITCHED_OFF.obstacle(kind)}, so this merge lasts only until the next boot")

    old_releases = merged_requests(machine, kind, merges)
    with unmerged_view(root, kind, clones, choice.settings.hierarchies) as workspace:
        # The run's own edits are made later than anything that an extension brings.
        edits = {**brought.as_edits(workspace), **(planned.edits if isinstance(planned, PlannedRoot) else {})}
        extensions, plan, hidden = _judge(replace(machine, root=PlannedRoot(root, edits)), goal, merges, workspace)
        if goal.options.state is MergeState.REFRESHED and merges:
            plan = replace(plan, is_current=False)
        result = replace(_planned(goal, plan, extensions, hidden, merges), units=_units(root, plan))
        if not result.needs_mounting:
            return result
        return replace(
            result,
            releases=[*old_releases.items(), *((each.image.name, each.release) for each in plan.usable)],
            brought=_brought(root, kind, plan, workspace, clones),
            ready=prepare_remount(root, kind, plan, choice, merges, workspace, clones, journal) if journal else None,
        )


def _judge(
    future: Machine, goal: Goal, merges: Sequence[Merged], workspace: Workspace
) -> tuple[list[Extension], Plan, list[HiddenPath]]:
    """`future` has the root that the next boot finds."""
    root, kind, choice = future.root, goal.kind, goal.choice
    found = inspect_extensions(future, kind, choice.settings, workspace, goal.withheld) if goal.is_merged else []
    extensions = [one for one in found if goal.only is None or one.image.name in goal.only]
    images = list(all_images(PlannedRoot(root, goal.withheld), kind))
    opened = {one.image: one for one in extensions if one.status is not Status.WAITING}
    new = [image for image in dict.fromkeys([*images, *all_images(root, kind)]) if image.path in goal.new]
    refusals.refuse_broken_new(
        goal,
        [opened.get(image) or open_extension(future.quiet, kind, image, choice.settings, workspace) for image in new],
    )
    if not goal.is_merged:
        return [], plan_unmerge(merges), []

    refusals.refuse_unopenable(kind, extensions, merges)
    refusals.refuse_unmet(goal, images, extensions)
    broken = refusals.broken_problems(goal, extensions)
    plan = plan_merge(root, kind, choice, extensions, merges)
    coming = forecast_from(future, kind, extensions, choice, workspace) if extensions or plan.overlays else None
    if coming:
        refusals.refuse_boot_losses(goal, coming, plan)
    for problem in broken:
        future.warn(f"{problem}. It is skipped; at boot, systemd may merge nothing at all because of it")
    if coming:
        warn_of_refusals(future, coming, extensions, plan.overlays)
    hidden = find_hidden_paths(root, kind, plan.overlays, workspace)
    report_hidden_paths(future, hidden, allowed=goal.options.allow_hiding)
    warn_of_lost_writes(future, kind, choice, plan.overlays)
    return extensions, plan, hidden


def _planned(
    goal: Goal, plan: Plan, extensions: Sequence[Extension], hidden: list[HiddenPath], merges: Sequence[Merged]
) -> MergePlan:
    choice = goal.choice
    result = KindResult(
        plan.names, list(plan.changed_names), skipped(extensions), hidden, choice.settings, choice.origins
    )
    before = [merged.path for merged in merges if merged.layout.writes is Writes.REFUSED]
    locked = [one.hierarchy for one in plan.overlays if one.layout.writes is Writes.REFUSED and one.path not in before]
    return MergePlan(goal, result, not plan.is_current, describe_change(plan, merges), locked=locked)


def _units(root: Root, plan: Plan) -> frozenset[str] | None:
    if any(not extension.image.source for extension in plan.usable):
        return None
    directories = set(map(root.resolve, UNIT_DIRECTORIES))
    return frozenset(
        name
        for overlay in plan.overlays
        for directory in directories
        if is_below(directory, overlay.path)
        for layer in overlay.layers.values()
        for name in list_directory(os.path.join(layer, os.path.relpath(directory, overlay.path)))
    )


def _brought(root: Root, kind: Kind, plan: Plan, workspace: Workspace, clones: contextlib.ExitStack) -> Brought:
    layers = {
        overlay.path: {**({"": overlay.write_directory} if overlay.shows_write_directory else {}), **overlay.layers}
        for overlay in plan.overlays
    }
    return read_brought(root, CONFEXT if kind is SYSEXT else SYSEXT, layers, plan.changed_names, workspace, clones)
