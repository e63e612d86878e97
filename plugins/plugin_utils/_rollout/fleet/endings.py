"""What the observation of a host means for the run: its condition, and the result once its errand is over."""

from __future__ import annotations

from dataclasses import replace

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import has_version
from ....module_utils._trial.protocol import Position
from ..host import steps
from ..host.goal import Errand, Goal, Means
from ..host.observation import Cause, Failure, Observation, trial_at
from ..host.states import has_switched
from ..host.verdict import Verdict, evidence_of, judge
from ..planning.outcomes import Outcome, Result, joined
from .events import Finished
from .state import Condition

_EXCUSED = (Cause.NO_ROOM, Cause.INHIBITED, Cause.MOVED)
_STEPS_OUT = (steps.Claim, steps.AskRoom, steps.Drain, steps.Revert, steps.SteerBoot, steps.Reboot, steps.AwaitBoot)


def condition_at(position: Position, sickness: str = "") -> Condition:
    running = position.running
    return Condition(
        *((running.version, running.next_version, running.support_end) if running else (None, None, None)),
        sickness=sickness,
        is_drained=position.drained,
        is_unsettled=trial_at(position) is not None,
        has_leftovers=bool(position.trial or position.drained or position.is_lost or position.unsaved),
    )


def condition_of(goal: Goal, seen: Observation) -> Condition:
    """A host is sick by its last checks or, before any, by the survey's."""
    checks = [one for one in seen.tries_of(steps.Check, steps.TaskCheck) if one.is_final]
    failure = checks[-1].failure if checks else None
    sickness = failure.problem if failure and failure.cause is Cause.SICKNESS else ""
    condition = condition_at(seen.position, sickness if checks or not goal.was_sick else "it fails its checks")
    if seen.did(steps.Undrain()):
        condition = replace(condition, is_drained=False)
    return condition if seen.is_current else replace(condition, running=None, next_version=None)


def is_troubled(seen: Observation) -> bool:
    return bool(seen.setback and seen.setback.cause not in _EXCUSED)


def rival_at(position: Position) -> str:
    if position.busy_with:
        return f"an unfinished rollout of {position.busy_with} has it drained; finish that"
    claimant = position.claim.claimant if position.claim else None
    return f"it is in the hands of another run ({claimant.run} on {claimant.controller})" if claimant else ""


def ending_of(name: str, goal: Goal, means: Means, seen: Observation, now: float) -> Finished:
    condition, fault = condition_of(goal, seen), seen.fault
    if fault and fault.cause in (Cause.TAKEN, Cause.OVERTAKEN):
        return _left_to_other_run(name, goal, seen, now)
    if goal.errand in (Errand.EXAMINE, Errand.STAGE):
        return _after_preparation(name, goal, seen, condition, now)

    hindrance = seen.setback if goal.errand is Errand.UPDATE else _hindrance(goal, seen)
    flaws = _flaws(goal, seen)
    reason = joined(_story(goal, means, seen, hindrance), *(flaw.problem for flaw in flaws))
    failures = [one for one in (fault, seen.setback, hindrance, *flaws) if one]
    verdict = None if goal.errand is Errand.REST and not seen.first.trial else judge(evidence_of(goal, means, seen))
    result = Result(Outcome.FAILED, reason, next(filter(None, (one.code for one in failures)), None), verdict)
    if verdict is Verdict.BAD:
        left = [one.step.version for one in seen.attempts if isinstance(one.step, steps.Revert)]
        result = replace(result, banned=left[-1] if left else None)
    elif verdict is Verdict.UNKNOWN and seen.setback and not fault:
        result = result.adding("nothing is held against the version, and a later run tries it again")
    # What could not be cleared away now is not tried again by this run.
    condition = replace(condition, is_lost=bool(fault), has_leftovers=False)
    finished = Finished(name, now, condition, result)
    if fault:
        is_silent = fault.cause is Cause.SILENCE
        return replace(finished, result=replace(result, outcome=Outcome.UNREACHABLE) if is_silent else result)
    if condition.is_drained and not means.undrains:
        result = result.adding("it was drained, and this run has no rollout_undrain_tasks")
        return replace(finished, result=replace(result, error=ErrorCode.INVALID_OPTION))
    if hindrance and hindrance.cause is Cause.NO_ROOM and goal.errand is not Errand.WATCH:
        return replace(finished, result=None, was_refused=True)
    outcome = _outcome(goal, means, seen, hindrance, has_flaws=bool(flaws))
    if outcome is None:
        remark = "an earlier run had left it drained" if seen.first.drained else ""
        kept_from = seen.done(steps.Revert) if goal.errand is Errand.REST else ()
        remark = joined(remark, *(f"it will not boot {step.version}" for step in kept_from))
        return replace(finished, result=None, remark=remark)
    return replace(finished, result=replace(result, outcome=outcome, has_flaw=bool(flaws)))


