"""Carries out the scheduler's commands and gathers its events, until there are tasks for Ansible to run."""

from __future__ import annotations

import copy
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from ....module_utils._errors import ErrorCode, FleetError
from ..claims import is_running
from ..limits import most_at_work
from ..report.printer import Printer
from ..report.terminal import describe_outcome, describe_waits
from ..routes import Activity
from ..run_state import HostState, Outcome, RunState, Stage
from ..scheduler import Command, Event, RunEvent, RunTasks, Say, Start, TasksEnded, decide, decide_examination
from ..settings.host import HookKind
from . import host_process
from .rounds import Batch, Round, TaskFile
from .store import Arrived, Line, Progress, Store, Warned

_POLL = 0.05
_WAITING_LINE_INTERVAL = 60
# How long the operator's tasks are held back, so that hosts which are nearly there can share them.
_GRACE = 3
_PROCESSES, _PROCESSES_WITH_HOOKS = 64, 8
_ROUNDS_WITH_HOOKS = 3


@dataclass
class Dispatch:
    """What lasts from one round to the next.

    A host's process is `parked` until its order comes, and then `working`. A host that is `ordered` has none yet, and
    one that is `hooked` waits for the operator's tasks. Ansible has `dropped` those that did not come back from tasks.
    """

    examining: bool
    batches: list[Batch]
    offset: int = 0
    parked: set[str] = field(default_factory=set)
    working: set[str] = field(default_factory=set)
    ordered: list[str] = field(default_factory=list)
    hooked: dict[str, float] = field(default_factory=dict)
    dropped: set[str] = field(default_factory=set)
    last_round: Round = field(default_factory=Round)
    run_event: RunEvent | None = None
    last_waiting_line: float = field(default_factory=time.time)


@dataclass(frozen=True)
class RunHooks:
    """The files for each event. The hosts of a play share the failure of a file that `shares_fate`."""

    files: Mapping[RunEvent, tuple[str, ...]]
    shares_fate: frozenset[str] = frozenset()


