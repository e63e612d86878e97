"""Which hosts take part in the next round of tasks.

Ansible's linear strategy goes through each task with every host that has included its file, if only to skip it. So in
a large fleet the rounds run inside a batch, which holds the hosts at work and those that come next, and a large batch
has batches of its own. A host then skips a number of tasks that grows with the logarithm of the fleet's size.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from ....module_utils._values import Word

_BATCHES_IN_A_BATCH = 8
_LARGEST_FLAT_BATCH = 4


class TaskFile(Word):
    """In the role's tasks."""

    BATCH = "batch.yml"
    OUTSIDERS = "outsiders.yml"
    REHEARSE = "rehearse.yml"
    HOOK = "hook.yml"
    RUN_HOOK = "run_hook.yml"


@dataclass
class Round:
    """What the role's tasks see as __rollout_next. With no `file`, the batch at `depth` is over.

    Includes cannot be nested without end, so the role queues `rounds` more at once, a number that grows.
    """

    file: TaskFile | None = None
    hosts: Collection[str] = ()
    title: str = ""
    depth: int = 0
    rounds: int = 0
    tasks: Collection[str] = ()
    context: dict[str, object] = field(default_factory=dict)
    ignore_errors: bool = False
    outsiders: Collection[str] = ()


@dataclass
class Batch:
    hosts: frozenset[str]
    rounds: int = 0

    def is_flat(self, window: int) -> bool:
        return len(self.hosts) <= _LARGEST_FLAT_BATCH * window

    def narrowed(self, active: Iterable[str], upcoming: Iterable[str], window: int) -> Batch | None:
        """None if a smaller batch would save nothing. `window` is how many hosts may have a process at once."""
        if self.is_flat(window):
            return None
        hosts = set(active) & self.hosts
        room = max(window, len(self.hosts) // _BATCHES_IN_A_BATCH) - len(hosts)
        hosts.update(itertools.islice((name for name in upcoming if name in self.hosts), max(0, room)))
        return Batch(frozenset(hosts)) if 2 * len(hosts) <= len(self.hosts) else None
