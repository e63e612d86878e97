"""A host's life. `next_step` is the one function that says what it does next, from its goal and an observation.

No state is stored. So a first run, a rerun and a lost reply are the same: the run looks at the host, and then acts.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import has_version, same_version
from ....module_utils._system.rollout_record import TrialState
from . import steps
from .goal import Errand, Goal, Means
from .observation import Cause, Failure, Observation, is_on_trial, trial_at
from .steps import BootState, Step


@dataclass(frozen=True)
class State(ABC):
    """The first line of a state's docstring, and the states that it `leads_to`, make the drawing in the manual.

    A step that fails for good in a state that `is_forward` turns the host back.
    """

    leads_to: ClassVar[dict[str, str]] = {}
    is_forward: ClassVar[bool] = False

    @abstractmethod
    def step(self, goal: Goal, means: Means, seen: Observation) -> Step | Failure | None:
        """A failure ends the errand where the host stands."""


@dataclass(frozen=True)
class Unseen(State):
    """a reply was lost, or the host has changed"""

    def step(self, goal: Goal, means: Means, seen: Observation) -> Step | Failure:
        look = steps.Look(len(seen.done(steps.Look)))
        return seen.gave_up(look) or look


@dataclass(frozen=True)
class Serving(State):
    """stage, claim, ask for room, drain, apply"""

    version: str
    is_forward = True
    leads_to: ClassVar = {"Armed": "applied", "OnTrial": "no reboot", "Leaving": "failed", "Settled": "refused"}

    def step(self, goal: Goal, means: Means, seen: Observation) -> Step | None:
        is_staged = goal.is_staged and same_version(self.version, goal.path[0])
        route = [] if is_staged else [steps.Stage(self.version)]
        return _first_open(seen, *route, *_way_out(goal, means, is_urgent=False)) or steps.Apply(self.version)


@dataclass(frozen=True)
class Armed(State):
    """reboot, wait"""

    version: str
    is_forward = True
    leads_to: ClassVar = {"OnTrial": "rebooted", "Leaving": "no reboot came"}

    def step(self, goal: Goal, means: Means, seen: Observation) -> Step | None:
        return _first_open(seen, *_steering(means, self.version, BootState.NEXT)) or _rebooting(seen, self.version)


@dataclass(frozen=True)
class OnTrial(State):
    """activate, check, finalise"""

    version: str
    is_forward = True
    leads_to: ClassVar = {
        "Settled": "good",
        "Serving": "a further version, or a retry",
        "Leaving": "failed or fell back",
        "Ended": "good, with no drain",
    }

    def step(self, goal: Goal, means: Means, seen: Observation) -> Step | None:
        waits = means.applies and (means.reboots or not means.is_change) and not versions_ahead(goal, self.version)
        rest = [steps.Activate(self.version, seen.position.boot_id)] if waits else []
        route = (*rest, *checks_of(means, seen, self.version), *_steering(means, self.version, BootState.GOOD))
        return _first_open(seen, *route) or steps.Finalise(self.version)


@dataclass(frozen=True)
class Watched(State):
    """check while in service"""

    version: str | None
    is_forward = True
    leads_to: ClassVar = {"Ended": "healthy", "Leaving": "failed in the soak"}

    def step(self, goal: Goal, means: Means, seen: Observation) -> Step | None:
        route = checks_of(means, seen, self.version)
        # The survey has just run the checks on the host itself.
        return _first_open(seen, *(route[1:] if goal.errand is Errand.EXAMINE else route))


@dataclass(frozen=True)
class Leaving(State):
    """drain if it serves, revert, reboot, wait"""

    version: str
    previous: str | None
    leads_to: ClassVar = {"Returned": "runs the previous version", "Staying": "no reboot came", "Settled": "refused"}

    def step(self, goal: Goal, means: Means, seen: Observation) -> Step | Failure | None:
        fetch = [] if goal.is_staged or goal.errand is not Errand.RETURN else [steps.Stage(self.previous or "")]
        if not self.is_back(means, seen) and not _was_out(seen):
            is_urgent = _is_urgent(means, seen)
            if step := _first_open(seen, *fetch, *_way_out(goal, means, is_urgent=is_urgent)):
                return step
        if self.needs_revert(seen):
            return steps.Revert(self.version, self.previous, seen.position.boot_id)
        if step := _first_open(seen, *_steering(means, self.version, BootState.BAD)):
            return step
        if obstacle := self.obstacle(means, seen):
            return obstacle
        return _rebooting(seen, self.previous)

    def needs_revert(self, seen: Observation) -> bool:
        """Again after a boot in which the record could not be written."""
        is_in_effect = seen.trial and seen.trial.state is TrialState.RETURNING and seen.done(steps.Revert)
        return not is_in_effect and not seen.is_over(steps.Revert(self.version, self.previous, seen.position.boot_id))

    def is_back(self, means: Means, seen: Observation) -> bool:
        running = seen.position.running
        return seen.runs(self.previous) and not (means.reboots and running and running.wrong_boot)

    def obstacle(self, means: Means, seen: Observation) -> Failure | None:
        """What keeps a host that has been through its revert from getting to the previous version."""
        running, boot = seen.position.running, seen.position.boot_id
        if failure := seen.gave_up(steps.Revert(self.version, self.previous, boot)):
            upcoming = running.next_version if running else None
            # Any reboot ends a trial, even of a version that is too broken to run a step.
            ends_trial = upcoming is None and _is_urgent(means, seen) and failure.code is not ErrorCode.NO_FALLBACK
            if not (means.reboots and (ends_trial or (upcoming and same_version(upcoming, self.previous)))):
                return failure
        route = (steps.SteerBoot(self.version, BootState.BAD), steps.Reboot(self.previous, boot))
        if failure := next(filter(None, map(seen.gave_up, (*route, steps.AwaitBoot(self.previous, boot)))), None):
            return failure
        if not means.reboots or _reboots_back(seen) > bool(seen.final_failures(steps.Revert)):
            return Failure(Cause.ERROR, f"it runs {seen.running} and not {self.previous}", ErrorCode.NO_FALLBACK)
        return None


@dataclass(frozen=True)
class Returned(State):
    """check, finalise"""

    previous: str | None
    leads_to: ClassVar = {"Settled": "healthy", "Ended": "no drain, or unhealthy", "Leaving": "its record is behind"}

    def step(self, goal: Goal, means: Means, seen: Observation) -> Step | Failure | None:
        route = checks_of(means, seen, self.previous) if has_switched(means, seen) else []
        failure = next(filter(None, map(seen.gave_up, route)), None)
        return failure or _first_open(seen, *route) or steps.Finalise(self.previous)


@dataclass(frozen=True)
class Staying(State):
    """reinstate"""

    version: str
    leads_to: ClassVar = {"Settled": "as it was"}

    def step(self, goal: Goal, means: Means, seen: Observation) -> Step | None:
        return _first_open(seen, steps.Reinstate(self.version), *_steering(means, self.version, BootState.GOOD))


@dataclass(frozen=True)
class Settled(State):
    """undrain, close"""

    leads_to: ClassVar = {"Ended": "in service"}

    def step(self, goal: Goal, means: Means, seen: Observation) -> Step | Failure | None:
        position = seen.position
        if needs_undrain(goal, means, seen):
            if failure := seen.gave_up(steps.Undrain()):
                return failure
            claim = [] if _holds_claim(means, seen) else [steps.Claim(takes_out=False)]
            if step := _first_open(seen, *claim, steps.Undrain()):
                return step
        leftovers = position.trial or position.is_lost or position.unsaved or seen.did(steps.Undrain())
        return steps.Close() if leftovers or _holds_claim(means, seen) else None


@dataclass(frozen=True)
class Ended(State):
    """the errand is over"""

    def step(self, goal: Goal, means: Means, seen: Observation) -> None:
        return None


STATES = (Serving, Armed, OnTrial, Watched, Leaving, Returned, Staying, Settled, Unseen, Ended)


def next_step(goal: Goal, means: Means, seen: Observation) -> Step | None:
    """None once the errand is over."""
    if goal.errand is Errand.STAGE and not seen.fault:
        return _first_open(seen, steps.Stage(goal.path[0]))
    step = state_of(goal, means, seen).step(goal, means, seen)
    return step if isinstance(step, Step) else None


def state_of(goal: Goal, means: Means, seen: Observation) -> State:
    if seen.fault or seen.is_over(steps.Close()) or (seen.setback and goal.errand is Errand.EXAMINE):
        return Ended()
    if not seen.is_current:
        return Unseen()
    if not seen.position.running:
        return _after_reboot(seen)
    if seen.final_failures(steps.Finalise):
        return Settled()
    if goal.errand in (Errand.EXAMINE, Errand.WATCH) and not seen.setback:
        return Watched(goal.path[-1] if goal.path else seen.running)
    if goal.errand is Errand.UPDATE and not seen.setback:
        return _on_the_way(goal, means, seen)
    return _on_the_way_back(goal, means, seen)


def _after_reboot(seen: Observation) -> State:
    """The check finds out what runs, so a host that has just booted needs no look of its own."""
    last = next((one.step for one in reversed(seen.attempts) if not one.failure), None)
    trial = seen.trial
    if not trial or not isinstance(last, (steps.AwaitBoot, steps.SteerBoot, steps.Reboot)):
        return Unseen()
    if isinstance(last, steps.AwaitBoot) and not same_version(last.toward, trial.version):
        return Returned(trial.previous)
    return Leaving(trial.version, trial.previous) if seen.setback else OnTrial(trial.version)


def _on_the_way(goal: Goal, means: Means, seen: Observation) -> State:
    trial = seen.trial
    if trial and has_version(goal.path, trial.version):
        if is_on_trial(seen.position, reboots=means.reboots):
            return OnTrial(trial.version)
        if means.reboots and trial.state is TrialState.OPEN and trial.run == means.run:
            return Armed(trial.version)
        if trial.state is not TrialState.CONFIRMED or not seen.runs(trial.version):
            return Serving(trial.version)
    remaining = versions_ahead(goal, seen.running)
    return Serving(remaining[0]) if remaining else Settled()


def _on_the_way_back(goal: Goal, means: Means, seen: Observation) -> State:
    trial = seen.trial
    if tries := seen.tries_of(steps.Reinstate):
        staying = Staying(vars(tries[0].step)["version"])
        return staying if staying.step(goal, means, seen) else Settled()
    if trial and trial.state.is_undecided:
        leaving = Leaving(trial.version, trial.previous)
    elif goal.errand is Errand.UPDATE or not goal.path or (trial and trial.state is TrialState.RETURNED):
        return Settled()
    else:
        leaving = Leaving(goal.path[-1], goal.origin)
    if not has_version((leaving.version, leaving.previous), seen.running):
        return Settled()
    if leaving.is_back(means, seen):
        steering = _steering(means, leaving.version, BootState.BAD)
        return leaving if leaving.needs_revert(seen) or _first_open(seen, *steering) else Returned(leaving.previous)
    if _is_urgent(means, seen) or _was_out(seen):
        return leaving
    if seen.final_failures(steps.Claim, steps.AskRoom, steps.Drain):
        return Settled()
    obstacle = None if leaving.needs_revert(seen) else leaving.obstacle(means, seen)
    if not obstacle or obstacle.cause is Cause.SILENCE or seen.setback or _reboots_back(seen):
        return leaving
    # It is as healthy as it was, so it serves on.
    return Staying(leaving.version) if trial and trial.state is TrialState.RETURNING else Settled()


def versions_ahead(goal: Goal, running: str | None) -> tuple[str, ...]:
    reached = [number for number, version in enumerate(goal.path, 1) if same_version(version, running)]
    return goal.path[max(reached, default=0) :]


def checks_of(means: Means, seen: Observation, version: str | None) -> list[Step]:
    boot = seen.position.boot_id
    by_tasks = (steps.TaskCheck(version, boot, number) for number in range(len(means.task_checks)))
    return [steps.Check(version, boot), *by_tasks]


def has_switched(means: Means, seen: Observation) -> bool:
    """Whether the host has run, or tried to boot, anything else than it had before its trial."""
    trials = [trial for trial in (trial_at(seen.first), seen.trial) if trial]
    if not means.reboots:
        return bool(trials or seen.done(steps.Revert))
    return bool(seen.done(steps.AwaitBoot)) or any(trial.boot_id != seen.position.boot_id for trial in trials)


def needs_undrain(goal: Goal, means: Means, seen: Observation) -> bool:
    """A host that was only kept from booting a version has not been out of service."""
    first = seen.first
    was_moved = any((seen.tries_of(steps.Drain), seen.done(steps.Apply), seen.done(steps.AwaitBoot)))
    was_refreshed = not means.reboots and seen.done(steps.Revert)
    return means.undrains and bool(first.drained or first.is_lost or first.trial or was_moved or was_refreshed)


def _reboots_back(seen: Observation) -> int:
    since_revert = itertools.dropwhile(lambda one: not isinstance(one.step, steps.Revert), seen.attempts)
    return sum(isinstance(one.step, steps.AwaitBoot) and not one.failure for one in since_revert)


def _holds_claim(means: Means, seen: Observation) -> bool:
    return seen.position.claim is not None and seen.position.claim.claimant.run == means.run


def _was_out(seen: Observation) -> bool:
    """A trial begins only once its drain has ended."""
    trial = trial_at(seen.first)
    return seen.first.drained and trial is not None and trial.state.is_undecided


def _is_urgent(means: Means, seen: Observation) -> bool:
    """A host on a version with no verdict counts as down for everybody, so nothing may hold up its way back."""
    return is_on_trial(seen.first, reboots=means.reboots) or bool(seen.tries_of(steps.Apply))


def _way_out(goal: Goal, means: Means, *, is_urgent: bool) -> list[Step]:
    """A run first claims its host, then looks afresh at the neighbours, and only then drains."""
    asking: list[Step] = [] if goal.has_room or is_urgent else [steps.AskRoom()]
    draining: list[Step] = [steps.Drain()] if means.drains else []
    return [steps.Claim(takes_out=True), *asking, *draining] if asking or draining else []


def _steering(means: Means, version: str, state: BootState) -> list[Step]:
    return [steps.SteerBoot(version, state)] if means.steers_boot and means.reboots else []


def _rebooting(seen: Observation, toward: str | None) -> Step:
    boot = seen.position.boot_id
    # The operator's tasks may have taken long, and the host may have rebooted by itself meanwhile.
    if seen.position.running and isinstance(seen.attempts[-1].step, steps.SteerBoot):
        return steps.Look(len(seen.done(steps.Look)))
    return _first_open(seen, steps.Reboot(toward, boot)) or steps.AwaitBoot(toward, boot)


def _first_open(seen: Observation, *route: Step) -> Step | None:
    return next((step for step in route if not seen.is_over(step)), None)
