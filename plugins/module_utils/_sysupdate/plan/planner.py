"""From what a host holds and what is wanted to a list of actions. Pure: check mode is this plan, not applied."""

from __future__ import annotations

from collections.abc import Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import compare_versions
from ..state.installed import Installed
from ..state.instance import State
from ..state.new_instance import NewInstance
from ..state.owners import claim_title, conflict
from ..state.targets.interface import Target
from . import boot_counters
from .actions import Acquire, Action, Commit, Name, Relink, Remove, RepairTable, Restage, Seal, Stage
from .allocation import choose_slots, schedule
from .eviction import Eviction


def plan_install(
    installed: Installed,
    targets: Sequence[Target],
    versions: Sequence[str],
    missing: Sequence[NewInstance],
    *,
    tidy: bool,
) -> list[Action]:
    """Makes `versions` whole in `targets`, and the last of them current. `tidy` clears leftovers even when idle."""
    commits = {
        pending.key: Commit(target, pending)
        for target in targets
        for version in versions
        if (pending := target.find(version, State.PENDING)) and not target.find(version, State.INSTALLED)
    }
    busy = [new.target for new in missing] + [commit.target for commit in commits.values()]
    eviction = Eviction(installed, versions)
    eviction.mark_leftovers(installed.targets if tidy else busy, keep=[new.temporary for new in missing])
    eviction.mark_disabled()
    for target in targets if versions and (busy or tidy) else ():
        for pending in target.having(State.PENDING):
            overtaken = pending.key not in commits and compare_versions(pending.version, versions[-1]) <= 0
            if overtaken and not installed.protection(target, pending):
                eviction.mark(target, pending)
    acquires = choose_slots(installed, missing, eviction)
    for target in targets:
        if arriving := sum(target is other for other in busy):
            eviction.mark_surplus(target, arriving=arriving)

    actions = schedule(installed, acquires, eviction)
    # Removing comes before naming, so that a rerun after a crash still finds work to do and finishes both.
    actions += eviction.take(eviction.marked())
    for target in targets:
        own = [acquire for acquire in acquires if acquire.new.target is target]
        namings: list[Name | Commit] = [Name(acquire.new, acquire.slot) for acquire in own]
        namings += [commit for commit in commits.values() if commit.target is target]
        actions += [boot_counters.as_planned(naming, installed.menu) for naming in namings]
        actions += boot_counters.to_take_away(target, versions, installed.menu)
        unsealed = [instance for instance in target.having(State.INSTALLED) if instance.unsealed]
        actions += [Seal(target, instance) for instance in unsealed if any(map(instance.is_version, versions))]
        actions += _link(installed, target, versions[-1], acquires) if versions else []
    return _finished(installed, actions)


def plan_stage(installed: Installed, version: str, missing: Sequence[NewInstance]) -> list[Action]:
    """Old versions stay until the commit, unless their room is needed."""
    eviction = Eviction(installed, [version])
    eviction.mark_leftovers(installed.targets if missing else (), keep=[new.temporary for new in missing])
    for target in installed.enabled if missing else ():
        for pending in eviction.candidates(target, State.PENDING):
            eviction.mark(target, pending)
    acquires = choose_slots(installed, missing, eviction)
    for new in missing:
        eviction.mark_surplus(new.target, arriving=1)
    actions = schedule(installed, acquires, eviction)
    actions += eviction.take(removal for removal in eviction.marked() if removal.instance.state is State.PENDING)
    # systemd takes a version for acquired as soon as one part is pending, so it must see all of them or none.
    hidden = any(target.table for target in installed.enabled)
    actions += _restaged(installed, actions) if hidden else []
    actions += [Stage(acquire.new, acquire.slot, hidden) for acquire in acquires]
    return _finished(installed, actions) if actions else []


def _restaged(installed: Installed, actions: Sequence[Action]) -> list[Restage]:
    """While a slot has the pending type, systemd-repart fails at boot or adds a slot in its place."""
    gone = [action.instance.key for action in actions if isinstance(action, Remove)]
    restages = {
        instance.key: Restage(target, instance)
        for target in installed.targets
        for instance in target.instances
        if instance.is_pending_for_systemd and instance.key not in gone and not instance.used_by
    }
    return list(restages.values())


def plan_removal(installed: Installed, version: str) -> list[Action]:
    eviction = Eviction(installed)
    eviction.mark_leftovers(())
    for target in installed.targets:
        for instance in target.having(State.INSTALLED, State.PENDING):
            if not instance.is_version(version):
                continue
            if reason := installed.protection(target, instance):
                raise FleetError(ErrorCode.VERSION_PROTECTED, f"{instance.name} cannot be removed: it is {reason}")
            eviction.mark(target, instance)
    return _finished(installed, eviction.take(eviction.marked()))


def plan_vacuum(installed: Installed) -> list[Action]:
    eviction = Eviction(installed)
    eviction.mark_leftovers(installed.targets)
    eviction.mark_disabled()
    for target in installed.enabled:
        for pending in eviction.candidates(target, State.PENDING):
            eviction.mark(target, pending)
        eviction.mark_surplus(target, spare_linked=True)
    return _finished(installed, eviction.take(eviction.marked()))


def _link(installed: Installed, target: Target, version: str, acquires: Sequence[Acquire]) -> list[Action]:
    if not target.link:
        return []
    instance = target.find(version, State.INSTALLED) or target.find(version, State.PENDING)
    destination = target.final_node(instance) if instance else None
    for acquire in acquires:
        new = acquire.new
        is_twin = new.target.location == target.location and target.matches(new.name)
        if (new.target is target or (is_twin and not destination)) and not compare_versions(new.version, version):
            destination = acquire.slot.node if acquire.slot else new.path
    if not destination or (destination == target.link.destination and not target.link.differs_at_boot):
        return []
    if target.link.held_by:
        raise conflict(
            claim_title(installed.component, target.transfer), target.link.held_by, f"the link {target.link.path}"
        )
    if target.link.blocked:
        raise FleetError(
            ErrorCode.INVALID_TARGET,
            f"{target.transfer.name}: CurrentSymlink= names {target.link.path}, which exists and is no symlink",
            hint="Move it out of the way.",
        )
    return [Relink(target, destination, version)]


def _finished(installed: Installed, actions: Sequence[Action]) -> list[Action]:
    """Repairs damaged tables first, and moves a symlink away before what it points at is removed."""
    damaged = {one.location: one for one in installed.targets if one.table and one.table.damaged and one.instances}
    finished: list[Action] = [RepairTable(target) for target in damaged.values()]
    left = installed.after_removing([action.instance for action in actions if isinstance(action, Remove)])
    for action in actions:
        if isinstance(action, Remove):
            finished += [
                _fallback_link(target, remains, left)
                for target, remains in zip(installed.targets, left.targets)
                if (linked := target.linked()) and linked.key == action.instance.key
            ]
        finished.append(action)
    return finished


def _fallback_link(target: Target, remains: Target, left: Installed) -> Relink:
    """To the newest version that stays, a whole one if there is any."""
    staying = remains.having(State.INSTALLED) if target.transfer.enabled else []
    if not staying:
        return Relink(target, None)
    newest = sorted(staying, key=lambda instance: left.has_all(instance.version, State.INSTALLED))[-1]
    return Relink(target, newest.node, newest.version)
