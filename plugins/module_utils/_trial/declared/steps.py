"""The steps of a trial that applies what is declared. They are those of any trial, with another change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..._configure.held import Stage, read_held
from ..._configure.options import CONFIGURE_OPTIONS, read_declaration, validated
from ..._configure.run import Declaration
from ..._configure.tried import UploadsNeeded
from ..._errors import FleetError
from ..._formats.versions import has_version
from ..._system.inhibitors import shutdown_inhibitors
from ..._system.machine import Machine
from ..._system.os_release import os_release_fields
from ..._system.rollout_record import DECLARED, GuardKind
from ..._values import typed
from ..findings import Drift, LastTrial, Rehearsal, Status, Survey
from ..protocol import PREVIOUS, Action, Obstacle, Reply, Request
from ..steps import noted, with_os_release
from .activation import is_guarded
from .drift import read_drift
from .parts import DeclaredParts


def take_declared_step(machine: Machine, params: Mapping[str, Any]) -> object:
    request, given = Request.from_params(params["request"]), params.get("declared")
    options = given and validated(CONFIGURE_OPTIONS, given["options"], "what is declared")
    declared = read_declaration(options, request.lock_timeout) if options else None
    if declared and request.action is Action.STATUS:
        return _status(machine, params, declared)
    if declared and request.action is Action.SURVEY:
        of_change = _survey_change(machine, params, declared)
        return of_change if request.is_change else _survey_version(machine, params, declared, of_change)
    try:
        return _step(DeclaredParts(machine, params), declared)
    except UploadsNeeded as needed:
        return {"uploads_needed": needed.indexes}


def _step(parts: DeclaredParts, declared: Declaration | None) -> Reply:
    from .change import DeclaredChange

    request, steps, version = parts.request, parts.steps, None
    if not request.is_change:
        from ..change.versions import VersionChange

        version = VersionChange(parts.machine, parts.selection, request)
    change = DeclaredChange(parts, declared, version)
    if declared and request.action is not Action.STAGE:
        change.require_uploads()
    taken = {
        Action.STAGE: steps.stage,
        Action.APPLY: steps.apply,
        Action.ACTIVATE: steps.activate,
        Action.CHECK: steps.check,
        Action.FINALISE: steps.finalise,
        Action.REVERT: steps.revert,
        Action.REINSTATE: steps.reinstate,
    }
    reply = taken[request.action](change) if request.action in taken else steps.look()
    has_verdict = request.action in (Action.CHECK, Action.FINALISE) and not request.keeps_way_back
    if has_verdict or request.action is Action.RELEASE:
        try:
            change.release()
        except (FleetError, OSError) as error:
            parts.machine.warn(f"what was kept for the way back could not be cleared away: {error}")
    return noted(parts, reply)


def _drift(parts: DeclaredParts, params: Mapping[str, Any], declared: Declaration) -> Drift:
    given = params["declared"]
    return read_drift(parts.machine, declared, given["digest"], given["family"], shows_diff=parts.request.shows_diff)


def _survey_change(machine: Machine, params: Mapping[str, Any], declared: Declaration) -> Survey:
    from ..survey import identity

    held = read_held(machine.root)
    parts = DeclaredParts(machine, params, is_change=True, standing=held and held.version)
    machine, request = parts.machine, parts.request
    position, record, drift = parts.steps.look().position, parts.ledger.record, _drift(parts, params, declared)
    trial, running = position.trial, position.running
    if held and held.is_undecided:
        # The plan is made against a change that is half there, and will be made again once that is taken back.
        own = replace(drift, error=None, reboots=bool(held.boot_files) or drift.reboots)
        drift = replace(own, differences=drift.differences or ["an earlier run has left a change unfinished"])
    elif trial and held and held.subject == DECLARED:
        drift = replace(drift, reboots=drift.reboots or bool(held.boot_files))
    if running and not trial:
        position = replace(position, running=replace(running, version=PREVIOUS if drift.differs else drift.change))
    drift = replace(drift, holds=held is not None and held.stage is Stage.INSTALLED and not held.is_released)
    guard = (GuardKind.ETC if drift.reboots else GuardKind.RUN) if is_guarded(machine, request) else None
    # Nothing is fetched to any other host before the canary has a good verdict.
    rehearsal = Rehearsal(drift.change, drift.bytes, guard, costs_room=True, error=drift.error)
    try:
        parts.health.require_runnable(request.health_checks)
    except FleetError as error:
        rehearsal = replace(rehearsal, refusal=Obstacle.of(error))
    is_alone = params["request"].get("is_change")
    is_under_test = trial is not None and trial.state.is_undecided and parts.alone.runs(trial.version)
    release = os_release_fields(machine)
    return Survey(
        image=release.get("IMAGE_ID") or release.get("ID", "linux"),
        position=with_os_release(replace(position, busy_with=position.busy_with or parts.ledger.other_trial), machine),
        identity=identity(machine.root, position.boot_id),
        rejected=record.rejected,
        failed_canaries=record.failed_canaries,
        last_trial=typed(LastTrial, vars(record.trial)) if record.trial else None,
        stop=record.stop,
        rehearsal=rehearsal if drift.differs else None,
        inhibitors=shutdown_inhibitors(machine.root) if request.heed_inhibitors and drift.reboots else (),
        problems=parts.health.examine(request.health_checks) if (is_alone or trial) and not is_under_test else (),
        notes=parts.notes,
        drift=drift,
        is_change=True,
    )


def _survey_version(machine: Machine, params: Mapping[str, Any], declared: Declaration, of_change: Survey) -> Survey:
    """Which of the two the host's trial is of is for the plan to say."""
    from ..._sysext.definitions.image_specs import ImageState
    from ..._sysext.plan.images import needs_install
    from ..checks.merging import BootedExtensions
    from ..survey import survey

    images = declared.extensions.images if declared.extensions else ()
    renewed = [one.path for one in images if one.state is not ImageState.PRESENT or needs_install(machine.root, one)]
    request = {**params["request"], "renewed": renewed}
    found = survey(machine, {**params, "request": request}, BootedExtensions)
    # A version that failed along with other variables gets another try.
    failed_with = DeclaredParts(machine, params).ledger.read().failed_with
    excused = [version for version, digest in failed_with.items() if digest != params["declared"]["digest"]]
    return replace(
        found,
        rejected=[one for one in found.rejected if not has_version(excused, one)],
        failed_canaries={one: name for one, name in found.failed_canaries.items() if not has_version(excused, one)},
        rehearsal=found.rehearsal and replace(found.rehearsal, costs_room=True),
        notes=list(dict.fromkeys((*found.notes, *of_change.notes))),
        drift=of_change.drift,
        of_change=of_change if of_change.position.trial else replace(of_change, problems=found.problems),
    )


def _status(machine: Machine, params: Mapping[str, Any], declared: Declaration) -> Status:
    from ..status import read_status

    status, parts = read_status(machine, params), DeclaredParts(machine, params)
    drift, held = _drift(parts, params, declared), read_held(machine.root)
    status.drift = None if drift.error else list(drift.differences)
    if drift.error:
        status.problems.append(f"what is declared cannot be compared: {drift.error.problem}")
    if held and held.is_undecided:
        status.problems.append(f"the run {held.run} has a change on trial here")
    return status
