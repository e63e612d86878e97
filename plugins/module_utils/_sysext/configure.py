"""Installs, masks and merges extensions in one go: the work of sysext_configure."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.versions import sort_versions
from .._payload.downloader import Downloader
from .._payload.options import DownloadOptions
from .._system.files.lock import host_lock
from .._system.machine import Machine
from .._values import OPTIONAL, typed
from .apply.download import clear_staging, fetch_image, staging_directory
from .apply.files import apply_edits, purge_removed
from .apply.restarts import Restarts
from .definitions.image_specs import ImageSpec, ImageState, read_image_specs, unit_names
from .definitions.kinds import CONFEXT, KINDS, SYSEXT, Kind
from .merge import KindResult, MergeResult, choose, merge_with_lock_held
from .options import MergeOptions, MergeState
from .plan.boot_service import plan_boot
from .plan.edits import Action, Edit
from .plan.hidden_paths import find_hidden_paths, report_hidden_paths
from .plan.images import images_after, plan_image, require_installed
from .plan.planner import plan_merge
from .plan.views import EditPlan, plan_in_both_views
from .state.fingerprint import file_hash
from .state.inspection import Status, inspect_extensions
from .state.markers import merged_names, read_merges
from .state.settings import Choice
from .state.workspace import unmerged_view


@dataclass(frozen=True)
class ConfigureOptions:
    images: tuple[ImageSpec, ...]
    merges: tuple[MergeOptions, ...]
    restart_units: tuple[str, ...]
    download: DownloadOptions
    persist: bool
    reload: bool
    lock_timeout: int

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> ConfigureOptions:
        """A kind is left alone unless an image or a setting names it. An empty list of images names sysext."""
        images, merges = tuple(read_image_specs(params["images"] or [])), []
        for kind in KINDS.values():
            given = {key: value for key, value in (params[kind.name] or {}).items() if value is not None}
            if given or any(spec.kind is kind for spec in images) or (kind is SYSEXT and params["images"] == []):
                merges.append(MergeOptions.from_params({**params, **given, "kind": kind.name}))
        units, download = unit_names(params["restart_units"]), DownloadOptions.from_params(params)
        return typed(cls, params, images=images, merges=tuple(merges), restart_units=units, download=download)


@dataclass(frozen=True)
class Step:
    action: Action
    kind: str | None
    target: str


@dataclass(frozen=True)
class ConfigureResult:
    changed: bool
    actions: list[Step]
    bytes_downloaded: int
    diff: dict[str, str]
    sysext: KindResult | None = field(metadata=OPTIONAL)
    confext: KindResult | None = field(metadata=OPTIONAL)


@dataclass(frozen=True)
class UploadRequest:
    """Asks the action for the entries of `images` that lie on the controller, by their index.

    The indexes are keys, since Ansible masks a value that has a password in it, even a number.
    """

    uploads_needed: dict[str, None]
    changed: bool = False


@dataclass(frozen=True)
class _Goal:
    """All that is asked for one kind."""

    merge: MergeOptions
    choice: Choice
    images: tuple[ImageSpec, ...]

    @property
    def kind(self) -> Kind:
        return self.merge.kind

    @property
    def is_merged(self) -> bool:
        return self.merge.state is MergeState.MERGED


def configure(machine: Machine, options: ConfigureOptions, *, check_mode: bool) -> ConfigureResult | UploadRequest:
    root = machine.root
    with host_lock(root, options.lock_timeout, check_mode=check_mode):
        goals = [_goal(machine, options, merge) for merge in options.merges]
        plan = _plan_edits(machine, goals, persist=options.persist)
        edits = plan.edits
        restarts = Restarts(
            machine, options.images, options.restart_units, reload=options.reload, check_mode=check_mode
        )
        uploads = [spec for spec in _to_install(options.images, edits) if spec.source and not spec.source.location]
        if uploads:
            return UploadRequest({str(options.images.index(spec)): None for spec in uploads})
        if check_mode:
            _rehearse_edits(machine, options.download, goals, edits)
            merges = {goal.kind: _foresee_merge(machine, goal, edits, restarts) for goal in goals}
            return _result(edits, merges, restarts.due, downloaded=0)

        edits, downloaded = _change_files(machine, options.download, goals, edits)
        if any(not edit.name for edit in edits):
            restarts.note_reload()
        merges = _merge_all(machine, options, goals, restarts, remounts_confexts=plan.needs_remount)
        for goal in goals:
            purge_removed(root, goal.kind)
        units = restarts.due
        restarts.reload_manager()
        if failures := restarts.restart_units():
            raise FleetError(
                ErrorCode.SERVICE_FAILED,
                f"the extensions are in place, but {'; '.join(failures.values())}",
                hint="Mend the cause and run again: the restart is tried until it succeeds.",
            )
        return _result(edits, merges, units, downloaded=downloaded)


def _goal(machine: Machine, options: ConfigureOptions, merge: MergeOptions) -> _Goal:
    choice = choose(machine, merge, persist=options.persist)
    return _Goal(merge, choice, tuple(spec for spec in options.images if spec.kind is merge.kind))


def _plan_edits(machine: Machine, goals: Sequence[_Goal], *, persist: bool) -> EditPlan:
    root, boot = machine.root, {}
    for goal in goals:
        for spec in goal.images:
            require_installed(root, spec)
        if persist:
            boot[goal.kind] = plan_boot(machine, goal.kind, goal.choice, goal.images, on=goal.is_merged)

    def plan() -> list[Edit]:
        edits: list[Edit] = []
        for goal in goals:
            edits += [edit for spec in goal.images for edit in plan_image(root, spec)]
            edits += boot[goal.kind].edits(root) if persist else ()
        return edits

    return plan_in_both_views(machine, plan)


def _refuse_hiding(machine: Machine, goals: Sequence[_Goal], edits: Sequence[Edit]) -> None:
    """Asked before any edit is made, since a boot would merge what the edits leave."""
    root = machine.root
    for goal in goals:
        if goal.is_merged and not goal.merge.allow_hiding and any(edit.kind is goal.kind for edit in edits):
            kind, settings = goal.kind, goal.choice.settings
            if not (images := images_after(machine, kind, edits)):
                continue
            with contextlib.ExitStack() as clones, unmerged_view(root, kind, clones, settings.hierarchies) as workspace:
                extensions = inspect_extensions(machine.quiet, kind, settings, workspace, images)
                overlays = plan_merge(root, kind, goal.choice, extensions, []).overlays
                report_hidden_paths(machine.quiet, find_hidden_paths(root, kind, overlays, workspace), allowed=False)


def _to_install(specs: Sequence[ImageSpec], edits: Sequence[Edit]) -> list[ImageSpec]:
    return [spec for spec in specs if Edit(Action.INSTALL, spec.kind, spec.name, spec.path) in edits]


def _rehearse_edits(machine: Machine, download: DownloadOptions, goals: Sequence[_Goal], edits: Sequence[Edit]) -> None:
    """Opens the new images that came from the controller, beside where they were put. No URL is fetched."""
    staged = {}
    with contextlib.ExitStack() as stack:
        for goal in goals:
            for spec in _to_install(goal.images, edits):
                if (source := spec.source) and os.path.isabs(source.location):
                    downloader = stack.enter_context(Downloader(machine, download))
                    directory = stack.enter_context(tempfile.TemporaryDirectory(dir=os.path.dirname(source.location)))
                    staged[spec.path] = fetch_image(machine, downloader, spec, source, goal.choice.settings, directory)
        _refuse_hiding(machine, goals, [_with_image(edit, staged) for edit in edits])


def _with_image(edit: Edit, staged: Mapping[str, str]) -> Edit:
    return replace(edit, content=staged.get(edit.path, "")) if edit.action is Action.INSTALL else edit


def _change_files(
    machine: Machine, download: DownloadOptions, goals: Sequence[_Goal], planned: Sequence[Edit]
) -> tuple[list[Edit], int]:
    """Every download is complete before the first change. Returns the edits made and the bytes downloaded."""
    root, staged = machine.root, {}
    with contextlib.ExitStack() as staging, Downloader(machine, download) as downloader:
        for goal in goals:
            staging.callback(clear_staging, root, goal.kind)
        try:
            for goal in goals:
                settings, directory = goal.choice.settings, staging_directory(root, goal.kind)
                for spec in _to_install(goal.images, planned):
                    if spec.source:
                        staged[spec.path] = fetch_image(machine, downloader, spec, spec.source, settings, directory)
        except FleetError as error:
            if error.code == ErrorCode.DOWNLOAD_FAILED:
                # The next run goes on from what has arrived.
                staging.pop_all()
            raise
        # Without extended attributes, only a download shows that a compressed image is installed already.
        edits = [
            _with_image(edit, staged)
            for edit in planned
            if edit.action is not Action.INSTALL or not _same_content(staged[edit.path], root.resolve(edit.path))
        ]
        _refuse_hiding(machine, goals, edits)
        apply_edits(root, edits)
    return edits, downloader.bytes_downloaded


def _same_content(new: str, old: str) -> bool:
    return os.path.isfile(old) and os.path.getsize(old) == os.path.getsize(new) and file_hash(old) == file_hash(new)


def _merge_all(
    machine: Machine, options: ConfigureOptions, goals: Sequence[_Goal], restarts: Restarts, *, remounts_confexts: bool
) -> dict[Kind, MergeResult]:
    changed_early = []
    if remounts_confexts:
        # A running overlay need not show what was written beneath it, and the sysext merge must see the masks.
        allowed = any(goal.merge.allow_hiding for goal in goals)
        refresh = MergeOptions(CONFEXT, MergeState.REFRESHED, reload=options.reload, allow_hiding=allowed)
        choice = next((goal.choice for goal in goals if goal.kind is CONFEXT), None) or choose(machine, refresh)
        early = merge_with_lock_held(machine, refresh, choice, restarts, check_mode=False)
        changed_early = early.changed_extensions
    # A confext may bring links to sysexts, so those are merged last.
    done = {
        goal.kind: merge_with_lock_held(machine, goal.merge, goal.choice, restarts, check_mode=False)
        for goal in sorted(goals, key=lambda goal: goal.kind is SYSEXT)
    }
    merges = {goal.kind: done[goal.kind] for goal in goals}
    if changed_early and (result := merges.get(CONFEXT)):
        names = sorted({*changed_early, *result.changed_extensions})
        merges[CONFEXT] = replace(result, changed=True, changed_extensions=names)
    for goal in goals:
        present = [spec.name for spec in goal.images if spec.state is ImageState.PRESENT]
        for each in merges[goal.kind].skipped_extensions:
            if each.name in present and each.status is not Status.BROKEN:
                machine.warn(f"the {goal.kind.name} {each.name} is installed but not merged: {each.reason}")
    return merges


def _foresee_merge(machine: Machine, goal: _Goal, edits: Sequence[Edit], restarts: Restarts) -> MergeResult:
    """The edits are not made, so the merge sees the old images and is corrected for them."""
    edited = {edit.name for edit in edits if edit.kind is goal.kind and edit.name and goal.is_merged}
    merge = replace(goal.merge, fail_on_broken=False, allow_hiding=True) if edited else goal.merge
    result = merge_with_lock_held(machine, merge, goal.choice, restarts, check_mode=True)
    coming = {spec.name for spec in goal.images if spec.state is ImageState.PRESENT} & edited
    going = set(merged_names(read_merges(machine.root, goal.kind))) & edited
    restarts.note_units(goal.kind, sorted(coming | going))
    return replace(
        result,
        changed=result.changed or bool(coming | going),
        extensions=sort_versions(set(result.extensions) - edited | coming),
        changed_extensions=sorted(set(result.changed_extensions) - edited | coming | going),
        skipped_extensions=[each for each in result.skipped_extensions if each.name not in edited],
    )


def _result(
    edits: Sequence[Edit], merges: Mapping[Kind, MergeResult], units: Sequence[str], *, downloaded: int
) -> ConfigureResult:
    steps = list(dict.fromkeys(Step(edit.action, edit.kind.name, edit.path) for edit in edits))
    for kind, result in merges.items():
        if result.changed:
            steps.append(Step(Action.MERGE if result.extensions else Action.UNMERGE, kind.name, kind.name))
    steps += [Step(Action.RESTART, None, unit) for unit in units]
    diff = {"before": "", "after": "".join(f"{step.action} {step.target}\n" for step in steps)}
    by_kind = {kind: typed(KindResult, vars(result)) for kind, result in merges.items()}
    return ConfigureResult(bool(steps), steps, downloaded, diff, by_kind.get(SYSEXT), by_kind.get(CONFEXT))
