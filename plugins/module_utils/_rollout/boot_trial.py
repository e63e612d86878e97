"""The boot menu through a trial. Each function is pure, and gives the same menu when it is applied twice.

The previous entry is pinned as the default and the new one is asked for once, so any second boot is the old version,
even if systemd has marked the new one good by then. A counter of one try does the same without EFI variables.
"""

from __future__ import annotations

from dataclasses import replace

from .._formats.boot_entries import BootEntry
from .._formats.versions import compare_versions
from .._system.boot_menu import BootMenu
from .engine import Layout


def pinned(menu: BootMenu, previous: str | None) -> BootMenu:
    entry = entry_if_any(menu, previous)
    return menu.with_default(entry) if entry and menu.has_variables else menu


def armed(menu: BootMenu, layout: Layout, version: str, previous: str | None) -> BootMenu:
    # Only where the operator tolerates having no way back does a version come without an entry.
    if not menu.entries_of(version):
        return menu
    if layout.counts_boots:
        menu = menu.counted(menu.entry_of(version), 1, 0)
    if menu.has_variables:
        return pinned(menu, previous).with_next(menu.entry_of(version))
    return _without_newer(menu, layout, version)


def rejected(menu: BootMenu, layout: Layout, version: str, previous: str, default: str | None) -> BootMenu:
    if layout.counts_boots and (entry := entry_if_any(menu, version)):
        menu = menu.marked_bad(entry)
    return settled(menu, layout, previous, default)


def settled(menu: BootMenu, layout: Layout, version: str, default: str | None) -> BootMenu:
    """Makes `version` good and what boots. A pin is the last resort, since it would hold back systemd's own updates."""
    if not menu.entries_of(version):
        return replace(menu, default=default, one_shot=None) if menu.has_variables else menu
    menu = _without_newer(menu.marked_good(menu.entry_of(version)), layout, version)
    entry = menu.entry_of(version)
    choices = (
        [replace(menu, default=value, one_shot=None) for value in (default, None)] if menu.has_variables else [menu]
    )
    return next((choice for choice in choices if choice.default_entry == entry), choices[0].with_default(entry))


def entry_if_any(menu: BootMenu, version: str | None) -> BootEntry | None:
    return menu.entry_of(version) if version and menu.entries_of(version) else None


def _without_newer(menu: BootMenu, layout: Layout, version: str) -> BootMenu:
    for other in layout.installed if layout.counts_boots else ():
        if compare_versions(other, version) > 0 and (entry := entry_if_any(menu, other)):
            menu = menu.marked_bad(entry)
    return menu
