"""All targets of a component taken together: which versions are there, and which must stay."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..._errors import FleetError, as_fleet_error
from ..._formats.patterns import claim_rank
from ..._formats.versions import compare_versions, has_version, newest_version, same_version, sort_versions, version_key
from ..._system.boot.interface import Boot, Versions
from ..._system.boot.menu import BootMenu
from ..._system.boot.menu_files import read_menu
from ..._system.boot.partitions import find_esp
from ..._system.boot.pcrlock import sealed_disk_risk
from ..._system.machine import Machine
from ..._system.os_release import release_version
from ..._system.pending_reboot import awaits_reboot
from ..._system.rollout_record import Standing, read_standing
from ..definitions.catalog import Catalog
from ..definitions.transfer import BootRole, Transfer
from ..options import STRICT, Rules
from .booted import booted_version, core, version_started_by, with_versions
from .holds import Holds, held_versions
from .instance import Instance, State
from .locations import Listings
from .owners import Owners
from .targets.choice import read_target, with_loop_devices
from .targets.interface import Target
from .targets.links import with_links


@dataclass(frozen=True)
class Installed:
    """`targets` are in the order of installation. `booted` is None for a component that is no part of the OS.

    `claimed` is the version in os-release, and `menu` is there if a transfer installs boot entries.
    `boot` is there in its place under a boot loader that has no such menu.
    `sealed_disk` says why a new kernel might not unlock the disk.
    `unread` is a definition or record that could not be read, without which nobody knows what is whole or held.
    """

    targets: tuple[Target, ...]
    booted: str | None
    component: str | None
    errors: dict[str, FleetError]
    claimed: str | None
    menu: BootMenu | None
    standing: Standing
    rules: Rules
    sealed_disk: str | None
    unread: FleetError | None
    boot_files_changed: bool
    boot: Boot | None = None

    @functools.cached_property
    def enabled(self) -> list[Target]:
        return [target for target in self.targets if target.transfer.enabled]

    def versions(self, *states: State) -> list[str]:
        """Those that any enabled transfer has, oldest first."""
        found = [instance.version for target in self.enabled for instance in target.having(*states)]
        return list({version_key(version): version for version in sort_versions(found)}.values())

    def has_any(self, version: str | None) -> bool:
        return any(target.find(version, State.INSTALLED) for target in self.enabled)

    def has_all(self, version: str, *states: State) -> bool:
        return all(target.find(version, *states) for target in self.enabled)

    def linked_version(self) -> str | None:
        links = [(target.transfer.is_optional, target.linked()) for target in self.enabled]
        return next((linked.version for optional, linked in sorted(links, key=lambda link: link[0]) if linked), None)

    def current_version(self) -> str | None:
        """What CurrentSymlink= points at, else the newest version that has all the parts that are not optional."""
        whole, linked = self.whole_versions(), self.linked_version()
        return (
            linked if linked and has_version(whole, linked) else newest_version(whole or self.versions(State.INSTALLED))
        )

    def whole_versions(self) -> list[str]:
        needed = core(self.targets)
        return [
            one for one in self.versions(State.INSTALLED) if all(target.find(one, State.INSTALLED) for target in needed)
        ]

    def next_version(self) -> str | None:
        """The one that the boot loader starts next, if that is one of these."""
        if self.boot:
            return self.boot.next
        entry = self.menu.next_entry if self.menu and not self.menu.loader.is_foreign else None
        return version_started_by(entry, self.targets) if entry else None

    def for_loader(self) -> Versions:
        needed = core(self.targets)
        entries = [target for target in self.enabled if target.transfer.boot_role >= BootRole.IMAGE]
        has_kernel = any(one.transfer.boot_role >= BootRole.KERNEL or one.transfer.os_mount for one in needed)
        last = (needed[-1].find(version, State.INSTALLED) for version in (self.whole_versions() if needed else ()))
        patterns = [target.definition.match_pattern for target in entries]
        return Versions(
            running=self.booted,
            installed=self.versions(State.INSTALLED)[::-1],
            whole=[instance.version for instance in last if instance],
            has_entries=bool(self.menu) or has_kernel or not self.component,
            menu=self.menu,
            counts_boots=bool(entries) and all(any("+@l-@d" in one.text for one in own) for own in patterns),
        )

    def after_removing(self, gone: Sequence[Instance]) -> Installed:
        keys = {instance.key for instance in gone}
        left = (replace(one, instances=tuple(i for i in one.instances if i.key not in keys)) for one in self.targets)
        return replace(self, targets=tuple(left))

    def is_booted(self, version: str) -> bool:
        return same_version(version, self.booted)

    def is_obsolete(self, version: str) -> bool:
        minimums = (target.transfer.min_version for target in self.enabled)
        return any(compare_versions(version, minimum) < 0 for minimum in minimums if minimum)

    def needs_reboot(self, current: str | None) -> bool:
        """Whether a reboot would change what runs. Only where the boot menu cannot tell is `current` taken to."""
        if self.boot_files_changed:
            return True
        if self.boot and self.boot.next and self.booted:
            return not self.is_booted(self.boot.next)
        menu = self.menu
        entry = menu.next_entry if menu and not menu.loader.is_foreign else None
        if menu and entry and self.booted and (self.has_any(self.booted) or not self.component):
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
        is_os = any(target.transfer.is_os_part for target in self.enabled)
        return not self.component and (is_os or compare_versions(version, self.booted) > 0)

    @functools.cached_property
    def holds(self) -> Holds:
        versions = held_versions(self.booted, self.whole_versions(), self.menu, self.boot, self.standing, self.rules)
        return Holds(self.targets, versions, self.rules)

    def protection(self, target: Target, instance: Instance) -> str | None:
        """Why this instance must stay, in words, or None."""
        return self.holds.reason(target, instance)

    def ban(self, version: str) -> str | None:
        """What the host's record holds against it."""
        return next((why for one, why in self.standing.banned.items() if same_version(one, version)), None)

    def last_resort(self) -> str | None:
        """Where the booted version is not whole, the whole one that must outlast an update that fails."""
        whole = self.whole_versions() if any(one.transfer.is_boot_entry for one in core(self.targets)) else []
        if has_version(whole, self.booted):
            return None

        def rank(version: str) -> tuple[bool, bool]:
            found = ((target, target.find(version, State.INSTALLED)) for target in core(self.targets))
            stays_in_part = any(self.protection(target, instance) for target, instance in found if instance)
            return stays_in_part, same_version(version, self.next_version())

        return max(reversed(whole), key=rank, default=None)


