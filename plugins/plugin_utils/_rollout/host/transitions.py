"""What the answer to a step adds to the observation of a host."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Union

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import has_version
from ....module_utils._system.rollout_record import TrialState
from ....module_utils._trial.protocol import Position, Reply
from . import steps
from .goal import Errand, Goal, Means
from .observation import Attempt, Cause, Failure, Observation
from .states import state_of
from .steps import Step

_TRIES = 3
# A host that has just booted may not be ready, and these can be asked for again at no risk.
_RETRIED_AFTER_ERRORS = (steps.Look, steps.Claim, steps.Check, steps.Finalise, steps.Revert, steps.Close)
# These have waited for as long as a host is waited for.
_PATIENT = (steps.Look, steps.AwaitBoot)
_SWITCHING = (steps.Apply, steps.Activate, steps.Reinstate)
_CLOSING = (steps.Check, steps.Finalise, steps.Close)


@dataclass(frozen=True)
class Answered:
    """The host `is_taken` if another run that is alive has claimed it."""

    reply: Reply
    is_taken: bool = False


@dataclass(frozen=True)
class Booted:
    boot_id: str | None
    was_watched: bool


@dataclass(frozen=True)
class Done:
    pass


Answer = Union[Answered, Booted, Done, Failure]


def observe(goal: Goal, means: Means, seen: Observation, step: Step, answer: Answer) -> Observation:
    state = state_of(goal, means, seen)
    failure = answer if isinstance(answer, Failure) else None
    if isinstance(answer, Answered):
        seen = replace(seen, position=_merged(seen.position, answer.reply), is_current=True)
        failure = _failure_in(answer.reply)
    elif isinstance(answer, Booted):
        position = replace(seen.position, boot_id=answer.boot_id, running=None)
        seen = replace(seen, position=position, watched_boot=answer.boot_id if answer.was_watched else None)
    elif failure and (failure.cause is Cause.SILENCE or isinstance(step, _SWITCHING)):
        # A step that has given no reply may have been taken, in whole or in part.
        seen = replace(seen, is_current=False)

    is_final = not failure or _is_final(means, seen, step, failure)
    seen = replace(seen, attempts=(*seen.attempts, Attempt(step, failure, is_final)))
    if isinstance(answer, Answered) and goal.errand is not Errand.STAGE:
        seen = _with_steps_taken(means, seen) if seen.setback or goal.errand is not Errand.WATCH else seen
        seen = _with_surprises(goal, means, seen, is_taken=answer.is_taken)
    if failure and is_final:
        if failure.cause is Cause.SILENCE and isinstance(step, _PATIENT):
            return replace(seen, fault=seen.fault or failure)
        if state.is_forward and not isinstance(step, steps.Finalise):
            seen = replace(seen, setback=seen.setback or failure)
    if goal.errand is Errand.STAGE:
        return seen
    upcoming = state_of(goal, means, seen).step(goal, means, seen)
    return replace(seen, fault=upcoming) if isinstance(upcoming, Failure) else seen


def _merged(known: Position, reply: Reply) -> Position:
    """A step that reads only the record cannot tell what runs, nor find a trial whose record is lost."""
    position = reply.position
    if position.running:
        return position
    is_same = position.boot_id == known.boot_id and not (reply.found_changes and position.last_run != known.last_run)
    trial = known.trial if position.is_lost and not position.trial else position.trial
    return replace(position, running=known.running if is_same else None, trial=trial)


def _failure_in(reply: Reply) -> Failure | None:
    if reply.found_changes:
        return Failure(Cause.CHANGES, "something else keeps changing it")
    if reply.error:
        return Failure(Cause.ERROR, reply.error.problem, reply.error.code)
    if reply.inhibitors:
        return Failure(Cause.INHIBITED, f"its reboot is inhibited by {' and '.join(reply.inhibitors)}")
    return Failure(Cause.SICKNESS, "; ".join(reply.problems), ErrorCode.UNHEALTHY) if reply.problems else None


def _is_final(means: Means, seen: Observation, step: Step, failure: Failure) -> bool:
    tries = 1 + sum(
        one.step == step and bool(one.failure and one.failure.cause is failure.cause) for one in seen.attempts
    )
    if isinstance(step, steps.TaskCheck):
        return tries > means.task_checks[step.number]
    if failure.cause is Cause.SILENCE:
        return isinstance(step, _PATIENT) or tries >= _TRIES
    if failure.cause is Cause.CHANGES:
        return tries > _TRIES
    return failure.cause is not Cause.ERROR or not isinstance(step, _RETRIED_AFTER_ERRORS) or tries >= _TRIES


def _with_steps_taken(means: Means, seen: Observation) -> Observation:
    """A check may go on to finalise and close, and a step may be taken though its reply is lost. The host shows it."""
    position, trial, taken = seen.position, seen.trial, list[Step]()
    # A record that could not be written in an earlier boot is back at where it was, and shows nothing of these steps.
    if (trial and trial.state.is_undecided) or position.stamp == seen.first.stamp:
        return seen
    sent = [one.step for one in seen.attempts]
    is_released = not position.claim and position.last_run == means.run
    check = steps.Check(seen.running, position.boot_id)
    if check in sent and (trial or is_released) and not seen.is_over(check):
        taken.append(check)
    if is_released and not seen.did(steps.Close()) and any(isinstance(one, _CLOSING) for one in sent):
        taken.append(steps.Close())
    return replace(seen, attempts=(*seen.attempts, *map(Attempt, taken)))


def _with_surprises(goal: Goal, means: Means, seen: Observation, *, is_taken: bool) -> Observation:
    """What has happened to the host that this run has not done."""
    position, trial, running = seen.position, seen.trial, seen.position.running
    if is_taken or position.busy_with:
        return replace(seen, fault=Failure(Cause.TAKEN))
    if not running or seen.did(steps.Close()):
        return seen
    if position.last_run not in (means.run, seen.first.last_run) and not seen.first.unsaved:
        return replace(seen, fault=Failure(Cause.OVERTAKEN))
    if seen.setback:
        return seen
    if goal.errand is Errand.WATCH and not seen.runs(goal.path[-1]):
        return replace(seen, setback=Failure(Cause.FELL_BACK, f"it runs {running.version}"))
    if goal.errand is not Errand.UPDATE:
        return seen
    if not trial and not seen.runs(goal.origin):
        problem = f"something else has moved it to {running.version} since the survey"
        return replace(seen, setback=Failure(Cause.MOVED, problem))
    if trial and trial.run == means.run and has_version(goal.path, trial.version) and not seen.runs(trial.version):
        has_rebooted = trial.boot_id != position.boot_id or seen.did(steps.AwaitBoot(trial.version, position.boot_id))
        if has_rebooted and running.did_not_boot and means.applies and _has_gone_silent(seen):
            problem = f"it stopped answering with {trial.version}, and its guard took it back"
            return replace(seen, setback=Failure(Cause.NO_BOOT, problem))
        if trial.state is TrialState.CONFIRMED or (has_rebooted and trial.state is TrialState.OPEN):
            if running.did_not_boot and seen.watched_boot == position.boot_id:
                problem = f"it came up on {running.version}: {trial.version} did not boot, or was not confirmed in time"
                return replace(seen, setback=Failure(Cause.NO_BOOT, problem))
            problem = f"it came up on {running.version}, with no sign that {trial.version} was tried and failed"
            return replace(seen, setback=Failure(Cause.FELL_BACK, problem, ErrorCode.REBOOT_FAILED))
    return seen


def _has_gone_silent(seen: Observation) -> bool:
    """Whether the run has lost the host as it started a change, or before it could check that."""
    tries = seen.tries_of(steps.Apply, steps.Activate, steps.Check)
    return any(one.failure and one.failure.cause is Cause.SILENCE for one in tries)
