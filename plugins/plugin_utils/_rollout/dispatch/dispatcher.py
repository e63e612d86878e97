"""Carries out the scheduler's commands and gathers its events, until there are tasks for Ansible to run."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from ....module_utils._errors import ErrorCode, FleetError
from ..fleet.conclusion import interruption
from ..fleet.events import Admit, Command, Event, Finished, Look, RunEvent, RunTasks, Start, TasksEnded
from ..fleet.scheduler import decide, needs_time
from ..fleet.state import Phase, RunState, Working
from ..fleet.turn import Turn
from ..host.goal import Errand
from ..host.observation import Cause, Failure
from ..host.transitions import Done
from ..planning.outcomes import Outcome, Result
from ..report.current import CurrentReport
from ..report.printer import Printer
from ..report.terminal import describe_errand, describe_news, describe_waits
from . import host_process
from .clock import Clock
from .journey import Download, Line, Log, NeedsTasks
from .liveness import is_running, is_suspended
from .looks import Looks
from .processes import Processes
from .rounds import Round, TaskFile
from .store import Arrived, Broken, Mail, Store, Warned

_POLL = 0.05
_WAITING_LINE_INTERVAL = 60


@dataclass(frozen=True)
class RunHooks:
    """The files for each event. The hosts of a play share the failure of a file that `shares_fate`."""

    files: Mapping[RunEvent, tuple[str, ...]]
    shares_fate: frozenset[str] = frozenset()


@dataclass
class Dispatch:
    """What lasts from one round to the next. The rounds of the `prelude` come before any other."""

    processes: Processes
    hooks: RunHooks
    report: CurrentReport
    last_waiting_line: float
    prelude: list[Round] = field(default_factory=list)
    offset: int = 0
    last_round: Round = field(default_factory=Round)
    run_event: RunEvent | None = None


class Dispatcher:
    """`plan` makes the run that follows an examination, and `launch` gives hosts their processes."""

    def __init__(
        self,
        store: Store,
        clock: Clock,
        plan: Callable[[RunState], RunState] = lambda run: run,
        launch: Callable[[Sequence[str]], None] = lambda hosts: None,
    ) -> None:
        self._launch, self._unlaunched = launch, list[str]()
        self._store, self._clock, self._plan, self._printer = store, clock, plan, Printer()
        self.run, self._state = store.load(RunState), store.load(Dispatch)
        self._processes, self._looks = self._state.processes, Looks(self.run.terms.claimant, clock)
        self._events: list[Event] = []

    def next_round(self, depth: int, own_host: str, *, entering: bool) -> Round:
        """For the hosts of the batch at `depth`, of which `own_host` is one."""
        state, batches = self._state, self._processes.batches
        if depth > len(batches):
            return Round()
        del batches[depth:]
        missing = set() if entering else set(state.last_round.hosts)
        self._read_messages(missing)
        for name in sorted(missing):
            self._drop(name)
        try:
            chosen = state.prelude.pop(0) if state.prelude else self._wait(own_host)
        finally:
            self._looks.close()
        if chosen.file:
            batch = batches[depth - 1]
            batch.rounds += 1
            chosen.depth, chosen.rounds = depth, max(self._processes.rounds_to_come(self.run, batch), batch.rounds // 2)
            state.report.keep_up(self.run, self._clock, is_due=True)
        else:
            batches.pop()
        state.last_round = chosen
        self._store.save(self.run, state)
        return chosen

    def abandon(self, unreachable: Collection[str]) -> RunState:
        """Ansible is ending, and no more tasks will run."""
        for name in self.run.hosts:
            host_process.stop(self._store, name)
        self._read_messages(set(), quiet=True)
        self._take_events()
        for name, host in self.run.hosts.items():
            if name in unreachable:
                self._lose(name)
            elif isinstance(host.task, Working) and host.task.goal.errand not in (Errand.EXAMINE, Errand.STAGE):
                self._end(name, Result(Outcome.FAILED, "the run was stopped while it was at work"))
        self._take_events()
        return self.run

    def _wait(self, own_host: str) -> Round:
        state, claimant, looked, is_due = self._state, self.run.terms.claimant, self._clock.steady(), True
        while True:
            now, dead = self._clock.steady(), []
            if now - looked >= 1:
                looked, is_due = now, is_due or needs_time(self.run)
                if not is_running(claimant):
                    raise FleetError(ErrorCode.MODULE_FAILED, "ansible-playbook has ended")
                # Before the messages are read, so that the last ones of a process that has just ended are among them.
                dead = [name for name in self._processes.working if not host_process.is_alive(self._store, name)]
            self._read_messages(set())
            for name in self._processes.working.intersection(dead):
                self._end(name, Result(Outcome.FAILED, "its process on the controller was killed"))
            while (self._events or is_due) and not is_suspended(claimant):
                is_due = self._decide()
            # The looks are this task's children, so it stays until they have ended.
            if not (self._events or is_due or self._looks) and (chosen := self._choose(own_host, now)):
                return chosen
            state.report.keep_up(self.run, self._clock)
            if now - state.last_waiting_line >= _WAITING_LINE_INTERVAL:
                state.last_waiting_line = now
                self._printer.say(describe_waits(self.run, now))
            if self._looks:
                self._events += self._looks.collect(_POLL)
            else:
                self._clock.sleep(_POLL)

    def _choose(self, own_host: str, now: float) -> Round | None:
        state = self._state
        if event := state.run_event:
            state.run_event, files = None, state.hooks.files[event]
            is_gate = event in (RunEvent.START, RunEvent.GATE, RunEvent.SOAK)
            ignore_errors = not is_gate and not state.hooks.shares_fate.isdisjoint(files)
            title, context = "gate" if is_gate else "notify", _context(self.run, event)
            return Round(
                TaskFile.RUN_HOOK, [own_host], title, tasks=files, context=context, ignore_errors=ignore_errors
            )
        if self.run.phase is not Phase.DONE:
            return self._processes.choose(self.run, now)
        for name in list(self._processes.parked):
            self._stop(name)
        return Round()

    # Events

    def _read_messages(self, missing: set[str], *, quiet: bool = False) -> None:
        messages, self._state.offset = self._store.messages(self._state.offset)
        for message in messages:
            if isinstance(message, Arrived):
                missing.discard(message.host)
            elif isinstance(message, NeedsTasks):
                self._processes.working.discard(message.host)
                self._processes.hooked[message.host] = message.kind, self._clock.steady()
            elif isinstance(message, Broken):
                self._end(message.host, Result(Outcome.FAILED, message.problem, message.code))
            elif isinstance(message, Warned):
                self.run.warnings = tuple(dict.fromkeys((*self.run.warnings, message.text)))
            elif not (callable(message) or isinstance(message, (Line, Download, Log))):
                self._events.append(message)
                if isinstance(message, Finished):
                    self._processes.working.discard(message.host)
                    self._processes.parked.add(message.host)
            elif quiet:
                continue
            elif isinstance(message, Line):
                self._printer.about(message.host, message.text, is_detail=message.is_detail)
            elif isinstance(message, Download):
                self._printer.progress(message.host, message.text)
            elif callable(message):
                message()

    def _take_events(self) -> None:
        turn = Turn(self.run, self._clock.now())
        while self._events:
            turn.take(self._events.pop(0))
        self.run = turn.run

    def _drop(self, name: str) -> None:
        self._processes.dropped.add(name)
        if self._state.last_round.file is TaskFile.RUN_HOOK:
            self._events.append(TasksEnded("Ansible lost the host that they ran on"))
        self._lose(name)

    def _lose(self, name: str) -> None:
        """Ansible drops a host from the play when a task of the operator's cannot reach it."""
        last = self._state.last_round
        when = f", during its {last.title}" if last.file is TaskFile.HOOK and name in last.hosts else ""
        self._end(name, Result(Outcome.UNREACHABLE, f"Ansible lost the host{when}"))

    def _end(self, name: str, result: Result) -> None:
        self._stop(name)
        # Its last words come first.
        told = [event for event in self._events if not isinstance(event, TasksEnded) and event.host == name]
        turn = Turn(self.run, self._clock.now())
        for event in told:
            turn.take(event)
        self._events.append(interruption(turn.run.hosts[name], result, self._clock.steady()))

    def _stop(self, name: str) -> None:
        host_process.stop(self._store, name)
        self._processes.forget(name)

    # Commands

    def _decide(self) -> bool:
        """Returns whether it must be called again at once."""
        events, self._events, before = self._events, [], self.run
        self.run, commands = decide(before, events, self._clock.now())
        self._state.report.note_change()
        starts = [command.host for command in commands if isinstance(command, Start)]
        endings = [event for event in events if isinstance(event, Finished)]
        for ending in endings:
            self._printer.about(
                ending.host, describe_errand(before.hosts[ending.host], self.run, ending), is_detail=True
            )
        for name in self._processes.not_worth_keeping(
            self.run, [one.host for one in endings if one.host not in starts]
        ):
            self._stop(name)
        if starts:
            # A run may be killed at any moment, and its report must not say that these hosts are as they were.
            self._state.report.keep_up(self.run, self._clock, starting=starts)
            self._store.save(self.run, self._state)
        for command in commands:
            self._carry_out(command)
        self._launch(self._unlaunched)
        self._unlaunched = []
        if self.run.phase is Phase.EXAMINE and not any(host.task for host in self.run.hosts.values()):
            self.run = self._plan(self.run)
            return True
        return False

    def _carry_out(self, command: Command) -> None:
        if isinstance(command, Start):
            self._start(command)
        elif isinstance(command, Admit):
            answer = Failure(Cause.NO_ROOM, command.refusal) if command.refusal else Done()
            self._store.save(Mail(answer), host=command.host)
            host_process.go(self._store, command.host)
        elif isinstance(command, Look):
            self._looks.start(command.hosts)
        elif not isinstance(command, RunTasks):
            self._printer.say(describe_news(self.run, command))
        elif self._state.hooks.files.get(command.event):
            self._state.run_event = command.event
        else:
            self._events.append(TasksEnded())

    def _start(self, command: Start) -> None:
        processes, name = self._processes, command.host
        if name in processes.dropped:
            self._lose(name)
            return
        self._store.save(Mail(command.goal), host=name)
        processes.working.add(name)
        if name in processes.parked and host_process.is_alive(self._store, name):
            host_process.go(self._store, name)
        else:
            self._unlaunched.append(name)
        processes.parked.discard(name)


def _context(run: RunState, event: RunEvent) -> dict[str, object]:
    """What the gate and notify tasks see as rollout_context."""
    started = [
        number
        for number, wave in enumerate(run.waves, 1)
        if any(run.hosts[name].account.started is not None for name in wave.hosts)
    ]
    wave = max(started, default=0) if event is RunEvent.END else run.wave
    return {
        "event": event,
        "wave": wave,
        "waves": len(run.waves),
        "hosts": run.waves[wave - 1].hosts if wave else (),
        "totals": run.totals,
        "versions": run.versions,
        "halted": run.halted,
    }
