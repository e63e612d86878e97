"""Takes the steps that `next_step` names, and tells the scheduler of them. It decides nothing, and knows no Ansible."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Union

from ....module_utils._errors import ErrorCode
from ....module_utils._trial.protocol import LOG_TIMEOUT, Action, Reply, Request
from ..fleet.endings import condition_of, ending_of, is_troubled
from ..fleet.events import AsksRoom, Event, Progress, Yield
from ..fleet.state import Activity, RunTerms, Wait
from ..host import steps
from ..host.goal import Errand, Goal
from ..host.observation import Cause, Failure, Observation
from ..host.requests import request_for
from ..host.states import Leaving, Returned, Staying, next_step, state_of
from ..host.steps import BootState, Step
from ..host.transitions import Answer, Answered, Booted, Done, observe
from ..settings.host import HookKind, HostSettings
from ..settings.run import Mode
from .clock import Clock
from .liveness import is_taken
from .remote import Remote, base_request, means_of, reboot_objection, step_timeout

_FIRST_PROBE_TIMEOUT, _LONGEST_PROBE_TIMEOUT = 30, 120
_LONGEST_POLL = 5.0
# A run that has not tried to reach a host for this much longer than it meant to was not watching.
_LONGEST_BREAK = 60


@dataclass(frozen=True)
class Trip:
    """What lasts from one process of a host to the next. `pending` is a step that others take, `since` that time."""

    goal: Goal
    seen: Observation
    pending: Step | None = None
    since: float = 0


@dataclass(frozen=True)
class NeedsTasks:
    host: str
    kind: HookKind


@dataclass(frozen=True)
class Line:
    """For the operator. Details show only with the rollout's own callback."""

    host: str
    text: str
    is_detail: bool = False


@dataclass(frozen=True)
class Download:
    """With no text, it has ended."""

    host: str
    text: str


@dataclass(frozen=True)
class Log:
    host: str
    text: str


Notice = Union[Event, NeedsTasks, Line, Download, Log]


def hook_kind(step: Step | None, settings: HostSettings) -> HookKind | None:
    """Which of the operator's tasks take the step, if any do."""
    if isinstance(step, steps.Reboot):
        return HookKind.REBOOT if HookKind.REBOOT in settings.hooks else None
    kinds = {
        steps.Drain: HookKind.DRAIN,
        steps.Undrain: HookKind.UNDRAIN,
        steps.SteerBoot: HookKind.BOOT,
        steps.TaskCheck: HookKind.CHECK,
    }
    return kinds.get(type(step)) if step else None


