"""Decides which host does what, and when. `decide` is a pure function: it reads no clock, file or host."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Union

from ...module_utils._errors import ErrorCode
from ...module_utils._trial.protocol import Phase
from ...module_utils._values import Word
from .limits import Limits, budget_overrun
from .planning.plan import waves_for
from .report.terminal import describe_wave
from .routes import Route
from .run_state import GOALS, HostState, Outcome, RunState, Stage, Wave
from .settings.windows import closed_windows


class RunEvent(Word):
    """The moments at which tasks run once for the whole fleet. The operator's own get only gate, wave and end."""

    START = "start"
    GATE = "gate"
    SOAK = "soak"
    WAVE = "wave"
    HALT = "halt"
    END = "end"


@dataclass(frozen=True)
class TasksEnded:
    """The answer to RunTasks. The other kind of event is a host's new state."""

    failure: str | None = None


@dataclass(frozen=True)
class Start:
    """The host is to go its `order`."""

    host: str


@dataclass(frozen=True)
class RunTasks:
    event: RunEvent


@dataclass(frozen=True)
class Say:
    text: str


Event = Union[HostState, TasksEnded]
Command = Union[Start, RunTasks, Say]


def decide(run: RunState, events: Iterable[Event], now: float) -> tuple[RunState, list[Command]]:
    """Call it again after each event, and when `until` has come."""
    turn = _Turn(replace(run, hosts=dict(run.hosts)), now)
    for event in events:
        turn.take(event)
    while turn.advance():
        pass
    return turn.run, turn.commands


def decide_examination(run: RunState, events: Iterable[Event], now: float) -> tuple[RunState, list[Command]]:
    """Before the plan. It takes no host out of service, so only the number of forks limits it."""
    hosts = {**run.hosts, **{event.name: event for event in events if isinstance(event, HostState)}}
    free = run.terms.forks - sum(host.order is not None for host in hosts.values())
    chosen = [host.name for host in hosts.values() if host.is_to_be_examined][: max(0, free)]
    hosts.update((name, replace(hosts[name], order=Route.EXAMINE, is_to_be_examined=False)) for name in chosen)
    return replace(run, hosts=hosts), [Start(name) for name in chosen]


