"""Decides what goes, and in which order. Pure."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Sequence

from ..state.installed import Installed
from ..state.instance import Instance, State
from ..state.names import REMOVED_PREFIX
from ..state.targets.interface import Target
from .actions import Remove


class Eviction:
    """Instances are first marked, and later taken off the list as actions, each once."""

    def __init__(self, installed: Installed, wanted: Sequence[str] = ()) -> None:
        self._installed = installed
        self._wanted = [*wanted, installed.last_resort()] if wanted else []
        self._marked: dict[tuple[str, int], Remove] = {}
        self._taken: set[tuple[str, int]] = set()

    def mark(self, target: Target, instance: Instance) -> None:
        for removal in self._with_boot_entries(Remove(target, instance)):
            self._marked.setdefault(removal.instance.key, removal)

    def mark_leftovers(self, targets: Collection[Target], *, keep: Collection[str] = ()) -> None:
        """`keep` has the paths of partial downloads that will be continued."""
        for target in self._installed.targets:
            sweep = target.definition.remove_temporary and any(target is other for other in targets)
            for instance in target.having(State.LEFTOVER, State.PARTIAL):
                half_removed = os.path.basename(instance.path).startswith(REMOVED_PREFIX)
                goes = sweep or half_removed or instance.state is State.PARTIAL
                if goes and instance.path not in keep and not instance.used_by:
                    self.mark(target, instance)

    def mark_disabled(self) -> None:
        for target in self._installed.targets:
            if not target.transfer.enabled:
                for instance in target.having(State.INSTALLED, State.PENDING):
                    if not self._installed.protection(target, instance):
                        self.mark(target, instance)

    def mark_surplus(self, target: Target, *, arriving: int = 0, spare_linked: bool = False) -> None:
        limit = target.definition.instances_max
        staying = [instance for instance in target.having(State.INSTALLED) if instance.key not in self._marked]
        surplus = len(staying) + arriving - limit if limit else 0
        candidates = [
            one for one in self.candidates(target, State.INSTALLED) if not spare_linked or one != target.linked()
        ]
        for instance in [one for one in candidates if one in staying][: max(surplus, 0)]:
            self.mark(target, instance)

    def candidates(self, target: Target, state: State) -> list[Instance]:
        """Those that may go, oldest first. What CurrentSymlink= points at is in service, so it comes last."""
        free = [
            instance
            for instance in target.having(state)
            if not any(map(instance.is_version, self._wanted)) and not self._installed.protection(target, instance)
        ]
        return sorted(free, key=lambda instance: instance == target.linked())

    def marked(self) -> list[Remove]:
        """Not yet taken, in the order they were marked."""
        return [removal for key, removal in self._marked.items() if key not in self._taken]

    def take(self, removals: Iterable[Remove]) -> list[Remove]:
        ordered = self.in_order(removals)
        self._taken.update(removal.instance.key for removal in ordered)
        return ordered

    def in_order(self, removals: Iterable[Remove]) -> list[Remove]:
        """With the boot entries that they back, in the reverse order of installation."""
        keys = {one.instance.key for removal in removals for one in self._with_boot_entries(removal)}
        chosen = [removal for removal in self.marked() if removal.instance.key in keys]
        return sorted(chosen, key=lambda removal: -self._position(removal.target))

    def _with_boot_entries(self, removal: Remove) -> list[Remove]:
        transfer = removal.target.transfer
        if transfer.is_optional or removal.instance.state is not State.INSTALLED:
            return [removal]
        return [removal] + [
            Remove(later, entry)
            for later in self._installed.targets[self._position(removal.target) + 1 :]
            if later.transfer.is_boot_entry and later.transfer.enabled
            for entry in later.having(State.INSTALLED)
            if entry.is_version(removal.instance.version)
        ]

    def _position(self, target: Target) -> int:
        return next(index for index, other in enumerate(self._installed.targets) if other is target)