def read_installed(
    catalog: Catalog,
    transfers: Sequence[Transfer],
    owners: Owners,
    rules: Rules = STRICT,
    unread: FleetError | None = None,
) -> Installed:
    """A target that cannot be read goes into `errors`."""
    targets = []
    errors = {}
    listings = Listings()
    for transfer in transfers:
        try:
            targets.append(owners.own_part(read_target(catalog.machine.root, transfer, listings)))
        except (FleetError, OSError) as caught:
            error = as_fleet_error(caught)
            errors[transfer.name] = FleetError(error.code, f"{transfer.name}: {error.message}", hint=error.hint)
    follows_os = not catalog.component or any(transfer.is_os_part for transfer in transfers)
    # Whatever the files are called, a boot entry comes after all that backs it.
    targets.sort(key=lambda target: target.transfer.boot_role)
    root, menu = catalog.machine.root, None
    settled = with_links(root, with_loop_devices(_settle_claims(targets)))
    has_menu = not catalog.machine.boot_loader or catalog.machine.boot_loader.has_menu
    if has_menu and any(target.transfer.enabled and target.transfer.boot_role >= BootRole.IMAGE for target in settled):
        menu = with_versions(root, read_menu(catalog.machine), settled)
    claimed = release_version(catalog.os_release) if follows_os else None
    booted = booted_version(root, settled, menu, claimed) if follows_os else None
    menu = menu and replace(menu, running_version=booted)
    try:
        standing = read_standing(catalog.machine, catalog.component, find_esp(catalog.machine.root))
    except (FleetError, OSError) as caught:
        standing, unread = Standing({}, None, None), unread or as_fleet_error(caught)
    sealed_disk = sealed_disk_risk(root) if menu else None
    installed = Installed(
        settled,
        booted,
        catalog.component,
        errors,
        claimed,
        menu,
        standing,
        rules,
        sealed_disk,
        unread,
        awaits_reboot(root, booted),
    )
    return installed if has_menu else _with_boot(catalog.machine, installed)


def _with_boot(machine: Machine, installed: Installed) -> Installed:
    # Other hosts need not compile the loaders.
    from ..._system.boot.choice import choose_loader

    versions = installed.for_loader()
    try:
        return replace(installed, boot=choose_loader(machine).read(versions)) if versions.has_entries else installed
    except (FleetError, OSError) as caught:
        return replace(installed, unread=installed.unread or as_fleet_error(caught))


def _settle_claims(targets: Sequence[Target]) -> tuple[Target, ...]:
    """A name belongs to the pattern that explains more of it, and then to the transfer that is on."""

    def rank(target: Target, instance: Instance) -> tuple[int, bool]:
        return claim_rank(instance.version), not target.transfer.enabled

    best: dict[tuple[str, int], tuple[int, bool]] = {}
    for target in targets:
        for instance in target.instances:
            best[instance.key] = min(rank(target, instance), best.get(instance.key, rank(target, instance)))
    return tuple(
        replace(target, instances=tuple(one for one in target.instances if rank(target, one) == best[one.key]))
        for target in targets
    )
