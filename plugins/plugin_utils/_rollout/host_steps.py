"""Takes one host along the route that the scheduler has ordered, and turns it back when something goes wrong."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...module_utils._errors import ErrorCode, FleetError
from ...module_utils._formats.versions import same_version
from ...module_utils._trial.protocol import Objection, Phase, Step, TrialResult
from . import preparation
from .planning.plan import first_target, needs_rehearsal
from .remote import Remote, Surroundings
from .routes import DRAIN, UNDRAIN, Action, Hook, Route, RouteStep, activity_of, hook_title, is_part_of_reboot, steps_of
from .run_state import HostState, Outcome, RunTerms, Wait
from .settings.host import HookKind, HostSettings
from .waiting import Waiting

_WAYS_BACK = (Route.RETURN, Route.REJECT)


class _LeftAlone(Exception):
    """The host refused a step, and where it goes from there has been settled."""


class HostSteps:
    def __init__(
        self, host: HostState, settings: HostSettings, terms: RunTerms, remote: Remote, around: Surroundings
    ) -> None:
        self._host, self._settings, self._terms, self._remote, self._around = host, settings, terms, remote, around
        self._waiting = Waiting(host, settings, remote, around)
        self._actions: dict[Action, Callable[[], None]] = {
            Action.REHEARSE: self._rehearse,
            Action.CLAIM: self._claim,
            Action.COMMIT: self._commit,
            Action.REBOOT: lambda: self._not_rebooted(self._waiting.reboot()),
            Action.RECONNECT: lambda: self._not_rebooted(self._waiting.reconnect()),
            Action.VERIFY: self._verify,
            Action.CONFIRM: self._confirm,
            Action.REJECT: self._reject,
            Action.WITHDRAW: self._withdraw,
            Action.CLOSE: self._close,
        }

    def start(self) -> None:
        """Sets out on the host's `order`."""
        host, trial = self._host, self._host.survey.trial
        if host.order is Route.REJECT and trial:
            was_rejected = trial.phase is Phase.REJECTED
            self._blame(f"an earlier run found {host.new_version} bad" if was_rejected else self._fell_back())
        self._take(host.order or Route.UPDATE)
        self._settle()

    def take_step(self) -> None:
        """The next one. If that is a hook, its tasks have run, and have left their `hook_failure`."""
        host = self._host
        step, failure = host.todo[0], host.hook_failure
        host.todo, host.hook_failure = host.todo[1:], None
        with preparation.ending_on_failure(host), contextlib.suppress(_LeftAlone):
            if isinstance(step, Action):
                self._actions[step]()
            elif failure is None:
                self._hook_passed(step)
            else:
                self._hook_failed(step, failure)
        self._settle()

    def _settle(self) -> None:
        host, now = self._host, self._around.now()
        host.wait = None
        if not host.todo:
            host.order = None
        if host.started:
            host.turn_to(activity_of(host.todo[0], host.order) if host.order else None, now)
            host.finished = now

    def _take(self, route: Route) -> None:
        host = self._host
        host.going_back = route in _WAYS_BACK
        steps = steps_of(route, self._settings)
        if host.stones and route in (Route.UPDATE, Route.NEXT_STONE, Route.VERIFY, Route.UNDRAIN):
            steps = [step for step in steps if step != UNDRAIN]
        if route is Route.EXAMINE and not host.checks_matter:
            steps = [step for step in steps if not isinstance(step, Hook)]
        elif steps[0] == DRAIN or (isinstance(steps[0], Hook) and not host.claimed):
            steps.insert(0, Action.CLAIM)
        host.order, host.todo, host.tries = route, tuple(steps), 0

    def _comes_next(self, step: RouteStep, after: int = 0) -> bool:
        return self._host.todo[after : after + 1] == (step,)

    # The operator's tasks

    def _hook_passed(self, hook: Hook) -> None:
        host = self._host
        host.tries = 0
        if hook == UNDRAIN:
            host.drained = False
        if hook.kind in (HookKind.DRAIN, HookKind.UNDRAIN):
            self._around.say(f"{hook.kind}ed", is_detail=True)

    def _hook_failed(self, hook: Hook, failure: str) -> None:
        host, problem = self._host, f"{hook_title(hook, self._settings)} failed: {failure}"
        if host.order is Route.EXAMINE:
            host.sick, host.todo = True, ()
            host.warn(f"it was unhealthy before the run: {problem}")
        elif hook.kind is HookKind.CHECK:
            check = self._settings.task_checks[hook.number]
            if host.tries >= check.retries:
                self._unhealthy(problem)
                return
            self._around.sleep(check.delay)
            host.todo, host.tries = (hook, *host.todo), host.tries + 1
        elif hook == DRAIN:
            self._give_up(problem, ErrorCode.HOOK_FAILED)
        elif Action.RECONNECT in host.todo:
            self._not_rebooted(problem, ErrorCode.HOOK_FAILED)
        else:
            raise FleetError(ErrorCode.HOOK_FAILED, problem)

    # Turning back

    def _give_up(self, problem: str, code: ErrorCode | None, outcome: Outcome = Outcome.FAILED) -> None:
        """Nothing has been switched, so the host goes back into service as it is, if it was fit for that."""
        host, trial = self._host, self._host.survey.trial
        unfinished = None if host.switched else trial
        if unfinished and unfinished.phase is not Phase.ARMED:
            host.end(outcome, problem, code)
            return
        host.explain(problem)
        host.parting, host.error, host.troubled = outcome, code, outcome is Outcome.FAILED
        self._take(Route.WITHDRAW if unfinished else Route.RELEASE)

    def _not_rebooted(self, problem: str, code: ErrorCode = ErrorCode.REBOOT_FAILED) -> None:
        host = self._host
        if not problem:
            if not self._comes_next(Action.RECONNECT):
                self._around.say("back from its reboot", is_detail=True)
        elif host.going_back and (host.troubled or host.in_trial):
            raise FleetError(code, f"{problem}; its next boot is {host.old_version}")
        else:
            host.explain(problem)
            host.parting, host.error, host.troubled = Outcome.FAILED, code, True
            self._take(Route.STAY if host.going_back else Route.WITHDRAW)

    def _unhealthy(self, problem: str) -> None:
        host = self._host
        if host.going_back:
            raise FleetError(ErrorCode.UNHEALTHY, f"it is unhealthy on {host.old_version} and stays drained: {problem}")
        host.error = ErrorCode.UNHEALTHY
        if host.order is Route.SOAK:
            # It is in service, so the scheduler says when there is room to drain it.
            self._blame(f"after the soak, {problem}")
            host.sick, host.route, host.todo = True, Route.RETURN, ()
        else:
            self._blame(problem)
            self._take(Route.REJECT)

    def _blame(self, reason: str) -> None:
        self._host.explain(reason)
        self._host.troubled = self._host.blames_version = True

    def _fell_back(self) -> str:
        host = self._host
        return f"it came up on {host.running_version}: {host.new_version} did not boot, or was not confirmed in time"

    # The role's own steps

    def _rehearse(self) -> None:
        host = self._host
        if needs_rehearsal(host):
            found = preparation.ask_survey(
                self._settings, self._remote, self._terms.mode, first_target(host), examine=False
            )
            host.survey = replace(host.survey, rehearsal=found.rehearsal)

    def _claim(self) -> None:
        drains = self._comes_next(DRAIN)
        notes_drain = drains and HookKind.UNDRAIN in self._settings.hooks
        self._insist(Step.CLAIM, drain=notes_drain, **(self._preconditions() if drains else {}))
        self._host.drained = self._host.drained or notes_drain

    def _commit(self) -> None:
        host = self._host
        self._around.say(f"switching from {host.old_version or 'nothing'} to {host.new_version}")
        options = {"version": host.new_version, "components": preparation.component_versions(host)}
        try:
            result = self._step(Step.COMMIT, self._settings.stage_timeout, **options, **self._preconditions())
        except FleetError as error:
            self._give_up(str(error), error.code)
            return
        host.guard, host.switched = result.guard, True
        host.bytes_downloaded += result.bytes_downloaded
        if result.problems:
            self._unhealthy("; ".join(result.problems))

    def _verify(self) -> None:
        host, settings = self._host, self._settings
        # Where none of the operator's tasks come between, one run of the module does the next steps as well.
        confirm = self._comes_next(Action.CONFIRM)
        close = self._comes_next(Action.CLOSE, after=confirm)
        # The operator's tasks may have to wait for those of other hosts, so the guard must wait too.
        rounds = math.ceil((host.companions + 1) / self._terms.forks) if host.companions and not confirm else 0
        try:
            result = self._insist(
                Step.VERIFY,
                version=self._expected,
                checks=[one for one in settings.checks if not (host.going_back and one.get("extensions"))],
                confirm=confirm,
                guard_extension=rounds * (self._waiting.patience + settings.check_time),
                **(self._closing() if close else {}),
            )
        except FleetError as error:
            if host.going_back or not settings.reboot or host.order is Route.SOAK:
                raise
            # A version too broken to run a module cannot be marked bad from within; any reboot ends its trial.
            self._blame(f"{host.new_version} could not be checked: {error}")
            self._take(Route.REJECT)
            host.todo = (*(step for step in host.todo if is_part_of_reboot(step)), *host.todo)
            return
        if not self._runs_what_it_should():
            return
        if result.problems:
            self._unhealthy("; ".join(result.problems))
        elif close:
            self._finish()
        elif confirm:
            host.todo = host.todo[1:]

    def _confirm(self) -> None:
        close = self._comes_next(Action.CLOSE)
        self._insist(Step.CONFIRM, version=self._host.new_version, **(self._closing() if close else {}))
        if self._runs_what_it_should() and close:
            self._finish()

    def _reject(self) -> None:
        host = self._host
        self._around.say(f"going back from {host.new_version} to {host.old_version or 'nothing'}")
        result = self._insist(
            Step.REJECT,
            version=host.new_version,
            previous=host.old_version,
            canary=host.name if host.canary and host.blames_version else None,
            **(self._preconditions() if host.order is Route.RETURN else {}),
        )
        host.switched = True
        host.log = result.log or (host.reason and f"The host has no log of that boot. What is known: {host.reason}\n")
        if same_version(host.running_version, host.old_version) and not result.wrong_boot:
            host.todo = tuple(step for step in host.todo if not is_part_of_reboot(step))
        if result.problems:
            self._unhealthy("; ".join(result.problems))

    def _withdraw(self) -> None:
        host, staying = self._host, self._host.order is Route.STAY
        if self._insist(Step.WITHDRAW).withdrawn:
            host.switched = True
            host.explain(f"it stays on {host.running_version}, and a later run can try again" if host.troubled else "")
            return
        # It has rebooted after all.
        host.warn(host.reason)
        host.reason, host.error, host.parting, host.troubled = "", None, None, False
        self._take(Route.REJECT if staying else Route.VERIFY)

    def _close(self) -> None:
        self._insist(Step.CLOSE, **self._closing())
        self._finish()

    def _finish(self) -> None:
        host = self._host
        if self._goes_on:
            self._around.say(f"healthy on {host.new_version}", is_detail=True)
            host.old_version, host.new_version, host.stones = host.new_version, host.stones[0], host.stones[1:]
            self._take(Route.NEXT_STONE)
            return
        host.claimed, host.in_trial, host.down = False, False, host.drained
        host.sick = host.sick and host.parting is not None
        if host.drained:
            host.end(
                Outcome.FAILED, "it was drained, and this run has no rollout_undrain_tasks", ErrorCode.INVALID_OPTION
            )
        elif host.parting:
            host.end(host.parting, "an earlier run had left it drained" if host.survey.drained else "")
        elif host.going_back:
            host.end(Outcome.ROLLED_BACK)
        elif same_version(host.new_version, host.pinned_version):
            host.end(Outcome.UPDATED)
        else:
            reason = f"it finished an earlier trial of {host.new_version}; run again for {host.pinned_version}"
            host.end(Outcome.DEFERRED, reason)

    def _runs_what_it_should(self) -> bool:
        host = self._host
        if same_version(host.running_version, self._expected):
            return True
        if host.going_back:
            raise FleetError(ErrorCode.NO_FALLBACK, f"it runs {host.running_version} and not {host.old_version}")
        if host.order is Route.SOAK:
            self._unhealthy(f"it runs {host.running_version}")
        else:
            self._blame(self._fell_back())
            self._take(Route.REJECT)
        return False

    # Talking to the host

    @property
    def _expected(self) -> str | None:
        return self._host.old_version if self._host.going_back else self._host.new_version

    @property
    def _goes_on(self) -> bool:
        return bool(self._host.stones) and not (self._host.going_back or self._host.parting)

    def _closing(self) -> dict[str, Any]:
        return {"close": True, "keep_claim": self._goes_on, "undrained": not self._host.drained}

    def _preconditions(self) -> dict[str, Any]:
        """For a step that starts to take the host away from a version that it is known to run."""
        host = self._host
        if host.troubled or (host.in_trial and host.order is not Route.UPDATE):
            return {}
        return {"expected": host.running_version, "heed_inhibitors": self._settings.heeds_inhibitors}

    def _insist(self, step: Step, **options: Any) -> TrialResult:
        timeout = self._settings.reboot_timeout + self._settings.check_time
        return self._waiting.insist(lambda: self._step(step, timeout, **options))

    def _step(self, step: Step, timeout: int, **options: Any) -> TrialResult:
        host = self._host
        host.wait = host.wait or Wait(f"its {step} step to end", self._around.now() + timeout)
        self._around.publish()
        claim = {"claimant": self._terms.claimant, "stamp": host.survey.stamp}
        result = self._remote.step(step, TrialResult, timeout, **claim, **options)
        host.running_version, host.boot_id, host.support_end = result.running, result.boot_id, result.support_end
        if result.objection:
            self._leave_alone(result.objection, result.problems[0])
            raise _LeftAlone
        host.claimed = True
        return result

    def _leave_alone(self, objection: Objection, reason: str) -> None:
        host = self._host
        is_done = objection is not Objection.INHIBITED and same_version(host.running_version, host.to_version)
        outcome = Outcome.ALREADY_CURRENT if is_done and not host.troubled else Outcome.DEFERRED
        if objection is Objection.CLAIMED:
            preparation.leave_to_other_run(host, reason)
        elif objection in (Objection.REJECTED_BY_OTHER, Objection.FINISHED_BY_OTHER):
            # That run has put it back in service.
            host.down = host.drained = host.claimed = host.in_trial = False
            host.end(
                Outcome.ROLLED_BACK if objection is Objection.REJECTED_BY_OTHER and not is_done else outcome, reason
            )
        elif host.claimed or host.in_trial or host.survey.trial or host.drained:
            self._give_up(reason, None, outcome)
        else:
            host.down = False
            host.end(outcome, reason)
