"""Finds each part a slot or free space, at the cost of as few old versions as possible. Pure."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

from ..._errors import ErrorCode, FleetError
from ..._formats.disk.partition_types import partition_type_name
from ..._formats.text import format_size
from ..state.installed import Installed
from ..state.instance import Instance, State
from ..state.new_instance import NewInstance
from ..state.targets.interface import Target
from .actions import Acquire, Action, Remove
from .eviction import Eviction


def choose_slots(
    installed: Installed, missing: Sequence[NewInstance], eviction: Eviction, *, needs_counter: bool = False
) -> list[Acquire]:
    taken: list[tuple[str, int]] = []
    acquires = []
    for new in missing:
        slot = _choose_slot(installed, new, eviction, taken) if new.target.table else None
        taken += [slot.key] if slot else []
        acquires.append(Acquire(new, slot, needs_counter=needs_counter))
    return acquires


def schedule(installed: Installed, acquires: Sequence[Acquire], eviction: Eviction) -> list[Action]:
    """What needs no room is fetched first, so that a bad download is most often found while nothing is lost."""
    free = {target.file_system: target.free_space for target in installed.targets}
    actions: list[Action] = []

    def remove(removals: Sequence[Remove]) -> None:
        for removal in eviction.take(removals):
            free[removal.target.file_system] += removal.instance.size
            actions.append(removal)
            spare_in_order.cache_clear()

    def spare(file_system: int) -> list[Remove]:
        on_it = [removal for removal in eviction.marked() if removal.target.file_system == file_system]
        return [removal for removal in on_it if removal.instance != removal.target.linked()]

    @functools.cache
    def spare_in_order(file_system: int) -> tuple[Remove, ...]:
        return tuple(eviction.in_order(spare(file_system)))

    def fits(acquire: Acquire) -> bool:
        if acquire.slot:
            return not eviction.removal_of(acquire.slot)
        return _space_needed(acquire.new) <= free[acquire.new.target.file_system]

    remove([removal for removal in eviction.marked() if removal.instance.state in (State.LEFTOVER, State.PARTIAL)])
    waiting = list(acquires)
    while waiting:
        acquire = waiting.pop(next((index for index, one in enumerate(waiting) if fits(one)), 0))
        new, target = acquire.new, acquire.new.target
        if acquire.slot:
            remove(eviction.removal_of(acquire.slot))
            actions.append(acquire)
            continue
        while not fits(acquire):
            if not (going := spare(target.file_system)):
                raise _no_space(installed, new, free[target.file_system])
            remove(going[:1])
        free[target.file_system] -= _space_needed(new)
        actions.append(replace(acquire, spare=spare_in_order(target.file_system)))
    return actions


def _no_space(installed: Installed, new: NewInstance, free: int) -> FleetError:
    target = new.target
    held = ((one.name, installed.protection(target, one)) for one in target.having(State.INSTALLED))
    return FleetError(
        ErrorCode.NO_SPACE,
        f"{new.payload.name} needs {_needed(new)}, but {target.location} has room for {format_size(free)}"
        + "".join(f"; {name} is {reason}" for name, reason in held if reason),
        hint="Free some space there, or lower InstancesMax=.",
    )


def _space_needed(new: NewInstance) -> int:
    there = sum(instance.size for instance in new.target.having(State.LEFTOVER) if instance.path == new.temporary)
    return max(0, new.least_size - there)


def _needed(new: NewInstance) -> str:
    if new.size is not None:
        return format_size(new.size)
    return f"at least about {format_size(new.download_size or new.least_size)}"


def _choose_slot(
    installed: Installed, new: NewInstance, eviction: Eviction, taken: Sequence[tuple[str, int]]
) -> Instance:
    target = new.target
    kind = target.definition.match_partition_type
    empty = [instance for instance in target.having(State.EMPTY) if not installed.protection(target, instance)]
    # With the size unknown, the largest is the likeliest to do.
    empty.sort(key=lambda slot: (-slot.size if new.size is None else slot.size, slot.key))
    going = [
        removal.instance
        for removal in eviction.marked()
        if removal.target.location == target.location and removal.target.definition.match_partition_type == kind
    ]
    evictable = eviction.candidates(target, State.PENDING) + eviction.candidates(target, State.INSTALLED)
    slots = [slot for slot in (*empty, *going, *evictable) if slot.key not in taken]
    if not slots:
        raise _no_slot(installed, target, new)
    for slot in slots:
        if slot.size >= new.least_size:
            if slot in evictable:
                eviction.mark(target, slot)
            return slot
    largest = max(slots, key=lambda slot: slot.size)
    raise FleetError(
        ErrorCode.PAYLOAD_TOO_LARGE,
        f"{new.payload.name} needs {_needed(new)}, but partition {largest.key[1]} of {target.location}, "
        f"the largest slot that it could take, holds {format_size(largest.size)}",
        hint="Make the image smaller or the slots larger.",
    )


def _no_slot(installed: Installed, target: Target, new: NewInstance) -> FleetError:
    kind = target.definition.match_partition_type
    partitions = target.table.partitions if target.table else ()
    reasons = {one.key[1]: installed.protection(target, one) or "needed for this update" for one in target.instances}
    for other in target.staged_for_others:
        reasons[other.key[1]] = f"staged as {other.name} by another transfer, according to {target.stage_record}"
    slots = [partition for partition in partitions if partition.type == kind or partition.number in reasons]
    problem = f"{target.transfer.name}: {target.location} has no free slot for {new.name}"
    if not slots:
        found = ", ".join(sorted({partition_type_name(partition.type) for partition in partitions})) or "none"
        return FleetError(
            ErrorCode.NO_FREE_SLOT,
            f"{problem}: no partition has the type {partition_type_name(kind)}",
            hint=f"Check MatchPartitionType=; the types on the disk are {found}.",
        )
    booted = [instance for instance in target.having(State.INSTALLED) if instance.is_version(installed.booted)]
    if len(booted) > 1:
        return FleetError(
            ErrorCode.NO_FREE_SLOT,
            f"{problem}: partitions {' and '.join(sorted(str(one.key[1]) for one in booted))} "
            f"both carry the label of the booted version, {booted[0].name}",
            hint="Find the one in use with lsblk, and give the other the label _empty: "
            f"sfdisk --part-label {target.location} NUMBER _empty.",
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
