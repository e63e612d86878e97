"""All targets of a component taken together: which versions are there, and which must stay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..._errors import FleetError, as_fleet_error
from ..._formats.versions import compare_versions, has_version, newest_version, same_version, sort_versions, version_key
from ..._system.boot.menu import BootMenu
from ..._system.boot.menu_files import read_menu
from ..._system.os_release import release_version
from ..definitions.catalog import Catalog
from ..definitions.transfer import BootRole, Transfer
from .booted import booted_version, core, version_started_by, with_versions
from .target import Holding, Instance, read_holding


@dataclass(frozen=True)
class Inventory:
    """`holdings` are in the order of installation. `booted` is None for a component that is no part of the OS.

    `claimed` is the version in os-release, and `menu` is there if a transfer installs boot entries.
    """

    holdings: tuple[Holding, ...]
    booted: str | None
    is_component: bool
    errors: dict[str, FleetError]
    claimed: str | None = None
    menu: BootMenu | None = None

    @property
    def enabled(self) -> list[Holding]:
        return [holding for holding in self.holdings if holding.transfer.enabled]

    def versions(self, *states: str) -> list[str]:
        """Those that any enabled transfer has, oldest first."""
        found = [instance.version for holding in self.enabled for instance in holding.having(*states)]
        return list({version_key(version): version for version in sort_versions(found)}.values())

    def has_any(self, version: str | None) -> bool:
        return any(holding.find(version, "installed") for holding in self.enabled)

    def has_all(self, version: str, *states: str) -> bool:
        return all(holding.find(version, *states) for holding in self.enabled)

    def linked_version(self) -> str | None:
        links = [(holding.transfer.is_optional, holding.linked()) for holding in self.enabled]
        return next((linked.version for optional, linked in sorted(links, key=lambda link: link[0]) if linked), None)

    def current_version(self) -> str | None:
        """What CurrentSymlink= points at, else the newest version that has all the parts that are not optional."""
        whole, linked = self.whole_versions(), self.linked_version()
        return linked if linked and has_version(whole, linked) else newest_version(whole or self.versions("installed"))

    def whole_versions(self) -> list[str]:
        needed = core(self.holdings)
        return [one for one in self.versions("installed") if all(holding.find(one, "installed") for holding in needed)]

    def next_version(self) -> str | None:
        """The one that the boot loader starts next, if that is one of these."""
        entry = self.menu.next_entry if self.menu and not self.menu.loader.is_foreign else None
        return version_started_by(entry, self.holdings) if entry else None

    def after_removing(self, gone: Sequence[Instance]) -> Inventory:
        left = (replace(one, instances=tuple(i for i in one.instances if i not in gone)) for one in self.holdings)
        return replace(self, holdings=tuple(left))

    def is_booted(self, version: str) -> bool:
        return same_version(version, self.booted)

    def is_obsolete(self, version: str) -> bool:
        minimums = (holding.transfer.min_version for holding in self.enabled)
        return any(compare_versions(version, minimum) < 0 for minimum in minimums if minimum)

    def needs_reboot(self, current: str | None) -> bool:
        """Whether a reboot would change what runs. Only where the boot menu cannot tell is `current` taken to."""
        menu = self.menu
        entry = menu.next_entry if menu and not menu.loader.is_foreign else None
        if menu and entry and self.booted and (self.has_any(self.booted) or not self.is_component):
            if version := self.next_version():
                return not (self.is_booted(version) and menu.is_in_running_profile(entry))
            if menu.booted_entry:
                return not entry.is_same(menu.booted_entry)
        return self.replaces_booted(current)

    def replaces_booted(self, version: str | None) -> bool:
        if not version or not self.booted or self.is_booted(version):
            return False
        if self.has_any(self.booted):
            return True
        is_os = any(_is_os_part(holding.transfer) for holding in self.enabled)
        return not self.is_component and (is_os or compare_versions(version, self.booted) > 0)

    def protection(self, holding: Holding, instance: Instance) -> str | None:
        """Why this instance must stay, in words, or None."""
        if instance.used_by:
            return f"in use: {instance.used_by}"
        if instance.state != "installed" and instance.state != "pending":
            return None
        transfer = holding.transfer
        if transfer.enabled and instance.state == "installed":
            if instance.is_version(self.booted):
                return "the booted version"
            for other in core(self.holdings):
                if used := next(
                    (one for one in other.instances if one.used_by and one.is_version(instance.version)), None
                ):
                    return f"of one version with {used.name}, which is in use"
        guardians = [transfer]
        for other in self.enabled:
            shares_it = any(instance.place == theirs.place for theirs in other.instances)
            # A boot entry that stays needs what backs it.
            needs_it = other.transfer.is_boot_entry and transfer.enabled and not transfer.is_optional
            if shares_it or (needs_it and other.find(instance.version, "installed")):
                guardians.append(other.transfer)
        for guardian in guardians:
            if any(instance.is_version(version) for version in guardian.protect_version):
                return f"named by ProtectVersion= in {guardian.name}"
        return None

    def last_resort(self) -> str | None:
        """Where the booted version is not whole, the whole one that must outlast an update that fails."""
        whole = self.whole_versions() if any(one.transfer.is_boot_entry for one in core(self.holdings)) else []
        if has_version(whole, self.booted):
            return None

        def rank(version: str) -> tuple[bool, bool]:
            parts = ((holding, holding.find(version, "installed")) for holding in core(self.holdings))
            stays_in_part = any(self.protection(holding, instance) for holding, instance in parts if instance)
            return stays_in_part, same_version(version, self.next_version())

        return max(reversed(whole), key=rank, default=None)


def read_inventory(catalog: Catalog, transfers: Sequence[Transfer]) -> Inventory:
    """A target that cannot be read goes into `errors`."""
    holdings = []
    errors = {}
    for transfer in transfers:
        try:
            holdings.append(read_holding(catalog.machine.root, transfer))
        except (FleetError, OSError) as caught:
            error = as_fleet_error(caught)
            errors[transfer.name] = FleetError(error.code, f"{transfer.name}: {error.message}", hint=error.hint)
    follows_os = not catalog.component or any(_is_os_part(transfer) for transfer in transfers)
    # Whatever the files are called, a boot entry comes after all that backs it.
    holdings.sort(key=lambda holding: holding.transfer.boot_role)
    settled, root, menu = _settle_claims(holdings), catalog.machine.root, None
    if any(holding.transfer.enabled and holding.transfer.boot_role >= BootRole.IMAGE for holding in settled):
        menu = with_versions(root, read_menu(catalog.machine), settled)
    claimed = release_version(catalog.os_release) if follows_os else None
    booted = booted_version(root, settled, menu, claimed) if follows_os else None
    menu = menu and replace(menu, running_version=booted)
    return Inventory(settled, booted, bool(catalog.component), errors, claimed, menu)


def _is_os_part(transfer: Transfer) -> bool:
    return transfer.target.type == "partition" or transfer.is_boot_entry


def _settle_claims(holdings: Sequence[Holding]) -> tuple[Holding, ...]:
    """os_@v also matches os_7_verity, as version 7_verity. The pattern that explains more of a name owns it."""

    def rank(holding: Holding, instance: Instance) -> tuple[int, bool]:
        return len(instance.version), not holding.transfer.enabled

    best: dict[tuple[str, int], tuple[int, bool]] = {}
    for holding in holdings:
        for instance in holding.instances:
            best[instance.place] = min(rank(holding, instance), best.get(instance.place, rank(holding, instance)))
    return tuple(
        replace(holding, instances=tuple(one for one in holding.instances if rank(holding, one) == best[one.place]))
        for holding in holdings
    )
