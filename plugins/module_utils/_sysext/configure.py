"""Installs, masks and merges extensions in one go: the work of sysext_configure."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.versions import sort_versions
from .._payload.downloader import Downloader
from .._payload.options import DownloadOptions
from .._system.files.lock import host_lock
from .._system.files.root import Root
from .._system.files.writable import require_writable
from .._system.machine import Machine
from .apply.restarts import restart_units, units_to_restart
from .definitions.image_specs import Wish, read_wishes, unit_names
from .definitions.kinds import CONFEXT, KINDS, Kind
from .merge import merge_with_lock_held
from .plan.edits import Edit, apply_edit, purge_removed
from .plan.images import clear_staging, fetch_image, plan_image
from .state.boot_service import plan_boot
from .state.fingerprint import file_hash
from .state.markers import merged_names, read_merges
from .state.settings import Settings, choose_settings
from .state.workspace import unmerged_view


@dataclasses.dataclass(frozen=True)
class _Goal:
    """All that is asked for one kind."""

    kind: Kind
    state: str
    settings: Settings
    wishes: tuple[Wish, ...]


def configure(machine: Machine, params: Mapping[str, Any], *, check_mode: bool) -> dict[str, Any]:
    root = machine.root
    wishes, common_units = read_wishes(params["images"] or []), unit_names(params["restart_units"])
    with host_lock(root, params["lock_timeout"], check_mode=check_mode):
        goals = _goals(root, params, wishes)
        edits = _plan_edits(machine, goals, persist=params["persist"])
        if check_mode:
            merges = {goal.kind.name: _foresee_merge(machine, params, goal, edits) for goal in goals}
            return _result(edits, merges, units_to_restart(machine, wishes, common_units, merges), downloaded=0)

        uploads = [wish for wish in _to_install(wishes, edits) if wish.source and not wish.source.location]
        if uploads:
            return {"changed": False, "uploads_needed": [wishes.index(wish) for wish in uploads]}
        edits, downloaded = _change_files(machine, params, goals, edits)
        merges = _merge_all(machine, params, goals, edits)
        with _own_etc(root):
            for goal in goals:
                purge_removed(root, goal.kind)
        units = units_to_restart(machine, wishes, common_units, merges)
        wrote_units = any(not edit.name for edit in edits)
        restart_units(machine, units, reload=params["reload"] and (wrote_units or bool(units)))
        return _result(edits, merges, units, downloaded=downloaded)


def _goals(root: Root, params: Mapping[str, Any], wishes: Sequence[Wish]) -> list[_Goal]:
    """A kind is left alone unless an image or a setting names it. An empty list of images names sysext."""
    goals = []
    for kind in KINDS.values():
        given = {key: value for key, value in (params[kind.name] or {}).items() if value is not None}
        own = tuple(wish for wish in wishes if wish.kind is kind)
        if given or own or (kind is not CONFEXT and params["images"] == []):
            settings = choose_settings(root, kind, read_merges(root, kind), given)
            goals.append(_Goal(kind, given.get("state", "merged"), settings, own))
    return goals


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
            for wish in goal.wishes:
                edits += plan_image(machine.root, wish)
            if persist:
                edits += plan_boot(machine, goal.kind, goal.settings, goal.wishes, on=goal.state == "merged")
        for edit in edits:
            require_writable(os.path.dirname(machine.root.resolve(edit.path, follow=False)))
    return edits


def _to_install(wishes: Sequence[Wish], edits: Sequence[Edit]) -> list[Wish]:
    return [wish for wish in wishes if Edit("install", wish.kind, wish.name, wish.path) in edits]


def _change_files(
    machine: Machine, params: Mapping[str, Any], goals: Sequence[_Goal], planned: Sequence[Edit]
) -> tuple[list[Edit], int]:
    """Every download is complete before the first change. Returns the edits made and the bytes downloaded."""
    root, staged = machine.root, {}
    with contextlib.ExitStack() as staging, Downloader(machine, DownloadOptions.from_params(params)) as downloader:
        for goal in goals:
            staging.callback(clear_staging, root, goal.kind)
        try:
            for goal in goals:
                for wish in _to_install(goal.wishes, planned):
                    if wish.source:
                        staged[wish.path] = fetch_image(machine, downloader, wish, wish.source, goal.settings)
        except FleetError as error:
            if error.code == ErrorCode.DOWNLOAD_FAILED:
                # The next run goes on from what has arrived.
                staging.pop_all()
            raise
        # Without extended attributes, only a download shows that a compressed image is installed already.
        edits = [
            dataclasses.replace(edit, content=staged.get(edit.path, edit.content))
            for edit in planned
            if edit.action != "install" or not _same_content(staged[edit.path], root.resolve(edit.path))
        ]
        if edits:
            with _own_etc(root):
                for edit in edits:
                    apply_edit(root, edit)
    return edits, downloader.bytes_downloaded


def _same_content(new: str, old: str) -> bool:
    return os.path.isfile(old) and os.path.getsize(old) == os.path.getsize(new) and file_hash(old) == file_hash(new)


def _merge_all(
    machine: Machine, params: Mapping[str, Any], goals: Sequence[_Goal], edits: Sequence[Edit]
) -> dict[str, dict[str, Any]]:
    changed_early = []
    confexts = read_merges(machine.root, CONFEXT)
    if confexts and any(edit.path.startswith("/etc/") for edit in edits):
        # A running overlay need not show what was written beneath it, and the sysext merge must see the masks.
        if confexts[0].layout.writes == "ephemeral":
            machine.warn("the confexts were mounted anew to show the changes in /etc, which drops ephemeral writes")
        refresh = {"kind": "confext", "state": "refreshed", "reload": params["reload"]}
        changed_early = merge_with_lock_held(machine, refresh, check_mode=False)["changed_extensions"]
    merges = {goal.kind.name: _merge(machine, params, goal, check_mode=False) for goal in goals}
    if changed_early and (result := merges.get("confext")):
        result |= {"changed": True, "changed_extensions": sorted({*changed_early, *result["changed_extensions"]})}
    for goal in goals:
        present = [wish.name for wish in goal.wishes if wish.state == "present"]
        for each in merges[goal.kind.name]["skipped_extensions"]:
            if each["name"] in present and each["status"] != "broken":
                machine.warn(f"the {goal.kind.name} {each['name']} is installed but not merged: {each['reason']}")
    return merges


def _foresee_merge(machine: Machine, params: Mapping[str, Any], goal: _Goal, edits: Sequence[Edit]) -> dict[str, Any]:
    """The edits are not made, so the merge sees the old images and is corrected for them."""
    edited = {edit.name for edit in edits if edit.kind is goal.kind and edit.name and goal.state == "merged"}
    fatal = params["fail_on_broken"] and not edited
    result = _merge(machine, {**params, "fail_on_broken": fatal}, goal, check_mode=True)
    coming = {wish.name for wish in goal.wishes if wish.state == "present"} & edited
    going = set(merged_names(read_merges(machine.root, goal.kind))) & edited
    return {
        "changed": result["changed"] or bool(coming | going),
        "extensions": sort_versions(set(result["extensions"]) - edited | coming),
        "changed_extensions": sorted(set(result["changed_extensions"]) - edited | coming | going),
        "skipped_extensions": [each for each in result["skipped_extensions"] if each["name"] not in edited],
    }


def _merge(machine: Machine, params: Mapping[str, Any], goal: _Goal, *, check_mode: bool) -> dict[str, Any]:
    options = {
        **dataclasses.asdict(goal.settings),
        "image_policy": goal.settings.image_policy or "default",
        "kind": goal.kind.name,
        "state": goal.state,
        "reload": params["reload"],
        "fail_on_broken": params["fail_on_broken"],
    }
    return merge_with_lock_held(machine, options, check_mode=check_mode, persisted=params["persist"])


def _result(
    edits: Sequence[Edit], merges: Mapping[str, Mapping[str, Any]], units: Sequence[str], *, downloaded: int
) -> dict[str, Any]:
    actions: list[tuple[str, str | None, str]] = [(edit.action, edit.kind.name, edit.path) for edit in edits]
    for kind, result in merges.items():
        if result["changed"]:
            actions.append(("merge" if result["extensions"] else "unmerge", kind, kind))
    actions += [("restart", None, unit) for unit in units]
    reported = ("extensions", "changed_extensions", "skipped_extensions")
    return {
        "changed": bool(actions),
        "actions": [dict(zip(("action", "kind", "target"), action)) for action in actions],
        "bytes_downloaded": downloaded,
        **{kind: {key: result[key] for key in reported} for kind, result in merges.items()},
        "diff": {"before": "", "after": "".join(f"{action[0]} {action[2]}\n" for action in actions)},
    }
