"""systemd-boot, through its menu. Each change is a pure function that gives the same menu when it is applied twice.

The previous entry is pinned as the default and the new one is asked for once, so any second boot is the old version,
even if systemd has marked the new one good by then. A counter of one try does the same without EFI variables.
Every entry is taken in the profile that ran when the trial began.
"""

from __future__ import annotations

from collections.abc import Callable

from ..._errors import ErrorCode, FleetError
from ..._formats.boot.entries import BootEntry, EntryStatus
from ..._formats.boot.order import pattern_for_profile
from ..._formats.versions import compare_versions
from .interface import Boot, BootLoader, Switch, Versions
from .menu import BootMenu
from .menu_files import write_menu


class SystemdBoot(BootLoader):
    def read(self, versions: Versions) -> Boot:
        menu = versions.menu
        if not menu:
            cause = "no transfer installs a boot entry; set sysupdate_boot_loader, or rollout_reboot: false"
            return Boot(None, None, (), (), cause, (), {})
        entries = () if menu.loader.is_foreign else (menu.default_entry, menu.next_entry)
        default, following = [entry.installed_as if entry else None for entry in entries] or (None, None)
        return Boot(
            default=default,
            next=following,
            spent=[one for one in versions.installed if _is_spent(menu, versions, one)],
            bad=[one for one in versions.installed if any(map(_is_bad, menu.entries_of(one)))],
            no_fallback=_against_fallback(menu, versions),
            files=(),
            saved={"default": menu.choices.default, "preferred": menu.choices.preferred},
        )

    def pin(self, versions: Versions, switch: Switch) -> None:
        self._change(versions, lambda menu: _pinned(menu, switch))

    def try_once(self, versions: Versions, switch: Switch) -> None:
        self._change(versions, lambda menu: _armed(menu, versions, switch))

    def settle(self, versions: Versions, switch: Switch) -> None:
        self._change(versions, lambda menu: _settled(menu, versions, switch, switch.version))

    def restore(self, versions: Versions, switch: Switch) -> None:
        self._change(versions, lambda menu: _rejected(menu, versions, switch))

    def _change(self, versions: Versions, change: Callable[[BootMenu], BootMenu]) -> None:
        if versions.menu:
            write_menu(self._machine.root, versions.menu, change(versions.menu))


def _is_bad(entry: BootEntry) -> bool:
    return entry.name.status is EntryStatus.BAD


def _is_spent(menu: BootMenu, versions: Versions, version: str) -> bool:
    """A reboot that passes the loader by leaves the one try unspent. A boot that succeeds loses its counter."""
    entries = menu.entries_of(version)
    if not entries or (menu.has_variables and menu.choices.one_shot):
        return False
    return _is_bad(entries[0]) if versions.counts_boots and menu.can_count(entries[0]) else menu.has_variables


def _against_fallback(menu: BootMenu, versions: Versions) -> str:
    choices, running = menu.choices, versions.running
    if not (running and menu.entries_of(running)):
        return f"no boot entry has the running version {running}; for another boot loader, set sysupdate_boot_loader"
    try:
        entry = menu.entry_of(running)
    except FleetError as error:
        return error.message
    if entry.discovers:
        return (
            f"{entry.name.id} names no partition (with roothash=, usrhash= or root=), so systemd discovers the newest "
            "one, and the old kernel would mount the new version"
        )
    if menu.has_variables:
        return ""
    if not versions.counts_boots:
        return "it has neither systemd-boot's EFI variables nor a boot counter (+@l-@d) in its entries' pattern"
    if not menu.can_count(entry):
        return "it has no EFI variables, and with a boot counter its boot loader may start the wrong profile"
    patterns = (choices.default, choices.preferred, choices.configured_default, choices.configured_preferred)
    if any("*" not in pattern.partition(entry.name.suffix)[0] for pattern in patterns if pattern):
        return "its default entry is fixed, and without EFI variables no other can be asked for once"
    return ""


def _pinned(menu: BootMenu, switch: Switch) -> BootMenu:
    if not (switch.previous and menu.entries_of(switch.previous) and menu.has_variables):
        return menu
    return menu.asking(one_shot=None).with_default(menu.entry_of(switch.previous, switch.profile))


def _armed(menu: BootMenu, versions: Versions, switch: Switch) -> BootMenu:
    # Only where the operator tolerates having no way back does a version come without an entry.
    if not menu.entries_of(switch.version):
        return menu
    entry = menu.entry_of(switch.version, switch.profile)
    if versions.counts_boots:
        menu = menu.counted(entry, 1 if menu.can_count(entry) else None)
    if menu.has_variables:
        return _starting(_pinned(menu, switch).with_next(entry), entry)
    return _as_default(_without_newer(menu, versions, switch.version), entry)


def _rejected(menu: BootMenu, versions: Versions, switch: Switch) -> BootMenu:
    if not (previous := switch.previous):
        return menu
    # With nothing to go back to, a counter must not send the next boot into another profile.
    if menu.entries_of(previous) or all(map(menu.can_count, menu.entries_of(switch.version))):
        menu = _marked_bad(menu, versions, switch.version)
    return _settled(menu, versions, switch, previous)


def _settled(menu: BootMenu, versions: Versions, switch: Switch, version: str) -> BootMenu:
    """Makes `version` good and what boots."""
    if menu.has_variables:
        menu = menu.asking(default=switch.saved.get("default"), preferred=switch.saved.get("preferred"), one_shot=None)
    if not menu.entries_of(version):
        return menu
    entry = menu.entry_of(version, switch.profile)
    return _as_default(_without_newer(menu.marked_good(entry), versions, version), entry)


def _as_default(menu: BootMenu, entry: BootEntry) -> BootMenu:
    """Changes as little as will do. A pin is the last resort, since it would hold back systemd's own updates."""
    menus = [menu]
    if menu.has_variables:
        menus += [menu.asking(preferred=None), menu.asking(default=None), menu.asking(default=None, preferred=None)]
    if entry.profile_suffix:
        menus.append(menu.with_default_pattern(pattern_for_profile(entry), entry))
    return _starting(next((one for one in menus if one.defaults_to(entry)), menu.with_default(entry)), entry)


def _starting(menu: BootMenu, entry: BootEntry) -> BootMenu:
    if menu.starts(entry):
        return menu
    instead = menu.next_entry
    cause = f"it would start {instead.id}" if instead and not entry.is_same(instead) else "it is not certain to"
    hint = "Look at the entries with sysupdate_boot."
    raise FleetError(ErrorCode.NO_BOOT_ENTRY, f"the boot loader cannot be made to start {entry.id}: {cause}", hint=hint)


def _marked_bad(menu: BootMenu, versions: Versions, version: str) -> BootMenu:
    for entry in {one.path: one for one in menu.entries_of(version)}.values() if versions.counts_boots else ():
        menu = menu.marked_bad(entry)
    return menu


def _without_newer(menu: BootMenu, versions: Versions, version: str) -> BootMenu:
    for other in versions.installed:
        if compare_versions(other, version) > 0:
            menu = _marked_bad(menu, versions, other)
    return menu
