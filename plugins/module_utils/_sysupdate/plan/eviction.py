"""Decides what goes, and in which order. Pure."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Sequence

from ..state.installed import Inventory
from ..state.names import REMOVED_PREFIX
from ..state.target import Holding, Instance
from .actions import Remove


class Eviction:
    """Instances are first marked, and later taken off the list as actions, each once."""

    def __init__(self, inventory: Inventory, wanted: Sequence[str] = ()) -> None:
        self._inventory = inventory
        self._wanted = [*wanted, inventory.last_resort()] if wanted else []
        self._marked: dict[tuple[str, int], Remove] = {}
        self._taken: set[tuple[str, int]] = set()

    def mark(self, holding: Holding, instance: Instance) -> None:
        for removal in self._with_boot_entries(Remove(holding, instance)):
            self._marked.setdefault(removal.instance.place, removal)

    def mark_leftovers(self, holdings: Collection[Holding], *, keep: Collection[str] = ()) -> None:
        """`keep` has the paths of partial downloads that will be continued."""
        for holding in self._inventory.holdings:
            sweep = holding.transfer.target.remove_temporary and any(holding is other for other in holdings)
            for instance in holding.having("leftover", "partial"):
                half_removed = os.path.basename(instance.path).startswith(REMOVED_PREFIX)
                goes = sweep or half_removed or instance.state == "partial"
                if goes and instance.path not in keep and not instance.used_by:
                    self.mark(holding, instance)

    def mark_disabled(self) -> None:
        for holding in self._inventory.holdings:
            if not holding.transfer.enabled:
                for instance in holding.having("installed", "pending"):
                    if not self._inventory.protection(holding, instance):
                        self.mark(holding, instance)

    def mark_surplus(self, holding: Holding, *, arriving: int = 0, spare_linked: bool = False) -> None:
        limit = holding.transfer.target.instances_max
        staying = [instance for instance in holding.having("installed") if instance.place not in self._marked]
        surplus = len(staying) + arriving - limit if limit else 0
        candidates = [
            one for one in self.candidates(holding, "installed") if not spare_linked or one != holding.linked()
        ]
        for instance in [one for one in candidates if one in staying][: max(surplus, 0)]:
            self.mark(holding, instance)

    def candidates(self, holding: Holding, state: str) -> list[Instance]:
        """Those that may go, oldest first. What CurrentSymlink= points at is in service, so it comes last."""
        free = [
            instance
            for instance in holding.having(state)
            if not any(map(instance.is_version, self._wanted)) and not self._inventory.protection(holding, instance)
        ]
        return sorted(free, key=lambda instance: instance == holding.linked())

    def marked(self) -> list[Remove]:
        """Not yet taken, in the order they were marked."""
        return [removal for place, removal in self._marked.items() if place not in self._taken]

    def take(self, removals: Iterable[Remove]) -> list[Remove]:
        ordered = self.in_order(removals)
        self._taken.update(removal.instance.place for removal in ordered)
        return ordered

    def in_order(self, removals: Iterable[Remove]) -> list[Remove]:
        """With the boot entries that they back, in the reverse order of installation."""
        places = {one.instance.place for removal in removals for one in self._with_boot_entries(removal)}
        chosen = [removal for removal in self.marked() if removal.instance.place in places]
        return sorted(chosen, key=lambda removal: -self._position(removal.holding))

    def _with_boot_entries(self, removal: Remove) -> list[Remove]:
        transfer = removal.holding.transfer
        if transfer.is_optional or removal.instance.state != "installed":
            return [removal]
        return [removal] + [
            Remove(later, entry)
            for later in self._inventory.holdings[self._position(removal.holding) + 1 :]
            if later.transfer.is_boot_entry and later.transfer.enabled
            for entry in later.having("installed")
            if entry.is_version(removal.instance.version)
        ]

    def _position(self, holding: Holding) -> int:
        return next(index for index, other in enumerate(self._inventory.holdings) if other is holding)
