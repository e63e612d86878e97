"""Finds each part a slot or free space, at the cost of as few old versions as possible. Pure."""

from __future__ import annotations

from collections.abc import Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.disk.partition_types import partition_type_name
from ..._formats.text import format_size
from ..state.installed import Inventory
from ..state.missing import Part
from ..state.target import Holding, Instance
from .actions import Acquire, Action, Remove
from .eviction import Eviction


def choose_slots(inventory: Inventory, parts: Sequence[Part], eviction: Eviction) -> list[Acquire]:
    taken: list[tuple[str, int]] = []
    acquires = []
    for part in parts:
        slot = _choose_slot(inventory, part, eviction, taken) if part.holding.table else None
        taken += [slot.place] if slot else []
        acquires.append(Acquire(part, slot))
    return acquires


def schedule(inventory: Inventory, acquires: Sequence[Acquire], eviction: Eviction) -> list[Action]:
    """What needs no room is fetched first, so that a bad download is most often found while nothing is lost."""
    free = {holding.file_system: holding.free_space for holding in inventory.holdings}
    actions: list[Action] = []

    def remove(removals: Sequence[Remove]) -> None:
        for removal in eviction.take(removals):
            free[removal.holding.file_system] += removal.instance.size
            actions.append(removal)

    def spare(holding: Holding) -> list[Remove]:
        on_it = [removal for removal in eviction.marked() if removal.holding.file_system == holding.file_system]
        return [removal for removal in on_it if removal.instance != removal.holding.linked()]

    def fits(acquire: Acquire) -> bool:
        if acquire.slot:
            return all(removal.instance.place != acquire.slot.place for removal in eviction.marked())
        return _room_needed(acquire.part) <= free[acquire.part.holding.file_system]

    remove([removal for removal in eviction.marked() if removal.instance.state in ("leftover", "partial")])
    waiting = list(acquires)
    while waiting:
        acquire = next(filter(fits, waiting), waiting[0])
        waiting = [other for other in waiting if other is not acquire]
        part, holding = acquire.part, acquire.part.holding
        if acquire.slot:
            remove([removal for removal in eviction.marked() if removal.instance.place == acquire.slot.place])
            actions.append(acquire)
            continue
        while not fits(acquire):
            if not spare(holding):
                raise FleetError(
                    ErrorCode.NO_SPACE,
                    f"{part.payload.name} needs {_needed(part)}, but {holding.location} "
                    f"has room for {format_size(free[holding.file_system])}",
                    hint="Free some space there, or lower InstancesMax=.",
                )
            remove(spare(holding)[:1])
        free[holding.file_system] -= _room_needed(part)
        actions.append(Acquire(part, spare=tuple(eviction.in_order(spare(holding)))))
    return actions


def _room_needed(part: Part) -> int:
    there = sum(instance.size for instance in part.holding.having("leftover") if instance.path == part.temporary)
    return max(0, part.least_size - there)


def _needed(part: Part) -> str:
    if part.size is not None:
        return format_size(part.size)
    return f"at least about {format_size(part.download_size or part.least_size)}"


def _choose_slot(inventory: Inventory, part: Part, eviction: Eviction, taken: Sequence[tuple[str, int]]) -> Instance:
    holding = part.holding
    kind = holding.transfer.target.match_partition_type
    empty = [instance for instance in holding.having("empty") if not instance.used_by]
    # With the size unknown, the largest is the likeliest to do.
    empty.sort(key=lambda slot: (-slot.size if part.size is None else slot.size, slot.place))
    going = [
        removal.instance
        for removal in eviction.marked()
        if removal.holding.location == holding.location and removal.holding.transfer.target.match_partition_type == kind
    ]
    evictable = eviction.candidates(holding, "pending") + eviction.candidates(holding, "installed")
    slots = [slot for slot in (*empty, *going, *evictable) if slot.place not in taken]
    if not slots:
        raise _no_slot(inventory, holding, part)
    for slot in slots:
        if slot.size >= part.least_size:
            if slot in evictable:
                eviction.mark(holding, slot)
            return slot
    largest = max(slots, key=lambda slot: slot.size)
    raise FleetError(
        ErrorCode.PAYLOAD_TOO_LARGE,
        f"{part.payload.name} needs {_needed(part)}, but partition {largest.place[1]} of {holding.location}, "
        f"the largest slot that it could take, holds {format_size(largest.size)}",
        hint="Make the image smaller or the slots larger.",
    )


def _no_slot(inventory: Inventory, holding: Holding, part: Part) -> FleetError:
    kind = holding.transfer.target.match_partition_type
    partitions = holding.table.partitions if holding.table else ()
    reasons = {
        one.place[1]: inventory.protection(holding, one) or "needed for this update" for one in holding.instances
    }
    for other in holding.staged_for_others:
        reasons[other.place[1]] = f"staged as {other.name} by another transfer, according to {holding.stage_record}"
    slots = [partition for partition in partitions if partition.type == kind or partition.number in reasons]
    problem = f"{holding.transfer.name}: {holding.location} has no free slot for {part.name}"
    if not slots:
        found = ", ".join(sorted({partition_type_name(partition.type) for partition in partitions})) or "none"
        return FleetError(
            ErrorCode.NO_FREE_SLOT,
            f"{problem}: no partition has the type {partition_type_name(kind)}",
            hint=f"Check MatchPartitionType=; the types on the disk are {found}.",
        )
    booted = [instance for instance in holding.having("installed") if instance.is_version(inventory.booted)]
    if len(booted) > 1:
        return FleetError(
            ErrorCode.NO_FREE_SLOT,
            f"{problem}: partitions {' and '.join(sorted(str(one.place[1]) for one in booted))} "
            f"both carry the label of the booted version, {booted[0].name}",
            hint="Find the one in use with lsblk, and give the other the label _empty: "
            f"sfdisk --part-label {holding.location} NUMBER _empty.",
        )
    states = "; ".join(
        f"partition {slot.number} ({slot.label}) is {reasons.get(slot.number, 'no version of this transfer')}"
        for slot in slots
    )
    return FleetError(
        ErrorCode.NO_FREE_SLOT,
        f"{problem}: {states}",
        hint=f"Free one, or add a partition of type {partition_type_name(kind)} with the label _empty.",
    )
