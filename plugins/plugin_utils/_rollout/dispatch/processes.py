"""Which hosts have a process, and which round of Ansible's tasks they need next."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ..fleet.limits import most_at_work
from ..fleet.state import Activity, Phase, RunState, Waiting
from ..host.goal import Errand
from ..settings.host import HookKind
from .rounds import Batch, Round, TaskFile

# How long the operator's tasks are held back, so that hosts which are nearly there can share them.
_GRACE = 3
_PROCESSES, _PROCESSES_WITH_HOOKS = 64, 8
_ROUNDS_WITH_HOOKS = 3


@dataclass
class Processes:
    """A host's process is `parked` until its order comes, and then `working`.

    A host that is `ordered` has none yet, and one that is `hooked` waits for the operator's tasks, of a kind and since
    a time. Ansible has `dropped` those that did not come back from tasks. Those that go `alone` share no run of tasks.
    """

    batches: list[Batch]
    has_hooks: bool
    alone: frozenset[str] = frozenset()
    parked: set[str] = field(default_factory=set)
    working: set[str] = field(default_factory=set)
    ordered: list[str] = field(default_factory=list)
    hooked: dict[str, tuple[HookKind, float]] = field(default_factory=dict)
    dropped: set[str] = field(default_factory=set)

    def forget(self, name: str) -> None:
        self.parked.discard(name)
        self.working.discard(name)
        self.hooked.pop(name, None)
        self.ordered = [other for other in self.ordered if other != name]

    def not_worth_keeping(self, run: RunState, names: Sequence[str]) -> list[str]:
        """Of the processes whose errand is over, those that will not soon have another."""
        window = self._window(run, for_downloads=False)
        to_download = len(run.downloads) + sum(host.is_at(Errand.STAGE) for host in run.hosts.values()) if names else 0
        has_room = to_download < window and len(self.parked) <= self._window(run)
        return [name for name in names if not (has_room and isinstance(run.hosts[name].task, Waiting))]

    def choose(self, run: RunState, now: float) -> Round | None:
        batch = self.batches[-1]
        needed = self.ordered or self._next_hook(run, now)
        if not needed:
            return self._start_round(run, []) if self._can_work_ahead(run) else None
        if not batch.hosts.issuperset(needed):
            return Round()
        if narrower := batch.narrowed(self._active, self._upcoming(run), self._window(run)):
            self.batches.append(narrower)
            return Round(TaskFile.BATCH, sorted(narrower.hosts))
        if self.ordered:
            return self._start_round(run, needed)
        self.working.update(needed)
        kinds = [self.hooked.pop(name)[0] for name in needed]
        return Round(TaskFile.HOOK, needed, f"{kinds[0]} tasks")

    def rounds_to_come(self, run: RunState, batch: Batch) -> int:
        """A guess that errs upwards, since queueing more rounds later costs twice as much as one too many."""
        if self.has_hooks:
            return _ROUNDS_WITH_HOOKS
        lacking = sum(name in batch.hosts for name in self._upcoming(run))
        if not lacking or batch is not self.batches[-1]:
            return 1
        return 2 + math.ceil(lacking / (self._window(run) - most_at_work(run)))

    def _start_round(self, run: RunState, ordered: list[str]) -> Round:
        in_batch = (name for name in self._upcoming(run) if name in self.batches[-1].hosts)
        ahead = list(itertools.islice(in_batch, self._room(run)))
        self.working.update(ordered)
        self.ordered = []
        self.parked.update(ahead)
        return Round(TaskFile.START, [*ordered, *ahead])

    def _can_work_ahead(self, run: RunState) -> bool:
        """While all hosts at work reboot, the next wave can get its processes without holding anybody up."""
        # A round would delay the operator's tasks for a host that is back early.
        if self.has_hooks or not self.working or not all(_is_rebooting(run, name) for name in self.working):
            return False
        lacking = set(self._upcoming(run, last_wave=run.wave + 1))
        return 0 < len(lacking) <= self._room(run) and lacking <= self.batches[-1].hosts

    def _next_hook(self, run: RunState, now: float) -> list[str]:
        """The hosts that wait for the most urgent kind of tasks."""
        if not self.hooked:
            return []
        is_early = now - min(since for kind, since in self.hooked.values()) < _GRACE
        if is_early and not all(_is_rebooting(run, name) for name in self.working):
            return []
        kind = min((kind for kind, since in self.hooked.values()), key=list(HookKind).index)
        names = [name for name, hook in self.hooked.items() if hook[0] is kind]
        return [name for name in names if name not in self.alone] or names[:1]

    def _upcoming(self, run: RunState, last_wave: int | None = None) -> Iterator[str]:
        """The hosts that will need a process, in their order."""
        waves = run.waves[max(0, run.wave - 1) : last_wave if run.returning or not run.halted else run.wave]
        names = [name for wave in waves for name in wave.hosts] if run.phase is not Phase.EXAMINE else list(run.hosts)
        in_order = dict.fromkeys((*run.downloads, *names))
        waiting = (name for name in in_order if isinstance(run.hosts[name].task, Waiting))
        return (name for name in waiting if name not in self.parked and name not in self.dropped)

    @property
    def _active(self) -> tuple[str, ...]:
        return (*self.ordered, *self.hooked, *self.working, *self.parked)

    def _room(self, run: RunState) -> int:
        return max(0, self._window(run) - len(self._active))

    def _window(self, run: RunState, *, for_downloads: bool = True) -> int:
        """How many hosts may have a process at once. Downloads need none of the operator's tasks."""
        has_hooks = self.has_hooks and not (for_downloads and run.phase is Phase.DOWNLOAD)
        return max(2 * most_at_work(run), _PROCESSES_WITH_HOOKS if has_hooks else _PROCESSES)


def _is_rebooting(run: RunState, name: str) -> bool:
    return run.hosts[name].account.activity is Activity.REBOOT