class Journey:
    def __init__(
        self,
        name: str,
        trip: Trip,
        settings: HostSettings,
        terms: RunTerms,
        remote: Remote,
        clock: Clock,
        tell: Callable[[Notice], None],
    ) -> None:
        self._name, self._settings, self._terms = name, settings, terms
        self._remote, self._clock, self._tell = remote, clock, tell
        self.trip, self._means, self._base = trip, means_of(settings, terms.claimant.run), base_request(settings)
        self._is_reboot_in_doubt, self._has_log = False, False

    def answer(self, answer: Answer) -> None:
        """To the step that is pending."""
        if step := self.trip.pending:
            if isinstance(answer, Done) and isinstance(step, (steps.Drain, steps.Undrain)):
                self._say(f"{hook_kind(step, self._settings)}ed", is_detail=True)
            self._observe(step, answer)

    def advance(self) -> Notice | None:
        """Takes one step. At the end, or at a step that others must take, it returns what the dispatcher is to hear."""
        goal, seen = self.trip.goal, self.trip.seen
        step = next_step(goal, self._means, seen)
        if not step:
            return self._finish()
        if (failed := [one for one in seen.attempts if one.step == step]) and failed[-1].failure:
            self._pause_before_retry(step, failed[-1].failure)
        self._announce(step)
        kind = hook_kind(step, self._settings)
        if kind or isinstance(step, steps.AskRoom):
            self.trip = replace(self.trip, pending=step, since=self._clock.steady())
            return NeedsTasks(self._name, kind) if kind else AsksRoom(self._name)
        if isinstance(step, steps.Reboot):
            self._observe(step, self._reboot(step))
        elif isinstance(step, steps.AwaitBoot):
            self._observe(step, self._await_boot(step))
        else:
            self._observe(step, self._look(step) if isinstance(step, steps.Look) else self._call(step))
        return None

    def _observe(self, step: Step, answer: Answer) -> None:
        trip = self.trip
        self.trip = replace(trip, seen=observe(trip.goal, self._means, trip.seen, step, answer), pending=None)

    def _finish(self) -> Notice:
        goal, seen = self.trip.goal, self.trip.seen
        ending = ending_of(self._name, goal, self._means, seen, self._clock.steady())
        if ending.result and seen.setback and seen.setback.cause is Cause.NO_BOOT and not self._has_log:
            self._tell(Log(self._name, f"The host has no log of that boot. What is known: {seen.setback.problem}\n"))
        return ending

    # Steps that are one run of a module

    def _call(self, step: Step) -> Answer:
        goal, settings = self.trip.goal, self._settings
        request = request_for(
            step, goal, self._means, self.trip.seen, base=self._base, claimant=self._terms.claimant, name=self._name
        )
        timeout: float = step_timeout(settings)
        if isinstance(step, steps.Stage):
            staging = replace(request, staging=self._terms.mode is Mode.STAGE)
            with self._remote.following_download(lambda text: self._tell(Download(self._name, text))):
                reply = self._remote.step(staging, settings.stage_timeout)
            self._tell(Download(self._name, ""))
            return self._answered(request, reply)
        if isinstance(step, (steps.Apply, steps.Activate)) and request.applies:
            # Units are restarted, and only a version that runs knows what its features have to fetch.
            timeout += settings.guard_deadline
        if isinstance(step, steps.Check):
            timeout += settings.check_time
            if not request.finalise and goal.companions:
                # The operator's tasks may have to wait for those of other hosts, so the guard must wait too.
                rounds = math.ceil((goal.companions + 1) / self._terms.forks)
                request = replace(request, guard_extension=rounds * (self._patience + settings.check_time))
        elif isinstance(step, steps.Revert):
            timeout += 2 * LOG_TIMEOUT
        if not isinstance(step, steps.Look):
            self._publish(step, Wait(f"its {request.action} step to end", self._clock.steady() + timeout))
        return self._answered(request, self._remote.step(request, timeout))

    def _answered(self, request: Request, reply: Reply | Failure) -> Answer:
        if isinstance(reply, Failure):
            return reply
        is_changed = reply.changed and request.action in (Action.STAGE, Action.APPLY, Action.ACTIVATE, Action.REVERT)
        if is_changed or reply.notes:
            self._tell(Yield(self._name, reply.bytes_downloaded, tuple(reply.notes), is_changed))
        if reply.log and not self._has_log and self.trip.goal.errand is not Errand.REST:
            self._has_log = True
            self._tell(Log(self._name, reply.log))
        return Answered(reply, is_taken(reply.position, self._terms.claimant))

    def _look(self, step: steps.Look) -> Answer:
        """A host that has gone silent may be on its way back."""
        deadline = self._clock.steady() + self._patience
        while isinstance(answer := self._call(step), Failure) and answer.cause is Cause.SILENCE:
            if self._clock.steady() >= deadline:
                break
            self._publish(step, Wait("it to answer again", deadline, answer.problem))
            self._remote.after_reboot()
            self._remote.pause(min(_LONGEST_POLL, self._patience / 10))
        return answer

    def _pause_before_retry(self, step: Step, failure: Failure) -> None:
        if isinstance(step, steps.TaskCheck):
            self._remote.pause(self._settings.task_checks[step.number].delay)
        elif failure.cause is Cause.ERROR and failure.code in (ErrorCode.MODULE_FAILED, ErrorCode.LOCKED, None):
            self._remote.pause(min(_LONGEST_POLL, self._patience / 10))

    # Reboots

    def _reboot(self, step: steps.Reboot) -> Answer:
        if objection := reboot_objection(self._settings, is_local=self._remote.is_local):
            return Failure(Cause.ERROR, objection, ErrorCode.INVALID_OPTION)
        timeout = self._settings.reboot_timeout
        self._publish(step, Wait("the reboot command to end", self._clock.steady() + timeout))
        failure = self._remote.reboot(step.boot_id, f"{self._means.run} {step.toward} {step.boot_id}", timeout)
        self.trip = replace(self.trip, since=self._clock.steady())
        # The connection may well go down before the command has answered.
        self._is_reboot_in_doubt = failure is not None and failure.cause is Cause.SILENCE
        return failure if failure and not self._is_reboot_in_doubt else Done()

    def _await_boot(self, step: steps.AwaitBoot) -> Answer:
        patience, timeout, delay = self._patience, _FIRST_PROBE_TIMEOUT, 0.2
        deadline, boot_id = self._clock.steady() + patience, step.boot_id
        was_watched = self._clock.steady() - self.trip.since < max(self._settings.guard_deadline, _LONGEST_BREAK)
        # A tree with no boot ID has no boot of its own to wait for.
        while boot_id is not None and boot_id == step.boot_id:
            began = self._clock.steady()
            found = self._remote.boot_id(min(timeout, patience))
            now = self._clock.steady()
            was_watched = was_watched and now - began < timeout + _LONGEST_BREAK
            if isinstance(found, Failure):
                # A host that is busy booting may need longer for every login than the first limit allows.
                timeout = min(2 * timeout, _LONGEST_PROBE_TIMEOUT) if now - began >= timeout - 1 else timeout
            elif found != step.boot_id:
                boot_id = found
                break
            elif self._is_reboot_in_doubt and isinstance(again := self._reboot(steps.Reboot(**vars(step))), Failure):
                return again
            if now >= deadline:
                return _no_boot(found, patience)
            words = found.problem if isinstance(found, Failure) else "it answers, but has not rebooted yet"
            self._publish(step, Wait("it to come back from its reboot", deadline, words))
            self._remote.pause(delay)
            was_watched = was_watched and self._clock.steady() - now < self._settings.reboot_timeout + _LONGEST_BREAK
            delay = min(delay * 2, _LONGEST_POLL)
        self._remote.after_reboot()
        self._say("back from its reboot", is_detail=True)
        return Booted(boot_id, was_watched)

    @property
    def _patience(self) -> int:
        """How long a silent host is waited for. With a guard, that takes in the guard's own way back."""
        settings, seen = self._settings, self.trip.seen
        # A change may cut off the very step that would have told of its guard.
        has_guard = seen.trial.guard if seen.trial else self._means.is_change and seen.tries_of(steps.Apply)
        is_guarded = has_guard and not seen.done(steps.Revert)
        return settings.reboot_timeout + (settings.guard_deadline + settings.reboot_timeout if is_guarded else 0)

    # Telling

    def _announce(self, step: Step) -> None:
        seen = self.trip.seen
        if isinstance(step, steps.Apply) and not any(one.step == step for one in seen.attempts):
            switching = f"switching from {seen.running or 'nothing'} to {step.version}"
            self._say(f"applying the change {step.version}" if self._means.is_change else switching)
        elif (
            isinstance(step, steps.Revert)
            and not seen.tries_of(steps.Revert)
            and self.trip.goal.errand is not Errand.REST
        ):
            going = f"going back from {step.version} to {step.previous or 'nothing'}"
            self._say(f"taking the change {step.version} back" if self._means.is_change else going)
        elif isinstance(step, steps.Reboot):
            self._say("rebooting", is_detail=True)
        if isinstance(step, (steps.Stage, steps.AwaitBoot, steps.Look, steps.AskRoom)) or hook_kind(
            step, self._settings
        ):
            self._publish(step)

    def _publish(self, step: Step, wait: Wait | None = None) -> None:
        """What the step may change is unknown from now until its answer."""
        goal, seen, means = self.trip.goal, self.trip.seen, self._means
        condition = condition_of(goal, seen)
        switches = (steps.Reboot, steps.AwaitBoot) if means.reboots else (steps.Apply, steps.Revert, steps.Reinstate)
        if isinstance(step, switches):
            condition = replace(condition, running=None, next_version=None)
        if isinstance(step, steps.Apply):
            condition = replace(condition, is_unsettled=True)
        guard = seen.trial.guard if seen.trial else None
        now = self._clock.steady()
        self._tell(Progress(self._name, now, self._activity(step), condition, is_troubled(seen), guard, wait))

    def _activity(self, step: Step) -> Activity:
        trip, means = self.trip, self._means
        if isinstance(step, steps.Stage):
            return Activity.STAGE
        if isinstance(step, (steps.Claim, steps.AskRoom, steps.Drain)) and means.drains:
            return Activity.DRAIN
        if isinstance(state_of(trip.goal, means, trip.seen), (Leaving, Returned, Staying)):
            return Activity.WAY_BACK
        if isinstance(step, steps.Undrain) or (isinstance(step, steps.Close) and trip.seen.did(steps.Undrain())):
            return Activity.DRAIN
        is_arming = isinstance(step, steps.SteerBoot) and step.state is BootState.NEXT
        switching = (steps.Claim, steps.AskRoom, steps.Apply, steps.Reboot, steps.AwaitBoot)
        return Activity.REBOOT if is_arming or isinstance(step, switching) else Activity.CHECK

    def _say(self, text: str, *, is_detail: bool = False) -> None:
        self._tell(Line(self._name, text, is_detail))


def _no_boot(found: str | Failure, patience: int) -> Failure:
    if not isinstance(found, Failure):
        return Failure(Cause.ERROR, f"it had not rebooted after {patience} seconds", ErrorCode.REBOOT_FAILED)
    problem = f"it did not come back within {patience} seconds of its reboot"
    return Failure(Cause.SILENCE, f"{problem}; the last thing that the connection said was: {found.problem}")
