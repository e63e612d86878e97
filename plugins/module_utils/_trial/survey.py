"""Where a host stands, and what would go wrong on its way to a version. Nothing here changes the host."""

from __future__ import annotations

from dataclasses import replace

from .._errors import FleetError, as_fleet_error
from .._formats.versions import compare_versions, has_version, newest_version
from .._system.files.writable import require_writable
from .._system.inhibitors import shutdown_inhibitors
from .._system.machine import Machine
from .._system.os_release import os_release_fields
from .._system.rollout_record import Record, boot_id, other_records
from .._sysupdate.plan.report import Verb
from .._sysupdate.timers import enabled_timers
from .._sysupdate.update import UpdateState
from . import claims
from .activation.interface import Activation
from .components import Components
from .health import examine, require_runnable
from .installation import update_to
from .options import StepOptions
from .protocol import Component, Obstacle, Phase, Rehearsal, Risk, SurveyResult, TrialState, UnfinishedTrial


def survey(machine: Machine, options: StepOptions, activation: Activation) -> SurveyResult:
    record = activation.read_record()
    activation.read()
    trial = _unfinished_trial(machine, record, activation)
    is_here = has_version((*activation.installation.obtainable, activation.running), options.version)
    components = Components(machine, options)
    offers: dict[str, Component] = {}
    try:
        if not options.going_back:
            if not (options.version and is_here):
                activation.read(offline=False)
            offers = components.survey()
    except FleetError:
        # A trial can be finished without the repository.
        if not trial:
            raise
    installation, running = activation.installation, activation.running
    whole = installation.installed.whole_versions()
    side, choices = (-1, whole) if options.going_back else (1, installation.offered or ())
    version = options.version or newest_version(one for one in choices if compare_versions(one, running or "") == side)
    if not trial:
        activation.warn_of_surprises()
    release = os_release_fields(machine)
    rehearsal = None
    if version and not activation.runs(version):
        beside = {name: offer.version_beside(version) for name, offer in offers.items()}
        rehearsal = _rehearse(machine, replace(options, version=version, components=beside), activation, record)
    is_under_test = trial is not None and trial.phase not in (Phase.ARMED, Phase.REJECTED)
    others = other_records(machine.root, record)
    busy = [other.subject for other in others if other.drained and other.trial and other.trial.is_open]
    return SurveyResult(
        image=options.selection.component or release.get("IMAGE_ID") or release.get("ID", "linux"),
        running=running,
        installed=installation.versions,
        whole=whole,
        obtainable=installation.obtainable,
        offered=installation.offered,
        rejected=record.bad_versions(activation.bad_versions()),
        failed_canaries=record.failed_canaries,
        components=offers,
        trial=trial,
        rehearsal=rehearsal,
        stamp=claims.stamp(record, others),
        claim=claims.newest_claim(machine, (record, *others)),
        drained=any(one.drained for one in (record, *others)),
        unfinished_elsewhere=next(iter(busy), None),
        inhibitors=shutdown_inhibitors(machine.root) if options.heed_inhibitors else (),
        problems=examine(machine, options.checks) if options.examine and not is_under_test else (),
        support_end=release.get("SUPPORT_END"),
    )


def _unfinished_trial(machine: Machine, record: Record, activation: Activation) -> UnfinishedTrial | None:
    trial = record.trial
    if not trial or not trial.is_open:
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
    return UnfinishedTrial(trial.version, trial.previous, phase, trial.guard, has_rebooted)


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
    components = Components(machine, options)
    size = sum(one.bytes_to_download for one in (plan, *components.rehearse()))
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
    if lost := activation.lost_extensions(version, components.directories()):
        risks[Risk.LOST_EXTENSIONS] = f"on {version} these extensions would stop merging: {'; '.join(lost)}"
    if timers := enabled_timers(machine.root):
        risks[Risk.TIMER] = (
            f"systemd may update or reboot it behind the rollout's back: {', '.join(timers)} is enabled. "
            "Set sysupdate_mask_timers: true, and run the playbook configure"
        )
    if sealed := activation.against_unsealing():
        risks[Risk.SEALED_DISK] = sealed
    if options.staging:
        plan = update_to(machine, options, UpdateState.STAGED, version, check_mode=True)
    removed = {action.version for action in plan.actions if action.action is Verb.REMOVE}
    whole = activation.installation.installed.whole_versions()
    return Rehearsal(version, size, guard, risks, [one for one in whole if has_version(removed, one)])


def _obstacle(caught: FleetError | OSError) -> Obstacle:
    error = as_fleet_error(caught)
    return Obstacle(error.code, str(error))
