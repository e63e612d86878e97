"""What no plan may do, and what the operator should know of one that may be carried out. Pure."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.disk.gpt import require_repairable
from ..._formats.versions import has_version
from ..definitions.transfer import BootRole
from ..options import Risk
from ..state.installed import Installed
from ..state.instance import State
from ..state.targets.interface import Target
from . import boot_counters
from .actions import Acquire, Action, Commit, Name, Relink, RepairTable, arrivals, target_of


def require_allowed(installed: Installed, actions: Sequence[Action]) -> None:
    rules, namings = installed.rules, [naming for version, naming in arrivals(actions)]
    # A rollout's way back brings nothing new, and must work whatever else is wrong.
    is_way_back = rules.in_rollout and not namings and not any(isinstance(one, Acquire) for one in actions)
    if installed.unread and not is_way_back:
        raise installed.unread
    if installed.sealed_disk and _brings_kernel(namings) and not rules.accepts(Risk.SEALED_DISK):
        hint = "To go ahead all the same, add sealed_disk to tolerate."
        raise FleetError(ErrorCode.SEALED_DISK, installed.sealed_disk, hint=hint)
    for naming in namings:
        if naming.renamed and not rules.accepts(Risk.NO_FALLBACK):
            raise boot_counters.no_fallback(naming)


def table_repairs(installed: Installed, actions: Sequence[Action]) -> list[RepairTable]:
    """On the disks that the plan writes to anyway. Elsewhere, only a write that was cut short is finished."""
    written = {target_of(action).location for action in actions if not isinstance(action, Relink)}
    repairs = []
    for disk, target in _damaged(installed).items():
        if target.table and (disk in written or target.table.is_torn):
            require_repairable(target.table, disk)
            repairs.append(RepairTable(target))
    return repairs


def plan_warnings(installed: Installed, actions: Sequence[Action], versions: Sequence[str]) -> Iterator[str]:
    """`versions` are those that the plan is to put in service."""
    if installed.sealed_disk and _brings_kernel([naming for version, naming in arrivals(actions)]):
        yield installed.sealed_disk
    repaired = {action.target.location for action in actions if isinstance(action, RepairTable)}
    for disk, target in _damaged(installed).items():
        if target.table and disk not in repaired:
            offset = target.table.foreign_offset
            sequel = f"will be refused, as other data lies in it at offset {offset}" if offset else "repairs it"
            yield f"the {target.table.damaged} partition table of {disk} is damaged; an update of that disk {sequel}"
    for target in installed.targets:
        for instance in target.having(State.INSTALLED):
            is_wanted = not versions or has_version(versions, instance.version)
            if instance.links and (target.transfer.is_off or (target.transfer.enabled and not is_wanted)):
                yield (
                    f"{instance.name} stays in service, because {', '.join(instance.links)} still points at it. "
                    f"Move or remove that link, or name it in CurrentSymlink= of {target.transfer.name}"
                )


def _brings_kernel(namings: Sequence[Name | Commit]) -> bool:
    return any(target_of(naming).transfer.boot_role >= BootRole.IMAGE for naming in namings)


def _damaged(installed: Installed) -> dict[str, Target]:
    return {one.location: one for one in installed.targets if one.table and one.table.damaged and one.instances}