class Dispatcher:
    def __init__(
        self, store: Store, printer: Printer, context: Callable[[RunState, RunEvent], dict[str, object]]
    ) -> None:
        self._store, self._printer, self._context = store, printer, context
        self.run, self._state, self._hooks = store.load(RunState), store.load(Dispatch), store.load(RunHooks)
        self._events: list[Event] = []

    def next_round(self, depth: int, own_host: str, *, entering: bool) -> Round:
        """For the hosts of the batch at `depth`, of which `own_host` is one."""
        state = self._state
        if depth > len(state.batches):
            return Round()
        del state.batches[depth:]
        missing = set() if entering else set(state.last_round.hosts)
        self._read_messages(missing)
        for name in sorted(missing):
            self._drop(name)
        chosen = self._wait(own_host)
        if chosen.file:
            batch = state.batches[depth - 1]
            batch.rounds += 1
            chosen.depth, chosen.rounds = depth, max(self._rounds_to_come(batch), batch.rounds // 2)
        else:
            state.batches.pop()
        state.last_round = chosen
        self._store.save(self.run, state)
        return chosen

    def abandon(self) -> None:
        """Ansible is ending, and no more tasks will run."""
        for name in self.run.hosts:
            host_process.stop(self._store, name)
        self._read_messages(set(), quiet=True)
        self.run.hosts.update((event.name, event) for event in self._events if isinstance(event, HostState))
        for host in self.run.hosts.values():
            if host.order and host.started:
                host.lose(time.time())

    def _wait(self, own_host: str) -> Round:
        state, looked, decided = self._state, time.time(), False
        while True:
            now = time.time()
            while (
                self._events or not decided or (self.run.stage in (Stage.PAUSE, Stage.SOAK) and now >= self.run.until)
            ):
                decided = self._decide(now)
            if chosen := self._choose(own_host, now):
                return chosen
            if self._is_over:
                for name in state.parked:
                    host_process.stop(self._store, name)
                state.parked.clear()
                return Round()
            if now - state.last_waiting_line >= _WAITING_LINE_INTERVAL:
                state.last_waiting_line = now
                self._printer.say(describe_waits(self.run, now))
            time.sleep(_POLL)
            dead = []
            if now - looked >= 1:
                looked = now
                if not is_running(self.run.terms.claimant):
                    raise FleetError(ErrorCode.MODULE_FAILED, "ansible-playbook has ended")
                # Before the messages are read, so that the last ones of a process that has just ended are among them.
                dead = [name for name in state.working if not host_process.is_alive(self._store, name)]
            self._read_messages(set())
            for name in state.working.intersection(dead):
                self._end(name, lambda host: host.end(Outcome.FAILED, "its process on the controller was killed"))

    @property
    def _is_over(self) -> bool:
        if self._state.examining:
            return not any(host.order for host in self.run.hosts.values())
        return self.run.stage is Stage.DONE

    # Events and commands

    def _read_messages(self, missing: set[str], *, quiet: bool = False) -> None:
        state = self._state
        messages, state.offset = self._store.messages(state.offset)
        for message in messages:
            if isinstance(message, Progress):
                self._events.append(message.host)
                if message.resting:
                    self._note_rest(message.host, quiet=quiet)
            elif isinstance(message, TasksEnded):
                self._events.append(message)
            elif isinstance(message, Arrived):
                missing.discard(message.host)
            elif isinstance(message, Warned):
                self.run.warnings = tuple(dict.fromkeys((*self.run.warnings, message.text)))
            elif isinstance(message, Line):
                self._printer.about(message.host, message.text, is_detail=message.is_detail)
            elif not quiet:
                message()

    def _note_rest(self, host: HostState, *, quiet: bool) -> None:
        self._state.working.discard(host.name)
        if host.hook:
            self._state.hooked[host.name] = time.time()
        elif host.outcome and not quiet:
            self._printer.about(host.name, describe_outcome(host), is_detail=True)

    def _decide(self, now: float) -> bool:
        events, self._events = self._events, []
        self.run, commands = (decide_examination if self._state.examining else decide)(self.run, events, now)
        if commands:
            # For the report that is written if Ansible is stopped.
            self._store.save(self.run, self._state)
        for command in commands:
            self._carry_out(command)
        return True

    def _carry_out(self, command: Command) -> None:
        state = self._state
        if isinstance(command, Say):
            self._printer.say(command.text)
        elif isinstance(command, RunTasks):
            if self._hooks.files.get(command.event):
                state.run_event = command.event
            else:
                self._events.append(TasksEnded())
        elif isinstance(command, Start):
            self._start(command.host)

    def _start(self, name: str) -> None:
        state = self._state
        self._store.save(self.run.hosts[name])
        if name in state.dropped:
            self._end(name, lambda host: host.lose(time.time()))
        elif name in state.parked and host_process.is_alive(self._store, name):
            state.working.add(name)
            host_process.go(self._store, name)
        else:
            state.ordered.append(name)
        state.parked.discard(name)

    def _drop(self, name: str) -> None:
        state = self._state
        state.dropped.add(name)
        state.parked.discard(name)
        if state.last_round.file is TaskFile.RUN_HOOK:
            self._events.append(TasksEnded("Ansible lost the host that they ran on"))
        if self.run.hosts[name].order and (name in state.working or name in state.hooked or name in state.ordered):
            host_process.stop(self._store, name)
            self._end(name, lambda host: host.lose(time.time()))

    def _end(self, name: str, end: Callable[[HostState], None]) -> None:
        host, state = copy.copy(self.run.hosts[name]), self._state
        end(host)
        state.working.discard(name)
        state.hooked.pop(name, None)
        state.ordered = [other for other in state.ordered if other != name]
        self._events.append(host)

    # Rounds

    def _choose(self, own_host: str, now: float) -> Round | None:
        state, batch = self._state, self._state.batches[-1]
        if event := state.run_event:
            state.run_event, files = None, self._hooks.files[event]
            is_gate = event in (RunEvent.GATE, RunEvent.SOAK)
            ignore_errors = not is_gate and not self._hooks.shares_fate.isdisjoint(files)
            title, context = "gate" if is_gate else "notify", self._context(self.run, event)
            return Round(
                TaskFile.RUN_HOOK, [own_host], title, tasks=files, context=context, ignore_errors=ignore_errors
            )
        needed = state.ordered or self._next_hook(now)
        if not needed:
            return self._start_round([]) if self._can_work_ahead() else None
        if not batch.hosts.issuperset(needed):
            return Round()
        if narrower := batch.narrowed(self._active, self._upcoming(), self._window):
            state.batches.append(narrower)
            return Round(TaskFile.BATCH, sorted(narrower.hosts))
        if state.ordered:
            return self._start_round(needed)
        state.working.update(needed)
        for name in needed:
            del state.hooked[name]
        hook = self.run.hosts[needed[0]].hook
        return Round(TaskFile.HOOK, needed, f"{hook.kind} tasks" if hook else "")

    def _start_round(self, ordered: list[str]) -> Round:
        state, batch = self._state, self._state.batches[-1]
        ahead = list(itertools.islice((name for name in self._upcoming() if name in batch.hosts), self._room))
        state.working.update(ordered)
        state.ordered = []
        state.parked.update(ahead)
        return Round(TaskFile.START, [*ordered, *ahead])

    def _can_work_ahead(self) -> bool:
        """While all hosts at work reboot, the next wave can get its processes without holding anybody up."""
        run, state = self.run, self._state
        if not state.working or any(run.hosts[name].activity is not Activity.REBOOT for name in state.working):
            return False
        lacking = set(self._upcoming(last_wave=run.wave + 1))
        # A round would delay the operator's tasks for a host that is back early.
        return 0 < len(lacking) <= self._room and lacking <= state.batches[-1].hosts and not self._has_hooks

    def _rounds_to_come(self, batch: Batch) -> int:
        """A guess that errs upwards, since queueing more rounds later costs twice as much as one too many."""
        if self._has_hooks:
            return _ROUNDS_WITH_HOOKS
        lacking = sum(name in batch.hosts for name in self._upcoming())
        if not lacking or batch is not self._state.batches[-1]:
            return 1
        return 2 + math.ceil(lacking / (self._window - most_at_work(self.run)))

    def _next_hook(self, now: float) -> list[str]:
        """The hosts that wait for the most urgent kind of tasks."""
        state, hosts = self._state, self.run.hosts
        nearly_there = (name for name in state.working if hosts[name].activity is not Activity.REBOOT)
        if not state.hooked or (now - min(state.hooked.values()) < _GRACE and any(nearly_there)):
            return []
        kinds = {name: hook.kind for name in state.hooked if (hook := hosts[name].hook)}
        kind = min(kinds.values(), key=list(HookKind).index)
        names = [name for name in kinds if kinds[name] is kind]
        return [name for name in names if not hosts[name].goes_alone] or names[:1]

    def _upcoming(self, last_wave: int | None = None) -> Iterator[str]:
        """The hosts that will need a process, in their order."""
        run, state = self.run, self._state
        if state.examining:
            names = [name for name, host in run.hosts.items() if host.is_to_be_examined]
        else:
            waves = run.waves[max(0, run.wave - 1) : last_wave if run.returning or not run.halted else run.wave]
            names = [name for wave in waves for name in wave.hosts if run.hosts[name].route]
        return (name for name in names if name not in state.parked and name not in state.dropped)

    @property
    def _active(self) -> tuple[str, ...]:
        state = self._state
        return (*state.ordered, *state.hooked, *state.working, *state.parked)

    @property
    def _room(self) -> int:
        return max(0, self._window - len(self._active))

    @property
    def _window(self) -> int:
        return max(2 * most_at_work(self.run), _PROCESSES_WITH_HOOKS if self._has_hooks else _PROCESSES)

    @property
    def _has_hooks(self) -> bool:
        return any(host.wishes.task_files for host in self.run.hosts.values()) or any(self._hooks.files.values())