def _outcome(
    goal: Goal, means: Means, seen: Observation, hindrance: Failure | None, *, has_flaws: bool
) -> Outcome | None:
    """For a host that is in service."""
    if goal.errand is Errand.REST or (goal.errand is Errand.WATCH and not seen.setback):
        return Outcome.FAILED if has_flaws or hindrance else None
    if not hindrance:
        return (
            Outcome.ROLLED_BACK
            if goal.errand is not Errand.UPDATE
            else Outcome.FAILED
            if has_flaws
            else Outcome.UPDATED
        )
    if hindrance.cause in _EXCUSED and goal.errand is not Errand.WATCH:
        is_done = goal.errand is Errand.UPDATE and hindrance.cause is Cause.MOVED and seen.runs(goal.path[-1])
        return Outcome.ALREADY_CURRENT if is_done else Outcome.DEFERRED
    has_returned = goal.errand is Errand.UPDATE and seen.tries_of(steps.Revert) and has_switched(means, seen)
    return Outcome.ROLLED_BACK if has_returned else Outcome.FAILED


def _hindrance(goal: Goal, seen: Observation) -> Failure | None:
    """Why a host that was to go back has not."""
    if not goal.path or seen.runs(goal.origin) or (goal.errand is Errand.WATCH and not seen.setback):
        return None
    moved = Failure(Cause.MOVED, f"something else has moved it to {seen.running} since the survey")
    return next(iter(seen.final_failures(*_STEPS_OUT)), None if seen.fault else moved)


def _story(goal: Goal, means: Means, seen: Observation, hindrance: Failure | None) -> str:
    setback, fault, parts = seen.setback, seen.fault, []
    if setback:
        parts.append(f"after the soak, {setback.problem}" if goal.errand is Errand.WATCH else setback.problem)
    elif goal.recall:
        parts.append("" if hindrance else "taken back because the run was halted")
    elif goal.errand is Errand.RETURN and not goal.ban:
        parts.append(f"an earlier run was taking it back from {goal.path[-1]}")
    if hindrance and hindrance is not setback and hindrance != fault:
        parts.append(f"not taken back: {hindrance.problem}" if setback or goal.recall else hindrance.problem)
    if fault and fault.cause is Cause.SICKNESS:
        parts.append(f"it is unhealthy on {seen.running} and stays drained: {fault.problem}")
    elif fault:
        upcoming = seen.position.running.next_version if seen.position.running and seen.is_current else None
        parts += [fault.problem, f"its next boot is {upcoming}" if upcoming and not seen.runs(upcoming) else ""]
    return joined(*parts)


def _flaws(goal: Goal, seen: Observation) -> list[Failure]:
    """What has gone wrong beside the host's way, which it has gone all the same."""
    flaws, running = [], seen.position.running
    for failure in seen.final_failures(steps.Stage) if goal.errand is Errand.RETURN else ():
        flaws.append(replace(failure, problem=f"a feature could not be fetched for {goal.origin}: {failure.problem}"))
    for failure in seen.final_failures(steps.Finalise, steps.Reinstate):
        upcoming = f", and its next boot is {running.next_version}" if running and running.next_version else ""
        problem = f"it serves on {seen.running}, but its trial could not be ended{upcoming}: {failure.problem}"
        flaws.append(replace(failure, problem=problem))
    for failure in seen.final_failures(steps.Close):
        flaws.append(replace(failure, problem=f"its record could not be closed: {failure.problem}"))
    if seen.position.unsaved and not flaws:
        flaws.append(
            Failure(Cause.ERROR, f"its record could not be written: {seen.position.unsaved}", ErrorCode.IO_ERROR)
        )
    return flaws


def _after_preparation(name: str, goal: Goal, seen: Observation, condition: Condition, now: float) -> Finished:
    failure = seen.fault or next(iter(seen.final_failures(steps.Stage, steps.TaskCheck)), None)
    if goal.errand is Errand.EXAMINE:
        return Finished(name, now, replace(condition, sickness=failure.problem if failure else ""))
    if not failure:
        return Finished(name, now, condition)
    is_silent = failure.cause is Cause.SILENCE
    result = Result(Outcome.UNREACHABLE if is_silent else Outcome.FAILED, failure.problem, failure.code)
    return Finished(name, now, replace(condition, is_lost=is_silent), result)


def _left_to_other_run(name: str, goal: Goal, seen: Observation, now: float) -> Finished:
    position, target = seen.position, goal.path[-1] if goal.errand is Errand.UPDATE else goal.origin
    condition = Condition(seen.running)
    if seen.fault and seen.fault.cause is Cause.TAKEN:
        return Finished(name, now, Condition(), Result(Outcome.DEFERRED, rival_at(position)), rival=rival_at(position))
    if position.trial or position.drained:
        rival = "another run has begun work on it, and has not ended it"
        return Finished(name, now, condition, Result(Outcome.DEFERRED, rival), rival=rival)
    if goal.errand is Errand.UPDATE and (
        bad := next((v for v in goal.path if has_version(position.rejected, v)), None)
    ):
        result = Result(Outcome.ROLLED_BACK, f"another run has taken it back from {bad} meanwhile")
    else:
        outcome = Outcome.ALREADY_CURRENT if seen.runs(target) else Outcome.DEFERRED
        result = Result(outcome, "another run has dealt with it meanwhile")
    return Finished(name, now, condition, None if goal.errand in (Errand.REST, Errand.WATCH) else result)
