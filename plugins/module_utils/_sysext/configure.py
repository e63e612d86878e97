"""Installs, masks and merges extensions in one go: the work of sysext_configure."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.versions import sort_versions
from .._payload.downloader import Downloader
from .._payload.options import DownloadOptions
from .._system.files.lock import host_lock
from .._system.files.root import Root
from .._system.files.writable import require_writable
from .._system.machine import Machine
from .._values import OPTIONAL, typed
from .apply.download import clear_staging, fetch_image
from .apply.files import apply_edit, purge_removed
from .apply.restarts import restart_units, units_to_restart
from .definitions.image_specs import ImageSpec, ImageState, read_image_specs, unit_names
from .definitions.kinds import CONFEXT, KINDS, SYSEXT, Kind
from .definitions.settings import Settings, Writes
from .merge import MergeResult, merge_with_lock_held
from .options import MergeOptions, MergeState
from .plan.boot_service import plan_boot
from .plan.edits import Action, Edit
from .plan.images import plan_image
from .state.fingerprint import file_hash
from .state.inspection import Skipped, Status
from .state.markers import merged_names, read_merges
from .state.settings import choose_settings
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
class KindResult:
    extensions: list[str]
    changed_extensions: list[str]
    skipped_extensions: list[Skipped]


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
    """Asks the action for these entries of `images`, which lie on the controller."""

    uploads_needed: list[int]
    changed: bool = False


@dataclass(frozen=True)
class _Goal:
    """All that is asked for one kind."""

    merge: MergeOptions
    settings: Settings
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
        goals = [_goal(root, merge, options.images) for merge in options.merges]
        edits = _plan_edits(machine, goals, persist=options.persist)
        if check_mode:
            merges = {goal.kind: _foresee_merge(machine, options, goal, edits) for goal in goals}
            return _result(edits, merges, _units(machine, options, merges), downloaded=0)

        uploads = [spec for spec in _to_install(options.images, edits) if spec.source and not spec.source.location]
        if uploads:
            return UploadRequest([options.images.index(spec) for spec in uploads])
        edits, downloaded = _change_files(machine, options.download, goals, edits)
        merges = _merge_all(machine, options, goals, edits)
        with _own_etc(root):
            for goal in goals:
                purge_removed(root, goal.kind)
        units = _units(machine, options, merges)
        wrote_units = any(not edit.name for edit in edits)
        restart_units(machine, units, reload=options.reload and (wrote_units or bool(units)))
        return _result(edits, merges, units, downloaded=downloaded)


def _goal(root: Root, merge: MergeOptions, images: Sequence[ImageSpec]) -> _Goal:
    settings = choose_settings(root, merge.kind, read_merges(root, merge.kind), merge.settings)
    own = tuple(spec for spec in images if spec.kind is merge.kind)
    return _Goal(replace(merge, settings=settings.as_overrides()), settings, own)


def _units(machine: Machine, options: ConfigureOptions, merges: Mapping[Kind, MergeResult]) -> list[str]:
    changed = {kind: result.changed_extensions for kind, result in merges.items()}
    return units_to_restart(machine, options.images, options.restart_units, changed)


@contextlib.contextmanager
def _own_etc(root: Root) -> Iterator[None]:
    """Masks and units belong in the /etc beneath any confext: it may be read-only above, and boot starts without."""
    with contextlib.ExitStack() as stack:
        if read_merges(root, CONFEXT):
            stack.enter_context(unmerged_view(root, CONFEXT, stack))
        yield


def _plan_edits(machine: Machine, goals: Sequence[_Goal], *, persist: bool) -> list[Edit]:
    edits: list[Edit] = []
    with _own_etc(machine.root):
        for goal in goals:
            for spec in goal.images:
                edits += plan_image(machine.root, spec)
            if persist:
                edits += plan_boot(machine, goal.kind, goal.settings, goal.images, on=goal.is_merged)
        for edit in edits:
            require_writable(os.path.dirname(machine.root.resolve(edit.path, follow=False)))
    return edits


def _to_install(specs: Sequence[ImageSpec], edits: Sequence[Edit]) -> list[ImageSpec]:
    return [spec for spec in specs if Edit(Action.INSTALL, spec.kind, spec.name, spec.path) in edits]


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
                for spec in _to_install(goal.images, planned):
                    if spec.source:
                        staged[spec.path] = fetch_image(machine, downloader, spec, spec.source, goal.settings)
        except FleetError as error:
            if error.code == ErrorCode.DOWNLOAD_FAILED:
                # The next run goes on from what has arrived.
                staging.pop_all()
            raise
        # Without extended attributes, only a download shows that a compressed image is installed already.
        edits = [
            replace(edit, content=staged.get(edit.path, edit.content))
            for edit in planned
            if edit.action is not Action.INSTALL or not _same_content(staged[edit.path], root.resolve(edit.path))
        ]
        if edits:
            with _own_etc(root):
                for edit in edits:
                    apply_edit(root, edit)
    return edits, downloader.bytes_downloaded


def _same_content(new: str, old: str) -> bool:
    return os.path.isfile(old) and os.path.getsize(old) == os.path.getsize(new) and file_hash(old) == file_hash(new)


def _merge_all(
    machine: Machine, options: ConfigureOptions, goals: Sequence[_Goal], edits: Sequence[Edit]
) -> dict[Kind, MergeResult]:
    changed_early = []
    confexts = read_merges(machine.root, CONFEXT)
    if confexts and any(edit.path.startswith("/etc/") for edit in edits):
        # A running overlay need not show what was written beneath it, and the sysext merge must see the masks.
        if confexts[0].layout.writes is Writes.EPHEMERAL:
            machine.warn("the confexts were mounted anew to show the changes in /etc, which drops ephemeral writes")
        refresh = MergeOptions(CONFEXT, MergeState.REFRESHED, reload=options.reload)
        changed_early = merge_with_lock_held(machine, refresh, check_mode=False).changed_extensions
    merges = {
        goal.kind: merge_with_lock_held(machine, goal.merge, check_mode=False, persisted=options.persist)
        for goal in goals
    }
    if changed_early and (result := merges.get(CONFEXT)):
        names = sorted({*changed_early, *result.changed_extensions})
        merges[CONFEXT] = replace(result, changed=True, changed_extensions=names)
    for goal in goals:
        present = [spec.name for spec in goal.images if spec.state is ImageState.PRESENT]
        for each in merges[goal.kind].skipped_extensions:
            if each.name in present and each.status is not Status.BROKEN:
                machine.warn(f"the {goal.kind.name} {each.name} is installed but not merged: {each.reason}")
    return merges


def _foresee_merge(machine: Machine, options: ConfigureOptions, goal: _Goal, edits: Sequence[Edit]) -> MergeResult:
    """The edits are not made, so the merge sees the old images and is corrected for them."""
    edited = {edit.name for edit in edits if edit.kind is goal.kind and edit.name and goal.is_merged}
    merge = replace(goal.merge, fail_on_broken=goal.merge.fail_on_broken and not edited)
    result = merge_with_lock_held(machine, merge, check_mode=True, persisted=options.persist)
    coming = {spec.name for spec in goal.images if spec.state is ImageState.PRESENT} & edited
    going = set(merged_names(read_merges(machine.root, goal.kind))) & edited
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
    steps = [Step(edit.action, edit.kind.name, edit.path) for edit in edits]
    for kind, result in merges.items():
        if result.changed:
            steps.append(Step(Action.MERGE if result.extensions else Action.UNMERGE, kind.name, kind.name))
    steps += [Step(Action.RESTART, None, unit) for unit in units]
    diff = {"before": "", "after": "".join(f"{step.action} {step.target}\n" for step in steps)}
    by_kind = {kind: typed(KindResult, vars(result)) for kind, result in merges.items()}
    return ConfigureResult(bool(steps), steps, downloaded, diff, by_kind.get(SYSEXT), by_kind.get(CONFEXT))
