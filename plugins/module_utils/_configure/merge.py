"""sysext_merge: a run with no edits, and one kind to merge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .._sysext.apply.restarts import Restarts
from .._sysext.merge import KindResult, choose, mount_merges, note_restarts, plan_merges
from .._sysext.options import MergeOptions, MergeState
from .._sysext.plan.goal import Goal
from .._system.machine import Machine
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
