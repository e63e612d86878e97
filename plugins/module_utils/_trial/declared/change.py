"""What is declared of a host, as the change of a trial: alone, or along with a version."""

from __future__ import annotations

from ..._configure import tried
from ..._configure.held import Held, Stage, read_held
from ..._configure.results import Outcome
from ..._configure.run import Declaration
from ..._errors import ErrorCode, FleetError
from ..._system.rollout_record import DECLARED, GuardKind, Trial, read_boot_id
from ..._system.services import has_manager
from ..activation import guard
from ..change.interface import Change, Fetched, HeldChange
from ..protocol import PREVIOUS, Action
from .activation import is_guarded
from .drift import name_of
from .parts import DeclaredParts


class DeclaredChange(HeldChange):
    """Only the steps on the way forward have what is `declared`. The others need no more than the host's journal."""

    def __init__(self, parts: DeclaredParts, declared: Declaration | None, version: Change | None) -> None:
        self._parts, self._declared, self._version = parts, declared, version
        self._machine, self._request, self._root = parts.machine, parts.request, parts.machine.root
        self._subject = parts.selection.component or "" if version else DECLARED

    def stage(self) -> Fetched:
        self._parts.ledger.read()
        held = read_held(self._root)
        # What an earlier run has left on trial is taken back first, and only once the host is drained.
        if not self._declared or (held and self._is_on_trial(held)):
            return self._version.stage() if self._version else Fetched()
        run = self._run(self._declared, self._fresh(held))
        tried.require_uploads(self._machine, self._declared, trusts_staged=True)
        fetched = self._version.stage() if self._version else Fetched()
        run.fetch(self._coming)
        size = run.bytes_downloaded
        return Fetched(fetched.changed or bool(size), fetched.bytes_downloaded + size)

    def plan(self, trial: Trial) -> None:
        if self._version:
            self._version.plan(trial)
        else:
            trial.previous = PREVIOUS

    def apply(self, trial: Trial) -> Fetched:
        held, request = read_held(self._root), self._request
        if held and self._is_on_trial(held):
            if problems := tried.take_back(self._machine, held, request.lock_timeout):
                raise FleetError(ErrorCode.IO_ERROR, f"an earlier change cannot be taken back: {'; '.join(problems)}")
            held = None
        fetched = self._version.apply(trial) if self._version else Fetched()
        if not self._declared:
            return fetched
        run = self._run(self._declared, self._fresh(held))
        if request.reboots or self._version:
            guard.remove_logs(self._root, self._parts.ledger.record)
            run.arm(self._coming)
        else:
            self._start(run, trial)
        return Fetched(True, fetched.bytes_downloaded + run.bytes_downloaded)

    def activate(self, trial: Trial) -> Fetched:
        held = self._own(trial)
        if not (self._declared and held and held.stage is Stage.ARMED):
            return Fetched()
        run = self._run(self._declared, held)
        self._start(run, trial)
        return Fetched(True, run.bytes_downloaded)

    def before_checks(self, trial: Trial) -> None:
        machine, request = self._machine, self._request
        if (held := self._own(trial)) and held.is_undecided:
            if held.stage is Stage.ARMED or (held.stage is Stage.TRIED and held.boot_id != read_boot_id(self._root)):
                problem = "what is declared is not in effect, as its trial was broken off"
                raise FleetError(ErrorCode.INVALID_OPTION, problem, hint="Run again, with rollout_apply as before.")
            tried.require_in_effect(self._root, held)
            if request.guard_extension and (timers := guard.ticking_timers(machine)):
                guard.extend_guard(machine, timers, request.guard_extension + request.guard_deadline)

    def confirm(self, trial: Trial) -> None:
        if (held := self._own(trial)) and held.is_undecided:
            tried.install(self._machine, held, self._request.lock_timeout)
        self._end_guard()

    def has_moved_components(self, trial: Trial) -> bool:
        return self._version is not None and self._version.has_moved_components(trial)

    def revert(self, trial: Trial) -> None:
        held = self._own(trial)
        problems = tried.take_back(self._machine, held, self._request.lock_timeout) if held else []
        # If anything is left, the reboot that a guard brings is still the best way back.
        if not problems and not self._request.reboots:
            self._end_guard()
        self._parts.alone.problems = [f"its change was not taken back whole: {problem}" for problem in problems]
        for problem in problems if self._version else ():
            self._machine.warn(f"what was applied along with {trial.version} was not taken back whole: {problem}")
        if self._version:
            self._version.revert(trial)

    def reinstate(self, trial: Trial) -> None:
        self._machine.warn("what is declared has been taken back; run apply for it")
        if self._version:
            self._version.reinstate(trial)

    def require_uploads(self) -> None:
        """Before a step has changed anything. One that takes an earlier change back loses what that has fetched."""
        held = read_held(self._root)
        if self._declared and not (self._request.action is Action.APPLY and (self._request.reboots or self._version)):
            starts_anew = self._request.action is Action.APPLY and held is not None and held.stage is not Stage.FETCHED
            tried.require_uploads(self._machine, self._declared, trusts_staged=not starts_anew)

    def release(self) -> None:
        held = read_held(self._root)
        if held and held.stage is Stage.INSTALLED and not self._is_on_trial(held):
            tried.release(self._machine, held, self._request.lock_timeout)

    def _start(self, run: tried.TriedRun, trial: Trial) -> None:
        machine, request, ledger = self._machine, self._request, self._parts.ledger

        def arm_guard(outcome: Outcome) -> None:
            # An extension that goes on purpose is not one that the version has lost.
            for kind, plan in outcome.merges.items():
                trial.unmerged += [f"{kind.name}:{name}" for name in plan.result.changed_extensions]
            if outcome.steps and is_guarded(machine, request) and not guard.ticking_timers(machine):
                guard.remove_logs(self._root, ledger.record)
                trial.guard = trial.guard or GuardKind.RUN
                ledger.save(must_last=True)
                guard.start_guard(machine, request.guard_deadline, guard.place_for_log(self._root, ledger.record))

        units = request.restart_units if request.is_change and not request.reboots else ()
        trial.problems += run.start(arm_guard, units)

    def _end_guard(self) -> None:
        if has_manager(self._root):
            guard.stop_guard(self._machine)
            guard.remove_guard(self._machine, guard.RUN_FILES)

    def _run(self, declared: Declaration, held: Held) -> tried.TriedRun:
        return tried.TriedRun(self._machine, declared, held, self._require_as_surveyed)

    def _require_as_surveyed(self, outcome: Outcome) -> None:
        request = self._request
        if self._version or not self._declared:
            return
        if name_of(request.digest or "", self._declared, outcome) != (request.version or request.running):
            problem = "a component has had a release since the survey, and no canary has tried that"
            raise FleetError(ErrorCode.VERSION_UNAVAILABLE, problem, hint="Run again.")

    def _fresh(self, held: Held | None) -> Held:
        """It takes over the downloads of an earlier one."""
        if held and held.stage is Stage.INSTALLED:
            tried.release(self._machine, held, self._request.lock_timeout)
        steps = held.steps if held and held.stage is Stage.FETCHED else []
        return Held(self._subject, self._request.version or "", self._request.run, steps=steps)

    def _own(self, trial: Trial) -> Held | None:
        held = read_held(self._root)
        is_own = held and (held.subject, held.version) == (self._subject, trial.version) and not held.is_released
        return held if is_own else None

    def _is_on_trial(self, held: Held) -> bool:
        """One that is installed has its verdict only once the record says so."""
        trial = self._parts.ledger.record.trial
        is_unjudged = trial is not None and trial.state.is_undecided and self._own(trial) is not None
        return held.is_undecided or (held.stage is Stage.INSTALLED and is_unjudged)

    @property
    def _coming(self) -> dict[str | None, str]:
        return {self._parts.selection.component: self._request.version or ""} if self._version else {}
