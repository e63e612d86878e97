"""What rollout_host does: one step on one host."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .._system.machine import Machine
from .._sysupdate.update import UpdateState
from .activation.choice import choose_activation
from .activation.interface import Activation
from .installation import update_to
from .options import StepOptions
from .protocol import StageResult, Step, SurveyResult, TrialResult
from .survey import survey
from .trial import TrialSteps

_TRIAL_STEPS: dict[Step, Callable[[TrialSteps], TrialResult]] = {
    Step.COMMIT: TrialSteps.commit,
    Step.VERIFY: TrialSteps.verify,
    Step.CONFIRM: TrialSteps.confirm,
    Step.REJECT: TrialSteps.reject,
    Step.CLOSE: TrialSteps.close,
}


def take_step(machine: Machine, options: StepOptions) -> SurveyResult | StageResult | TrialResult:
    notes: list[str] = []
    machine = replace(machine, warn=notes.append)
    activation = choose_activation(machine, options)
    result: SurveyResult | StageResult | TrialResult
    if options.step is Step.SURVEY:
        result = survey(machine, options, activation)
    elif options.step is Step.STAGE:
        result = _stage(machine, options, activation)
    else:
        result = _TRIAL_STEPS[options.step](TrialSteps(machine, options, activation))
    return replace(result, notes=list(dict.fromkeys(notes)))


def _stage(machine: Machine, options: StepOptions, activation: Activation) -> StageResult:
    staged = update_to(machine, options, UpdateState.STAGED, options.version)
    activation.read()
    activation.require_startable(options.version)
    return StageResult(staged.changed, staged.bytes_downloaded)
