"""From what a host holds and what is wanted to a list of actions. Pure: check mode is this plan, not applied."""

from __future__ import annotations

from collections.abc import Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import compare_versions
from ..state.installed import Inventory
from ..state.missing import Part
from ..state.target import Holding
from . import boot_counters
from .actions import Acquire, Action, Commit, Name, Relink, Remove, RepairTable, Restage, Seal, Stage
from .allocation import choose_slots, schedule
from .eviction import Eviction


def plan_install(
    inventory: Inventory, holdings: Sequence[Holding], versions: Sequence[str], parts: Sequence[Part], *, tidy: bool
) -> list[Action]:
    """Makes `versions` whole in `holdings`, and the last of them current. `tidy` clears leftovers even when idle."""
    commits = {
        pending.place: Commit(holding, pending)
        for holding in holdings
        for version in versions
        if (pending := holding.find(version, "pending")) and not holding.find(version, "installed")
    }
    busy = [part.holding for part in parts] + [commit.holding for commit in commits.values()]
    eviction = Eviction(inventory, versions)
    eviction.mark_leftovers(inventory.holdings if tidy else busy, keep=[part.temporary for part in parts])
    eviction.mark_disabled()
    for holding in holdings if versions and (busy or tidy) else ():
        for pending in holding.having("pending"):
            overtaken = pending.place not in commits and compare_versions(pending.version, versions[-1]) <= 0
            if overtaken and not inventory.protection(holding, pending):
                eviction.mark(holding, pending)
    acquires = choose_slots(inventory, parts, eviction)
    for holding in holdings:
        if arriving := sum(holding is other for other in busy):
            eviction.mark_surplus(holding, arriving=arriving)

    actions = schedule(inventory, acquires, eviction)
    # Removing comes before naming, so that a rerun after a crash still finds work to do and finishes both.
    actions += eviction.take(eviction.marked())
    for holding in holdings:
        own = [acquire for acquire in acquires if acquire.part.holding is holding]
        namings: list[Name | Commit] = [Name(acquire.part, acquire.slot) for acquire in own]
        namings += [commit for commit in commits.values() if commit.holding is holding]
        actions += [boot_counters.as_planned(naming, inventory.menu) for naming in namings]
        actions += boot_counters.to_take_away(holding, versions, inventory.menu)
        unsealed = [instance for instance in holding.having("installed") if instance.unsealed]
        actions += [Seal(holding, instance) for instance in unsealed if any(map(instance.is_version, versions))]
        actions += _link(holding, versions[-1], acquires) if versions else []
    return _finished(inventory, actions)


def plan_stage(inventory: Inventory, version: str, parts: Sequence[Part]) -> list[Action]:
    """Old versions stay until the commit, unless their room is needed."""
    eviction = Eviction(inventory, [version])
    eviction.mark_leftovers(inventory.holdings if parts else (), keep=[part.temporary for part in parts])
    for holding in inventory.enabled if parts else ():
        for pending in eviction.candidates(holding, "pending"):
            eviction.mark(holding, pending)
    acquires = choose_slots(inventory, parts, eviction)
    for part in parts:
        eviction.mark_surplus(part.holding, arriving=1)
    actions = schedule(inventory, acquires, eviction)
    actions += eviction.take(removal for removal in eviction.marked() if removal.instance.state == "pending")
    # systemd takes a version for acquired as soon as one part is pending, so it must see all of them or none.
    hidden = any(holding.table for holding in inventory.enabled)
    actions += _restaged(inventory, actions) if hidden else []
    actions += [Stage(acquire.part, acquire.slot, hidden) for acquire in acquires]
    return _finished(inventory, actions) if actions else []


def _restaged(inventory: Inventory, actions: Sequence[Action]) -> list[Restage]:
    """While a slot has the pending type, systemd-repart fails at boot or adds a slot in its place."""
    gone = [action.instance.place for action in actions if isinstance(action, Remove)]
    restages = {
        instance.place: Restage(holding, instance)
        for holding in inventory.holdings
        for instance in holding.instances
        if instance.is_pending_for_systemd and instance.place not in gone and not instance.used_by
    }
    return list(restages.values())


def plan_removal(inventory: Inventory, version: str) -> list[Action]:
    eviction = Eviction(inventory)
    eviction.mark_leftovers(())
    for holding in inventory.holdings:
        for instance in holding.having("installed", "pending"):
            if not instance.is_version(version):
                continue
            if reason := inventory.protection(holding, instance):
                raise FleetError(ErrorCode.VERSION_PROTECTED, f"{instance.name} cannot be removed: it is {reason}")
            eviction.mark(holding, instance)
    return _finished(inventory, eviction.take(eviction.marked()))


def plan_vacuum(inventory: Inventory) -> list[Action]:
    eviction = Eviction(inventory)
    eviction.mark_leftovers(inventory.holdings)
    eviction.mark_disabled()
    for holding in inventory.enabled:
        for pending in eviction.candidates(holding, "pending"):
            eviction.mark(holding, pending)
        eviction.mark_surplus(holding, spare_linked=True)
    return _finished(inventory, eviction.take(eviction.marked()))


def _link(holding: Holding, version: str, acquires: Sequence[Acquire]) -> list[Action]:
    if not holding.link:
        return []
    instance = holding.find(version, "installed") or holding.find(version, "pending")
    destination = holding.final_node(instance) if instance else None
    for acquire in acquires:
        part = acquire.part
        is_twin = part.holding.location == holding.location and holding.matches(part.name)
        if (part.holding is holding or (is_twin and not destination)) and not compare_versions(part.version, version):
            destination = acquire.slot.node if acquire.slot else part.path
    if not destination or destination == holding.link.destination:
        return []
    if holding.link.blocked:
        raise FleetError(
            ErrorCode.INVALID_TARGET,
            f"{holding.transfer.name}: CurrentSymlink= names {holding.link.path}, which exists and is no symlink",
            hint="Move it out of the way.",
        )
    return [Relink(holding, destination, version)]


def _finished(inventory: Inventory, actions: Sequence[Action]) -> list[Action]:
    """Repairs damaged tables first, and moves a symlink away before what it points at is removed."""
    damaged = {one.location: one for one in inventory.holdings if one.table and one.table.damaged and one.instances}
    finished: list[Action] = [RepairTable(holding) for holding in damaged.values()]
    left = inventory.after_removing([action.instance for action in actions if isinstance(action, Remove)])
    for action in actions:
        if isinstance(action, Remove):
            finished += [
                _fallback_link(holding, remains, left)
                for holding, remains in zip(inventory.holdings, left.holdings)
                if (linked := holding.linked()) and linked.place == action.instance.place
            ]
        finished.append(action)
    return finished


def _fallback_link(holding: Holding, remains: Holding, left: Inventory) -> Relink:
    """To the newest version that stays, a whole one if there is any."""
    staying = remains.having("installed") if holding.transfer.enabled else []
    if not staying:
        return Relink(holding, None)
    newest = sorted(staying, key=lambda instance: left.has_all(instance.version, "installed"))[-1]
    return Relink(holding, newest.node, newest.version)
