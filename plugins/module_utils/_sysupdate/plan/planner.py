"""From what a host holds and what is wanted to a list of actions. Pure: check mode is this plan, not applied."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import compare_versions, same_version
from ..options import Risk
from ..state.installed import Installed
from ..state.instance import State
from ..state.new_instance import NewInstance
from ..state.owners import claim_title, conflict
from ..state.targets.interface import Target
from . import boot_counters, safeguards
from .actions import Acquire, Action, Commit, Name, Relink, Remove, Restage, Seal, Stage, target_of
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
    eviction.mark_leftovers(installed.targets if tidy else busy, keep={new.temporary for new in missing})
    eviction.mark_disabled()
    for target in targets if versions and (busy or tidy) else ():
        for pending in target.having(State.PENDING):
            if pending.key not in commits and compare_versions(pending.version, versions[-1]) <= 0:
                eviction.mark_unless_held(target, pending)
    acquires = choose_slots(installed, missing, eviction, needs_counter=not installed.rules.accepts(Risk.NO_FALLBACK))
    arriving = Counter(target.transfer.name for target in busy)
    for target in targets:
        if target.transfer.name in arriving:
            eviction.mark_surplus(target, arriving=arriving[target.transfer.name])

    actions = schedule(installed, acquires, eviction)
    # Removing comes before naming, so that a rerun after a crash still finds work to do and finishes both.
    actions += eviction.take(eviction.marked())
    actions += _unlinked(installed, actions)
    namings: dict[str, list[Name | Commit]] = {target.transfer.name: [] for target in targets}
    arrivals: list[Name | Commit] = [*(Name(acquire.new, acquire.slot) for acquire in acquires), *commits.values()]
    for naming in arrivals:
        namings[target_of(naming).transfer.name].append(boot_counters.as_planned(naming, installed.menu))
    for target in targets:
        actions += namings[target.transfer.name]
        actions += boot_counters.to_take_away(target, versions, installed.menu)
        unsealed = [instance for instance in target.having(State.INSTALLED) if instance.unsealed]
        actions += [Seal(target, instance) for instance in unsealed if any(map(instance.is_version, versions))]
        actions += _link(installed, target, versions[-1], acquires) if versions else []
    return _finished(installed, actions)


def plan_stage(installed: Installed, version: str, missing: Sequence[NewInstance]) -> list[Action]:
    """Old versions stay until the commit, unless their room is needed."""
    eviction = Eviction(installed, [version])
    eviction.mark_leftovers(installed.targets if missing else (), keep={new.temporary for new in missing})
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
    return _finished(installed, actions)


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
            if instance.is_version(version):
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
    removals = eviction.take(eviction.marked())
    return _finished(installed, [*removals, *_unlinked(installed, removals)])


def _unlinked(installed: Installed, actions: Sequence[Action]) -> list[Relink]:
    """An extension whose feature is off may be held, but must not be merged again."""
    gone = {action.instance.key for action in actions if isinstance(action, Remove)}
    in_service = {target.link.path for target in installed.enabled if target.link}
    return [
        Relink(target, None)
        for target in installed.targets
        if target.transfer.is_off and target.extension_kinds and target.link and target.link.path not in in_service
        if (linked := target.linked()) and linked.key not in gone and not linked.shared_with
    ]


def _link(installed: Installed, target: Target, version: str, acquires: Sequence[Acquire]) -> list[Action]:
    if not target.link:
        return []
    instance = target.find(version, State.INSTALLED) or target.find(version, State.PENDING)
    destination = target.final_node(instance) if instance else None
    own = [one for one in acquires if one.new.target is target and same_version(one.new.version, version)]
    # Two transfers may name one file, which only the first of them fetches.
    twins = (
        one
        for one in acquires
        if one.new.target.location == target.location and same_version(one.new.version, version)
        if target.matches(one.new.name)
    )
    if acquire := own[0] if own else None if destination else next(twins, None):
        destination = acquire.slot.node if acquire.slot else acquire.new.path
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
    """Every plan ends here. It repairs damaged tables first, and moves a link away before what it points at goes."""
    safeguards.require_allowed(installed, actions)
    finished: list[Action] = [*safeguards.table_repairs(installed, actions)]
    left = installed.after_removing([action.instance for action in actions if isinstance(action, Remove)])
    links: dict[tuple[str, int], list[tuple[Target, Target]]] = {}
    for target, remains in zip(installed.targets, left.targets):
        if linked := target.linked():
            links.setdefault(linked.key, []).append((target, remains))
    for action in actions:
        if isinstance(action, Remove):
            finished += [
                _fallback_link(target, remains, left) for target, remains in links.get(action.instance.key, ())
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
