"""Where a host stands, and what would go wrong on its way to a version. Nothing here changes the host."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._errors import FleetError
from .._formats.versions import compare_versions, has_version, newest_version, sort_versions, version_key
from .._system.files.root import Root
from .._system.files.writable import require_writable
from .._system.inhibitors import shutdown_inhibitors
from .._system.machine import Machine
from .._system.os_release import os_release_fields
from .._sysupdate.options import Selection
from .._sysupdate.plan.actions import Acquire, Remove
from .._sysupdate.plan.wanted import Plan, UpdateState
from .._sysupdate.state.instance import State
from .._sysupdate.timers import enabled_timers
from .._values import typed
from .change.plans import VersionPlans, component_selection
from .checks.extensions import Extensions, has_extensions
from .findings import Component, LastTrial, Rehearsal, Releases, Survey
from .installation import read_installation
from .offers import read_briefly, read_offers
from .protocol import Obstacle, Request, Risk
from .steps import Parts, with_os_release


def survey_without_extensions(machine: Machine, params: Mapping[str, Any]) -> Survey | dict[str, bool]:
    """Only a rehearsal needs their code."""
    found = survey(machine, params, Extensions)
    return {"needs_extensions": True} if found.has_extensions and found.rehearsal else found


def survey(machine: Machine, params: Mapping[str, Any], extensions: type[Extensions]) -> Survey:
    parts = Parts(machine, params, extensions)
    machine, request, activation = parts.machine, parts.request, parts.activation
    position, record = parts.steps.look().position, parts.ledger.record
    installed, running, trial = activation.installation.installed, activation.running, record.trial
    states = State.INSTALLED, State.PENDING
    here = [one for one in installed.versions(*states) if installed.has_all(one, *states)]
    offered, releases, components = None, Releases(), {}
    try:
        if request.going_back or (request.version and has_version((*here, running), request.version)):
            releases = read_briefly(machine, parts.selection, running, request.version)
        else:
            offered, releases = read_offers(machine, parts.selection, running, request)
        if not request.going_back:
            components = {name: _component(machine, parts.selection, name, request) for name in request.components}
    except FleetError:
        # A trial can be finished without the repository.
        if not position.trial:
            raise
    whole = installed.whole_versions()
    sound = [one for one in whole if not has_version(releases.revoked, one)]
    side, choices = (-1, sound) if request.going_back else (1, offered or ())
    version = request.version or newest_version(one for one in choices if compare_versions(one, running or "") == side)
    if not position.trial:
        activation.warn_of_surprises()
    rehearsal = None
    if version and not activation.runs(version):
        beside = {name: component.version_beside(version) for name, component in components.items()}
        rehearsal = _rehearse(parts, replace(request, version=version, components=beside), version)
    is_under_test = trial is not None and trial.state.is_undecided and activation.runs(trial.version)
    release = os_release_fields(machine)
    return Survey(
        image=parts.selection.component or release.get("IMAGE_ID") or release.get("ID", "linux"),
        position=with_os_release(position, machine),
        identity=identity(machine.root, position.boot_id),
        installed=activation.installation.versions,
        whole=whole,
        obtainable=sort_versions({version_key(one): one for one in (*(offered or ()), *here)}.values())[::-1],
        offered=offered,
        rejected=record.bad_versions(activation.bad_versions()),
        failed_canaries=record.failed_canaries,
        last_trial=typed(LastTrial, vars(trial)) if trial else None,
        aim=record.aim,
        stop=record.stop,
        components=components,
        rehearsal=rehearsal,
        inhibitors=shutdown_inhibitors(machine.root) if request.heed_inhibitors else (),
        problems=() if request.staging or is_under_test else parts.health.examine(request.health_checks),
        has_extensions=has_extensions(machine.root),
        releases=releases,
        notes=parts.notes,
    )


def _component(machine: Machine, selection: Selection, name: str, request: Request) -> Component:
    own = component_selection(selection, name)
    current = read_installation(machine, own).installed.current_version()
    return Component(current, *read_offers(machine, own, current, replace(request, version=None)))


def identity(root: Root, boot_id: str | None) -> str:
    """Clones share a machine ID, and containers a boot ID, but no two hosts share the boot and the root of it."""
    status = os.stat(root.path)
    return hashlib.sha256(ascii((boot_id, os.uname().nodename, status.st_dev, status.st_ino)).encode()).hexdigest()[:20]


def _rehearse(parts: Parts, request: Request, version: str) -> Rehearsal:
    activation = parts.activation
    try:
        activation.require_possible(version)
        if request.going_back:
            is_complete = activation.installation.installed.has_all(version, State.INSTALLED, State.PENDING)
            rehearsal = Rehearsal(version, lacks_parts=not is_complete)
        else:
            require_writable(parts.ledger.record.path)
            rehearsal = _rehearse_update(parts, request, version)
    except (FleetError, OSError) as error:
        return Rehearsal(version, error=Obstacle.of(error))
    try:
        parts.health.require_runnable(request.health_checks)
        activation.require_safe()
        activation.require_startable(version)
        if request.going_back:
            activation.require_entry(version)
    except (FleetError, OSError) as error:
        return replace(rehearsal, refusal=Obstacle.of(error))
    return rehearsal


def _rehearse_update(parts: Parts, request: Request, version: str) -> Rehearsal:
    activation, change = parts.activation, VersionPlans(parts.machine, parts.selection, request)
    plans = change.rehearse(UpdateState.PRESENT)
    size = sum(one.new.download_size for plan in plans for one in plan.actions if isinstance(one, Acquire))
    guard, found = activation.risks(version, (*change.component_directories(), *request.renewed))
    risks = dict(found)
    if any(map(activation.runs, _removed(plans[0]))):
        cause = f"making room would remove {activation.running}; raise InstancesMax= or set ProtectVersion="
        risks[Risk.NO_FALLBACK] = f"it has no way to fall back: {cause}"
    if timers := enabled_timers(parts.machine.root):
        risks[Risk.TIMER] = (
            f"systemd may update or reboot it behind the rollout's back: {', '.join(timers)} is enabled. "
            "Set sysupdate_mask_timers: true, and run the playbook configure"
        )
    if request.staging:
        plans = change.rehearse(UpdateState.STAGED)
    removed = _removed(plans[0])
    whole = activation.installation.installed.whole_versions()
    removes = [one for one in whole if has_version(removed, one)]
    costs_room = any(map(_removed, plans))
    return Rehearsal(version, size, guard, risks, removes, costs_room, change.builds.to_fetch, change.builds.staged)


def _removed(plan: Plan) -> list[str | None]:
    return [action.instance.version or None for action in plan.actions if isinstance(action, Remove)]
