"""Decides what goes, and in which order. Pure."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Sequence

from ..._errors import ErrorCode, FleetError
from ..state.installed import Installed
from ..state.instance import Instance, State
from ..state.names import REMOVED_PREFIX
from ..state.targets.interface import Target
from .actions import Remove


class Eviction:
    """Instances are first marked, and later taken off the list as actions, each once. Nothing held gets on it."""

    def __init__(self, installed: Installed, wanted: Sequence[str] = ()) -> None:
        self._installed = installed
        self._wanted = [*wanted, installed.last_resort()] if wanted else []
        self._positions = {target.transfer.name: position for position, target in enumerate(installed.targets)}
        self._turns: dict[tuple[str, int], int] = {}
        self._waiting: dict[tuple[str, int], Remove] = {}

    def mark(self, target: Target, instance: Instance) -> None:
        if reason := self._installed.protection(target, instance):
            raise FleetError(ErrorCode.VERSION_PROTECTED, f"{instance.name} cannot be removed: it is {reason}")
        for removal in self._with_boot_entries(Remove(target, instance)):
            if removal.instance.key not in self._turns:
                self._turns[removal.instance.key] = len(self._turns)
                self._waiting[removal.instance.key] = removal

    def mark_unless_held(self, target: Target, instance: Instance) -> None:
        if not self._installed.protection(target, instance):
            self.mark(target, instance)

    def mark_leftovers(self, targets: Collection[Target], *, keep: Collection[str] = ()) -> None:
        """`keep` has the paths of partial downloads that will be continued."""
        swept = {target.transfer.name for target in targets if target.definition.remove_temporary}
        for target in self._installed.targets:
            for instance in target.having(State.LEFTOVER, State.PARTIAL):
                half_removed = os.path.basename(instance.path).startswith(REMOVED_PREFIX)
                goes = target.transfer.name in swept or half_removed or instance.state is State.PARTIAL
                if goes and instance.path not in keep:
                    self.mark_unless_held(target, instance)

    def mark_disabled(self) -> None:
        for target in self._installed.targets:
            for instance in target.having(State.INSTALLED, State.PENDING) if target.transfer.is_off else ():
                self.mark_unless_held(target, instance)

    def mark_surplus(self, target: Target, *, arriving: int = 0, spare_linked: bool = False) -> None:
        limit, linked = target.definition.instances_max, target.linked() if spare_linked else None
        staying = {instance.key for instance in target.having(State.INSTALLED) if instance.key not in self._turns}
        surplus = len(staying) + arriving - limit if limit else 0
        candidates = [one for one in self.candidates(target, State.INSTALLED) if one != linked and one.key in staying]
        for instance in candidates[: max(surplus, 0)]:
            self.mark(target, instance)

    def candidates(self, target: Target, state: State) -> list[Instance]:
        """Those that may go, oldest first. What CurrentSymlink= points at is in service, so it comes last."""
        linked = target.linked()
        free = [
            instance
            for instance in target.having(state)
            if not any(map(instance.is_version, self._wanted)) and not self._installed.protection(target, instance)
        ]
        return sorted(free, key=lambda instance: instance == linked)

    def marked(self) -> list[Remove]:
        """Not yet taken, in the order they were marked."""
        return list(self._waiting.values())

    def removal_of(self, instance: Instance) -> list[Remove]:
        """If it is marked and not yet taken."""
        return [self._waiting[instance.key]] if instance.key in self._waiting else []

    def take(self, removals: Iterable[Remove]) -> list[Remove]:
        ordered = self.in_order(removals)
        for removal in ordered:
            del self._waiting[removal.instance.key]
        return ordered

    def in_order(self, removals: Iterable[Remove]) -> list[Remove]:
        """With the boot entries that they back, in the reverse order of installation."""
        keys = {one.instance.key for removal in removals for one in self._with_boot_entries(removal)}
        chosen = [self._waiting[key] for key in keys if key in self._waiting]
        return sorted(
            chosen, key=lambda one: (-self._positions[one.target.transfer.name], self._turns[one.instance.key])
        )

    def _with_boot_entries(self, removal: Remove) -> list[Remove]:
        entries = self._installed.holds.entries_backed_by(removal.target, removal.instance)
        return [removal, *(Remove(target, entry) for target, entry in entries)]
