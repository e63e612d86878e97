"""What rollout_host does: one step on one host."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Union

from .._formats.versions import has_version
from .._system.files.lock import host_lock
from .._system.machine import Machine
from .._system.os_release import os_release_fields
from .._system.rollout_record import boot_id
from .._sysupdate.update import UpdateState
from . import claims
from .activation.choice import choose_activation
from .activation.interface import Activation
from .components import Components
from .installation import update_to
from .options import StepOptions
from .protocol import StageResult, StatusResult, Step, SurveyResult, TrialResult
from .survey import survey
from .trial import TrialSteps

_Result = Union[SurveyResult, StatusResult, StageResult, TrialResult]
_TRIAL_STEPS: dict[Step, Callable[[TrialSteps], TrialResult]] = {
    Step.CLAIM: TrialSteps.claim,
    Step.COMMIT: TrialSteps.commit,
    Step.VERIFY: TrialSteps.verify,
    Step.CONFIRM: TrialSteps.confirm,
    Step.REJECT: TrialSteps.reject,
    Step.WITHDRAW: TrialSteps.withdraw,
    Step.CLOSE: TrialSteps.close,
}


def take_step(machine: Machine, options: StepOptions) -> _Result:
    notes: list[str] = []
    machine = replace(machine, warn=notes.append)
    activation = choose_activation(machine, options)
    result: _Result
    if options.step is Step.SURVEY:
        result = survey(machine, options, activation)
    elif options.step is Step.STATUS:
        # A host compiles all that it imports, and no other step needs this.
        from .status import read_status

        result = read_status(machine, options, activation)
    elif options.step is Step.STAGE:
        result = _stage(machine, options, activation)
    elif options.step is Step.NOTE_CANARY:
        result = _note_canary(machine, options, activation)
    else:
        result = _trial_step(machine, options, activation)
    return replace(result, notes=list(dict.fromkeys(notes)))


def _stage(machine: Machine, options: StepOptions, activation: Activation) -> StageResult:
    staged = [update_to(machine, options, UpdateState.STAGED, options.version), *Components(machine, options).stage()]
    activation.read()
    activation.require_startable(options.version)
    return StageResult(any(one.changed for one in staged), sum(one.bytes_downloaded for one in staged))


def _note_canary(machine: Machine, options: StepOptions, activation: Activation) -> StageResult:
    """The canary may be dead, or left out of the next run, so the hosts that were spared remember it too."""
    with host_lock(machine.root, options.lock_timeout):
        record = activation.read_record()
        is_news = not has_version(record.failed_canaries, options.version)
        if is_news:
            record.failed_canaries[options.version] = options.canary or ""
            record.save()
    return StageResult(is_news, 0)


def _trial_step(machine: Machine, options: StepOptions, activation: Activation) -> TrialResult:
    activation.read()
    try:
        record = claims.take_claim(machine, options, activation)
    except claims.LeftAlone as reason:
        running, boot = activation.running, boot_id(machine.root)
        result = TrialResult(running, boot, [str(reason)], objection=reason.objection, changed=False)
    else:
        result = _TRIAL_STEPS[options.step](TrialSteps(machine, options, activation, record))
    return replace(result, support_end=os_release_fields(machine.quiet).get("SUPPORT_END"))
