"""Which hosts have a process, and which round of Ansible's tasks they need next."""

from __future__ import annotations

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
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 12


@dataclass
class Processes:
    """A host's process is `parked` until its next goal comes, and then `working`.

    A host that is `hooked` waits for the operator's tasks, of a kind and since a time. Ansible has `dropped` those
    that did not come back from tasks. Those that go `alone` share no run of tasks.
    """

    batches: list[Batch]
    has_hooks: bool
    alone: frozenset[str] = frozenset()
    parked: set[str] = field(default_factory=set)
    working: set[str] = field(default_factory=set)
    hooked: dict[str, tuple[HookKind, float]] = field(default_factory=dict)
    dropped: set[str] = field(default_factory=set)

    def forget(self, name: str) -> None:
        self.parked.discard(name)
        self.working.discard(name)
        self.hooked.pop(name, None)

    def not_worth_keeping(self, run: RunState, names: Sequence[str]) -> list[str]:
        """Of the processes whose errand is over, those that will not soon have another."""
        window = self._window(run, for_downloads=False)
        to_download = len(run.downloads) + sum(host.is_at(Errand.STAGE) for host in run.hosts.values()) if names else 0
        has_room = to_download < window and len(self.parked) <= self._window(run)
        return [name for name in names if not (has_room and isinstance(run.hosts[name].task, Waiting))]

    def choose(self, run: RunState, now: float) -> Round | None:
        batch = self.batches[-1]
        needed = self._next_hook(run, now)
        if not needed:
            return None
        if not batch.hosts.issuperset(needed):
            return Round()
        if narrower := batch.narrowed(self._active, self._upcoming(run), self._window(run)):
            self.batches.append(narrower)
            return Round(TaskFile.BATCH, sorted(narrower.hosts))
        self.working.update(needed)
        kinds = [self.hooked.pop(name)[0] for name in needed]
        return Round(TaskFile.HOOK, needed, f"{kinds[0]} tasks")

    def rounds_to_come(self, run: RunState, batch: Batch) -> int:
        """A guess that errs upwards, since queueing more rounds later costs twice as much as one too many.

        It stays low until the canaries have passed, because a run that halts goes through the spare rounds too.
        """
        if not self.has_hooks:
            return 1
        if run.wave < 2 or run.halted or not batch.is_flat(self._window(run)):
            return _FEWEST_ROUNDS
        waiting = (sum(bool(run.hosts[name].task) for name in batch.hosts & {*wave.hosts}) for wave in run.waves)
        # Those that are at work together share a drain and an undrain.
        rounds = sum(2 * math.ceil(count / most_at_work(run)) for count in waiting)
        return max(_FEWEST_ROUNDS, min(rounds, _MOST_ROUNDS))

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

    def _upcoming(self, run: RunState) -> Iterator[str]:
        """The hosts that will need rounds, in their order."""
        waves = run.waves[max(0, run.wave - 1) : None if run.returning or not run.halted else run.wave]
        names = [name for wave in waves for name in wave.hosts] if run.phase is not Phase.EXAMINE else list(run.hosts)
        in_order = dict.fromkeys((*run.downloads, *names))
        waiting = (name for name in in_order if isinstance(run.hosts[name].task, Waiting))
        return (name for name in waiting if name not in self.parked and name not in self.dropped)

    @property
    def _active(self) -> tuple[str, ...]:
        return (*self.hooked, *self.working, *self.parked)

    def _window(self, run: RunState, *, for_downloads: bool = True) -> int:
        """How many hosts may have a process at once. Downloads need none of the operator's tasks."""
        has_hooks = self.has_hooks and not (for_downloads and run.phase is Phase.DOWNLOAD)
        return max(2 * most_at_work(run), _PROCESSES_WITH_HOOKS if has_hooks else _PROCESSES)


def _is_rebooting(run: RunState, name: str) -> bool:
    return run.hosts[name].account.activity is Activity.REBOOT
