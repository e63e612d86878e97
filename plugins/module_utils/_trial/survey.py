"""Where a host stands, and what would go wrong on its way to a version. Nothing here changes the host."""

from __future__ import annotations

from dataclasses import replace

from .._errors import FleetError, as_fleet_error
from .._formats.versions import compare_versions, has_version, newest_version
from .._system.files.writable import require_writable
from .._system.machine import Machine
from .._system.os_release import os_release_fields
from .._sysupdate.plan.report import Verb
from .._sysupdate.update import UpdateState
from .activation.interface import Activation
from .health import require_runnable
from .installation import update_to
from .options import StepOptions
from .protocol import Obstacle, Phase, Rehearsal, Risk, SurveyResult, TrialState, UnfinishedTrial
from .record import Record, boot_id


def survey(machine: Machine, options: StepOptions, activation: Activation) -> SurveyResult:
    record = activation.read_record()
    activation.read()
    trial = _unfinished_trial(machine, record, activation)
    is_here = has_version((*activation.installation.obtainable, activation.running), options.version)
    if not options.going_back and not (options.version and is_here):
        try:
            activation.read(offline=False)
        except FleetError:
            # A trial can be finished without the repository.
            if not trial:
                raise
    installation, running = activation.installation, activation.running
    whole = installation.installed.whole_versions()
    side, choices = (-1, whole) if options.going_back else (1, installation.obtainable)
    version = options.version or newest_version(one for one in choices if compare_versions(one, running or "") == side)
    if not trial:
        activation.warn_of_surprises()
    release = os_release_fields(machine)
    rehearsal = None
    if version and not activation.runs(version):
        rehearsal = _rehearse(machine, replace(options, version=version), activation, record)
    return SurveyResult(
        image=options.selection.component or release.get("IMAGE_ID") or release.get("ID", "linux"),
        running=running,
        installed=installation.versions,
        whole=whole,
        obtainable=installation.obtainable,
        rejected=sorted({*record.rejected, *activation.bad_versions()}),
        trial=trial,
        rehearsal=rehearsal,
    )


def _unfinished_trial(machine: Machine, record: Record, activation: Activation) -> UnfinishedTrial | None:
    trial = record.trial
    if not trial or trial.state is TrialState.CLOSED:
        return None
    on_it = activation.runs(trial.version)
    if not on_it and not activation.runs(trial.previous):
        # Something else has moved the host on since.
        return None
    has_rebooted = trial.boot_id != boot_id(machine.root)
    if trial.state is TrialState.REJECTED:
        phase = Phase.REJECTED
    elif on_it and (trial.state is not TrialState.ARMING or has_rebooted):
        is_confirmed = trial.state is TrialState.CONFIRMED and not activation.wrong_boot(trial)
        phase = Phase.CONFIRMED if is_confirmed else Phase.RUNNING
    elif trial.state is TrialState.ARMING or (trial.state is TrialState.OPEN and not has_rebooted):
        phase = Phase.ARMED
    else:
        phase = Phase.FELL_BACK
    return UnfinishedTrial(trial.version, trial.previous, phase, trial.guard)


def _rehearse(machine: Machine, options: StepOptions, activation: Activation, record: Record) -> Rehearsal:
    version = options.version
    try:
        require_writable(record.path)
        activation.require_possible(version)
        rehearsal = Rehearsal(version) if options.going_back else _rehearse_update(machine, options, activation)
    except (FleetError, OSError) as error:
        return Rehearsal(version, error=_obstacle(error))
    try:
        require_runnable(machine, options.checks)
        activation.require_safe()
        activation.require_startable(version)
        if options.going_back:
            activation.require_entry(version)
    except (FleetError, OSError) as error:
        rehearsal.refusal = _obstacle(error)
    return rehearsal


def _rehearse_update(machine: Machine, options: StepOptions, activation: Activation) -> Rehearsal:
    version = options.version
    plan = update_to(machine, options, UpdateState.PRESENT, version, check_mode=True)
    guard, unguarded = activation.choose_guard()
    if any(action.action is Verb.REMOVE and activation.runs(action.version) for action in plan.actions):
        no_fallback = f"making room would remove {activation.running}; raise InstancesMax= or set ProtectVersion="
    else:
        no_fallback = activation.against_fallback()
    risks = {}
    if no_fallback:
        risks[Risk.NO_FALLBACK] = f"it has no way to fall back: {no_fallback}"
    if unguarded:
        risks[Risk.NO_GUARD] = f"it cannot come back by itself if {version} has no network: {unguarded}"
    if lost := activation.lost_extensions(version):
        risks[Risk.LOST_EXTENSIONS] = f"on {version} these extensions would stop merging: {'; '.join(lost)}"
    return Rehearsal(version, plan.bytes_to_download, guard, risks)


def _obstacle(caught: FleetError | OSError) -> Obstacle:
    error = as_fleet_error(caught)
    return Obstacle(error.code, str(error))