class _Turn:
    def __init__(self, run: RunState, now: float) -> None:
        self.run, self._now = run, now
        self.commands: list[Command] = []
        self._tasks_ended: TasksEnded | None = None

    def take(self, event: Event) -> None:
        if isinstance(event, TasksEnded):
            self._tasks_ended = event
        else:
            self.run.hosts[event.name] = event

    def advance(self) -> bool:
        """Returns whether there may be more to decide."""
        self._judge()
        self._release_drained()
        self._tell_of_halt()
        stages: dict[Stage, Callable[[], bool]] = {
            Stage.BETWEEN_WAVES: self._open_next_wave,
            Stage.PAUSE: self._after_pause,
            Stage.GATE: self._after_gate,
            Stage.WORK: self._work,
            Stage.WATCH: self._after_watch,
            Stage.SOAK: self._after_soak,
            Stage.HALT_NOTIFY: self._after_notify,
            Stage.NOTIFY: self._after_notify,
            Stage.LAST_NOTIFY: self._after_notify,
            Stage.DONE: lambda: False,
        }
        return stages[self.run.stage]()

    def _judge(self) -> None:
        run, hosts = self.run, self._wave_hosts
        if run.returning:
            run.return_halted = run.return_halted or any(
                host.outcome in (Outcome.FAILED, Outcome.UNREACHABLE) for host in hosts if self._wave.taking_back
            )
            return
        failed_canary = next((host.name for host in hosts if host.canary and run.is_failure(host)), None)
        run.halted = run.halted or (failed_canary and f"the canary {failed_canary} failed") or budget_overrun(run)
        good = (host for host in hosts if host.outcome is GOALS[run.settings.mode] and not self._owes_soak(host))
        run.proven = run.proven.union(host.release for host in good)

    def _release_drained(self) -> None:
        """A drain that an earlier run left is undone, whatever else becomes of the host."""
        for host in list(self.run.hosts.values()):
            if (
                host.drained
                and host.outcome
                and host.is_usable
                and not (host.started or host.order or host.survey.trial)
            ):
                self._start(host, Route.RELEASE, parting=host.outcome)

    def _tell_of_halt(self) -> None:
        """At once, and not only when the hosts that are at work have ended."""
        run = self.run
        if run.halted and not run.halt_told_in and run.stage in (Stage.BETWEEN_WAVES, Stage.WORK):
            run.halt_told_in = run.stage
            self._run_tasks(RunEvent.HALT, Stage.HALT_NOTIFY)

    # Between waves

    def _open_next_wave(self) -> bool:
        run = self.run
        if run.wave == len(run.waves):
            return self._plan_return() or self._finish()
        stop = run.settings.stop_after_wave
        if stop and run.wave >= stop and not run.halted and any(host.route for host in run.hosts.values()):
            run.stopped_after = run.stopped_after or run.wave
        run.wave += 1
        if not any(host.route and not self._excuse(host) for host in self._wave_hosts) or not self._is_gated:
            run.stage = Stage.WORK
        elif run.pause_due and run.settings.pause:
            self.commands.append(Say(f"Pausing for {run.settings.pause} seconds before wave {run.wave}."))
            run.stage, run.until = Stage.PAUSE, self._now + run.settings.pause
        else:
            run.stage, run.until = Stage.PAUSE, self._now
        return True

    @property
    def _is_gated(self) -> bool:
        """Hosts in mid-trial cannot wait, and neither should those that are to leave a bad version."""
        return not (self._wave.continues or self._wave.taking_back)

    def _after_pause(self) -> bool:
        if self._now >= self.run.until:
            self._run_tasks(RunEvent.GATE, Stage.GATE)
        return False

    def _after_gate(self) -> bool:
        run, ended, self._tasks_ended = self.run, self._tasks_ended, None
        if ended:
            if ended.failure:
                run.halted = run.halted or f"the gate before wave {run.wave} failed: {ended.failure}"
            run.stage, run.pause_due = Stage.WORK, False
        return bool(ended)

    def _after_notify(self) -> bool:
        run, ended, self._tasks_ended = self.run, self._tasks_ended, None
        if ended:
            if ended.failure:
                run.warnings += (f"the notify tasks failed: {ended.failure}",)
            following = {Stage.NOTIFY: Stage.BETWEEN_WAVES, Stage.HALT_NOTIFY: run.halt_told_in}
            run.stage = following.get(run.stage) or Stage.DONE
        return bool(ended)

    def _plan_return(self) -> bool:
        run = self.run
        if run.returning or not (run.halted and run.settings.revert_on_halt):
            return False
        run.returning = True
        updated = [host for host in run.hosts.values() if host.outcome is Outcome.UPDATED]
        returning = [self._change(host, route=Route.RETURN) for host in updated]
        run.waves += tuple(Wave(tuple(names), taking_back=True) for names in waves_for(run, returning, self._now).waves)
        return True

    def _finish(self) -> bool:
        if not any(host.order for host in self.run.hosts.values()):
            self._run_tasks(RunEvent.END, Stage.LAST_NOTIFY)
        return False

    # In a wave

    def _work(self) -> bool:
        run = self.run
        decided = self._admit()
        if decided or any(host.order for host in run.hosts.values()):
            return decided
        if any(map(self._owes_soak, self._wave_hosts)):
            seconds = run.settings.soak
            self.commands.append(Say(f"Soaking for {seconds} seconds; then the health checks run again."))
            run.until = self._now + seconds
            self._run_tasks(RunEvent.SOAK, Stage.WATCH)
            return False
        if self._give_up_on_blocked():
            return True
        hosts = self._wave_hosts
        was_at_work = any(host.started and host.outcome is not Outcome.NOT_ATTEMPTED for host in hosts)
        if was_at_work or any(host.outcome is Outcome.DEFERRED for host in hosts):
            self.commands.append(Say(describe_wave(run, run.wave)))
        if not was_at_work:
            run.stage = Stage.BETWEEN_WAVES
            return True
        run.pause_due = True
        self._run_tasks(RunEvent.WAVE, Stage.NOTIFY)
        return False

    def _admit(self) -> bool:
        """Starts or passes over what hosts it can, and returns whether there was any."""
        run, hosts, decided = self.run, self._wave_hosts, False
        waiting = [host for host in hosts if host.route and not host.order]
        if not waiting:
            return False
        limits = Limits(run)
        on_test = Counter(host.release for host in hosts if host.canary and (not host.outcome or self._owes_soak(host)))
        for host in waiting:
            route, is_unproven = host.route or Route.UPDATE, self._is_unproven(host)
            # One that is out of service in mid-trial is finished whatever else holds, as its guard may be ticking.
            must_finish = host.in_trial and not host.may_be_serving and not (run.halted and route is Route.UPDATE)
            if not must_finish and (excuse := self._excuse(host)):
                self._pass_over(host, *excuse)
                decided = True
                continue
            has_room = limits.has_free_hands and (route is Route.SOAK or not limits.obstacle(host))
            if not must_finish and (not has_room or (is_unproven and on_test[host.release] >= run.canaries)):
                continue
            limits.add_work(host, takes_down=route is not Route.SOAK)
            on_test[host.release] += 1
            self._start(host, route, canary=host.canary or is_unproven, companions=len(hosts) - 1)
            decided = True
        return decided

    def _is_unproven(self, host: HostState) -> bool:
        run = self.run
        return bool(run.canaries) and host.release not in run.proven and not (run.returning or host.started)

    def _excuse(self, host: HostState) -> tuple[Outcome, str] | None:
        """Why a host is not to start at all. The soak and what follows from it are owed in any case."""
        run = self.run
        if host.started and not run.returning:
            return None
        if run.return_halted if run.returning else run.halted:
            return Outcome.NOT_ATTEMPTED, "the run was halted"
        if run.stopped_after:
            return Outcome.NOT_ATTEMPTED, f"the run stopped after wave {run.stopped_after}, as it was asked to"
        if windows := closed_windows(host.place.windows, self._now):
            return Outcome.DEFERRED, f"it is outside its maintenance window ({windows})"
        return None

    def _give_up_on_blocked(self) -> bool:
        """Nothing is at work, so only a later wave can make room for the hosts that are left. Returns if any were."""
        run, limits = self.run, Limits(self.run)
        blocked = [host for host in self._wave_hosts if host.route]
        later = (run.hosts[name] for wave in run.waves[run.wave :] for name in wave.hosts if blocked)
        curable = {host.place.domain for host in later if host.route and (host.down or host.sick)}
        moved = []
        for host in blocked:
            has_hope = host.place.domain in curable or bool(curable and run.settings.max_down)
            if has_hope and not (host.started or host.sick or host.down):
                moved.append(self._change(host, wave=len(run.waves) + 1).name)
            else:
                self._pass_over(host, Outcome.NOT_ATTEMPTED, limits.obstacle(host))
        if moved:
            rest = replace(self._wave, hosts=tuple(name for name in self._wave.hosts if name not in moved))
            run.waves = (*run.waves[: run.wave - 1], rest, *run.waves[run.wave :], Wave(tuple(moved)))
        return bool(blocked)

    def _owes_soak(self, host: HostState) -> bool:
        return bool(self.run.settings.soak) and host.outcome is Outcome.UPDATED and not host.soaked

    def _after_watch(self) -> bool:
        run, ended, self._tasks_ended = self.run, self._tasks_ended, None
        if ended:
            if ended.failure:
                run.halted = run.halted or f"the soak of wave {run.wave} failed: {ended.failure}"
                run.until = self._now
            run.stage = Stage.SOAK
        return bool(ended)

    def _after_soak(self) -> bool:
        if self._now < self.run.until:
            return False
        for host in filter(self._owes_soak, self._wave_hosts):
            self._change(host, route=Route.SOAK, outcome=None, soaked=True)
        self.run.stage = Stage.WORK
        return True

    # Commands and changes

    def _start(self, host: HostState, route: Route, **changes: object) -> None:
        down = host.down or route is not Route.SOAK
        started = host.started or self._now
        host = self._change(host, order=route, route=None, outcome=None, down=down, started=started, **changes)
        if self.run.returning and route is Route.RETURN:
            host.explain("taken back because the run was halted")
        self.commands.append(Start(host.name))

    def _pass_over(self, host: HostState, outcome: Outcome, reason: str) -> None:
        trial = None if host.started else host.survey.trial
        is_back = trial and trial.has_rebooted and host.may_be_serving and not host.sick
        host = self._change(host, route=None, is_spared=bool(self.run.stopped_after) and not self.run.halted)
        if self.run.returning:
            host.explain(f"not taken back: {reason}")
        elif host.troubled:
            host.end(Outcome.FAILED, f"not taken back: {reason}", ErrorCode.UNHEALTHY)
        elif trial and (trial.phase is Phase.ARMED or is_back):
            # What an earlier run began is ended, so that no reboot starts a version that nobody checks.
            self._start(
                host, Route.WITHDRAW if trial.phase is Phase.ARMED else Route.RELEASE, parting=outcome, reason=reason
            )
        else:
            host.end(outcome, reason)

    def _run_tasks(self, event: RunEvent, stage: Stage) -> None:
        self.run.stage = stage
        self.commands.append(RunTasks(event))

    def _change(self, host: HostState, **changes: object) -> HostState:
        host = self.run.hosts[host.name] = copy.copy(host)
        vars(host).update(changes)
        return host

    @property
    def _wave(self) -> Wave:
        return self.run.waves[self.run.wave - 1] if self.run.wave else Wave(())

    @property
    def _wave_hosts(self) -> Sequence[HostState]:
        return [self.run.hosts[name] for name in self._wave.hosts]
