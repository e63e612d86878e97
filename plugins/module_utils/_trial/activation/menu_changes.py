"""The boot menu through a trial. Each function is pure, and gives the same menu when it is applied twice.

The previous entry is pinned as the default and the new one is asked for once, so any second boot is the old version,
even if systemd has marked the new one good by then. A counter of one try does the same without EFI variables.
Every entry is taken in the profile that ran when the trial began.
"""

from __future__ import annotations

from ..._errors import ErrorCode, FleetError
from ..._formats.boot.entries import BootEntry
from ..._formats.boot.order import pattern_for_profile
from ..._formats.versions import compare_versions
from ..._system.boot.menu import BootMenu
from ..._system.rollout_record import Trial
from ..installation import Installation


def pinned(menu: BootMenu, trial: Trial) -> BootMenu:
    if not (trial.previous and menu.entries_of(trial.previous) and menu.has_variables):
        return menu
    return menu.asking(one_shot=None).with_default(menu.entry_of(trial.previous, trial.profile))


def armed(menu: BootMenu, installation: Installation, trial: Trial) -> BootMenu:
    # Only where the operator tolerates having no way back does a version come without an entry.
    if not menu.entries_of(trial.version):
        return menu
    entry = menu.entry_of(trial.version, trial.profile)
    if installation.counts_boots:
        menu = menu.counted(entry, 1 if menu.can_count(entry) else None)
    if menu.has_variables:
        return _starting(pinned(menu, trial).with_next(entry), entry)
    return _as_default(_without_newer(menu, installation, trial.version), entry)


def rejected(menu: BootMenu, installation: Installation, trial: Trial, previous: str) -> BootMenu:
    # With nothing to go back to, a counter must not send the next boot into another profile.
    if menu.entries_of(previous) or all(map(menu.can_count, menu.entries_of(trial.version))):
        menu = _marked_bad(menu, installation, trial.version)
    return settled(menu, installation, trial, previous)


def settled(menu: BootMenu, installation: Installation, trial: Trial, version: str) -> BootMenu:
    """Makes `version` good and what boots."""
    if menu.has_variables:
        menu = menu.asking(default=trial.default, preferred=trial.preferred, one_shot=None)
    if not menu.entries_of(version):
        return menu
    entry = menu.entry_of(version, trial.profile)
    return _as_default(_without_newer(menu.marked_good(entry), installation, version), entry)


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


def _marked_bad(menu: BootMenu, installation: Installation, version: str) -> BootMenu:
    for entry in {one.path: one for one in menu.entries_of(version)}.values() if installation.counts_boots else ():
        menu = menu.marked_bad(entry)
    return menu


def _without_newer(menu: BootMenu, installation: Installation, version: str) -> BootMenu:
    for other in installation.versions:
        if compare_versions(other, version) > 0:
            menu = _marked_bad(menu, installation, other)
    return menu
