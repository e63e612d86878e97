"""From what a host holds and what is wanted to a list of actions. Pure: check mode is this plan, not applied."""

from __future__ import annotations

from collections.abc import Sequence

from .._errors import FleetError
from .._formats.versions import compare_versions, newest_version
from .actions import Acquire, Action, Commit, Name, Relink, Remove, RepairTable, Seal, holding_of
from .eviction import Eviction
from .holdings import Holding
from .inventory import Inventory
from .parts import Part
from .room import choose_slots, schedule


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
    # Only what a symlink points at waits until the link has moved.
    actions += eviction.take(removal for removal in eviction.marked() if not _awaits_link(removal))
    for holding in holdings:
        own = [acquire for acquire in acquires if acquire.part.holding is holding]
        actions += [Name(acquire.part, acquire.slot, stage=False) for acquire in own]
        actions += [commit for commit in commits.values() if commit.holding is holding]
        unsealed = [instance for instance in holding.having("installed") if instance.unsealed]
        actions += [Seal(holding, instance) for instance in unsealed if any(map(instance.is_version, versions))]
        actions += _link(holding, versions[-1], acquires) if versions else []
    return _finished(inventory, actions + eviction.take(eviction.marked()))


def plan_stage(inventory: Inventory, version: str, parts: Sequence[Part]) -> list[Action]:
    """Old versions stay until the commit, unless their room is needed."""
    if not parts:
        return []
    eviction = Eviction(inventory, [version])
    eviction.mark_leftovers(inventory.holdings, keep=[part.temporary for part in parts])
    for holding in inventory.enabled:
        for pending in eviction.candidates(holding, "pending"):
            eviction.mark(holding, pending)
    acquires = choose_slots(inventory, parts, eviction)
    for part in parts:
        eviction.mark_surplus(part.holding, arriving=1)
    actions = schedule(inventory, acquires, eviction)
    actions += eviction.take(removal for removal in eviction.marked() if removal.instance.state == "pending")
    return _finished(inventory, actions + [Name(acquire.part, acquire.slot, stage=True) for acquire in acquires])


def plan_removal(inventory: Inventory, version: str) -> list[Action]:
    eviction = Eviction(inventory)
    eviction.mark_leftovers(())
    links: list[Action] = []
    others = [other for other in inventory.versions("installed") if compare_versions(other, version)]
    fallback = newest_version(other for other in others if inventory.has_all(other, "installed"))
    for holding in inventory.holdings:
        for instance in holding.having("installed", "pending"):
            if not instance.is_version(version):
                continue
            if reason := inventory.protection(holding, instance):
                raise FleetError("version_protected", f"{instance.name} cannot be removed: it is {reason}")
            eviction.mark(holding, instance)
            if fallback and instance == holding.linked():
                links += _link(holding, fallback, ())
    return _finished(inventory, links + eviction.take(eviction.marked()))


def plan_vacuum(inventory: Inventory) -> list[Action]:
    eviction = Eviction(inventory)
    eviction.mark_leftovers(inventory.holdings)
    eviction.mark_disabled()
    for holding in inventory.enabled:
        for pending in eviction.candidates(holding, "pending"):
            eviction.mark(holding, pending)
        eviction.mark_surplus(holding, spare_linked=True)
    return _finished(inventory, eviction.take(eviction.marked()))


def _awaits_link(removal: Remove) -> bool:
    return removal.holding.transfer.enabled and removal.instance == removal.holding.linked()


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
            "invalid_target",
            f"{holding.transfer.name}: CurrentSymlink= names {holding.link.path}, which exists and is no symlink",
            hint="Move it out of the way.",
        )
    return [Relink(holding, destination, version)]


def _finished(inventory: Inventory, actions: Sequence[Action]) -> list[Action]:
    """Repairs damaged tables first, and drops a symlink before what it points at."""
    damaged = {holding.location: holding for holding in inventory.enabled if holding.table and holding.table.damaged}
    finished: list[Action] = [RepairTable(holding) for holding in damaged.values()]
    moved = set()
    for action in actions:
        holding = holding_of(action)
        link = holding.link.path if holding.link else None
        if isinstance(action, Relink):
            moved.add(link)
        elif isinstance(action, Remove) and link not in moved and action.instance == holding.linked():
            finished.append(Relink(holding, None))
        finished.append(action)
    return finished
