"""Merges with no edits: sysext_merge, and the step that brings an earlier merge back."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from .._sysext.apply.restarts import Restarts
from .._sysext.definitions.kinds import KINDS, Kind
from .._sysext.definitions.settings import MutableMode, Settings
from .._sysext.merge import KindResult, choose, mount_merges, note_restarts, plan_merges
from .._sysext.options import MergeOptions, MergeState
from .._sysext.plan.goal import Goal
from .._sysext.state.markers import merged_names, read_merges
from .._system.files.edits import Journal, Step
from .._system.machine import Machine
from .._system.rollout_record import read_boot_id
from .journal import journalled
from .waiting import read_withheld


@dataclass(frozen=True)
class MergeResult(KindResult):
    changed: bool
    diff: dict[str, str]
    reloaded: bool
    restarted_units: Sequence[str]


def merge(machine: Machine, options: MergeOptions, *, check_mode: bool) -> MergeResult:
    with journalled(machine, options.lock_timeout, check_mode=check_mode) as (journal, resources):
        withheld = {} if options.state is MergeState.UNMERGED else read_withheld(machine)
        goal = Goal(options, choose(machine, options), withheld=withheld)
        (plan,) = plan_merges(machine, machine.root, [goal], resources, None if check_mode else journal)
        restarts = Restarts(machine, reload=options.reload, check_mode=check_mode)
        note_restarts([plan], restarts)
        if not check_mode:
            restarts.remember(journal)
            mount_merges(machine, [plan], resources, journal)
        due, reloaded, failures = restarts.due, restarts.reload_manager(), restarts.restart_units()
    for failure in failures.values():
        machine.warn(f"the extensions are in place, but {failure}; the next run tries again")
    restarted = [unit for unit in due if unit not in failures]
    changed = plan.changed or bool(restarted)
    return MergeResult(
        **vars(plan.result), changed=changed, diff=plan.diff, reloaded=reloaded, restarted_units=restarted
    )


@dataclass(frozen=True)
class Merges(Step):
    """By kind, the `names` that were merged in the boot `boot_id`, and how. A kind that was not merged has None."""

    boot_id: str | None
    kinds: Mapping[str, Mapping[str, Any] | None]

    @classmethod
    def of(cls, machine: Machine, kinds: Iterable[Kind]) -> Merges:
        found: dict[str, Mapping[str, Any] | None] = {}
        for kind in kinds:
            found[kind.name] = None
            if merges := read_merges(machine.root, kind):
                choice = choose(machine.quiet, MergeOptions(kind))
                settings, replaced = asdict(choice.settings), dict(choice.replaced)
                found[kind.name] = {"names": merged_names(merges), "settings": settings, "replaced": replaced}
        return cls(read_boot_id(machine.root), found)

    def mount(self, machine: Machine) -> None:
        """From the files as they are now."""
        machine, withheld, goals = machine.quiet, read_withheld(machine), []
        for name, was in self.kinds.items():
            options = MergeOptions(KINDS[name], MergeState.MERGED if was else MergeState.UNMERGED, allow_hiding=True)
            goal = Goal(options, choose(machine, options), withheld=withheld, must_remount=True)
            if was:
                given = was["settings"]
                typed = {"mutable": MutableMode(given["mutable"]), "hierarchies": tuple(given["hierarchies"])}
                choice = replace(goal.choice, settings=Settings(**{**given, **typed}), replaced=was["replaced"])
                # Another boot may be of another version, whose extensions have other names.
                only = was["names"] if self.boot_id == read_boot_id(machine.root) else None
                goal = replace(goal, choice=choice, only=only)
            goals.append(goal)
        with contextlib.ExitStack() as resources:
            journal = Journal(machine)
            mount_merges(machine, plan_merges(machine, machine.root, goals, resources, None), resources, journal)
            journal.finish()

    def undo(self, journal: Journal) -> None:
        self.mount(journal.machine)

    def finish(self, journal: Journal) -> None: ...
