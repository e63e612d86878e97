"""What sysupdate_boot does: one change to the boot menu, and a description of it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._errors import FleetError
from .._formats.boot_entries import BootEntry, find_entry
from .._formats.versions import version_from_yaml
from .._system.boot_menu import BootMenu, read_menu, write_menu
from .._system.lock import DEFAULT_LOCK_TIMEOUT, host_lock
from .._system.machine import Machine


def set_boot_state(machine: Machine, params: Mapping[str, Any], *, check_mode: bool) -> dict[str, Any]:
    state = params.get("state")
    with host_lock(machine.root, params.get("lock_timeout", DEFAULT_LOCK_TIMEOUT), check_mode=check_mode or not state):
        before = read_menu(machine)
        after = _plan(before, state, params) if state else before
        if not check_mode:
            write_menu(machine.root, before, after)
    following = after.next_entry
    if state == "bad" and following and following.name.status == "bad":
        machine.warn(f"{following.name} is bad and still boots next: no better entry exists, or loader.conf names it")
    return {
        "changed": after != before,
        "entries": [_describe(machine, after, entry) for entry in after.entries],
        "default_entry": _id(after.default_entry),
        "next_entry": _id(following),
        "booted_entry": _id(after.booted_entry),
        "efi_variables": after.has_variables,
        "diff": {"before": _listing(before), "after": _listing(after)},
    }


def _plan(menu: BootMenu, state: str, params: Mapping[str, Any]) -> BootMenu:
    if state == "automatic":
        return replace(menu, default=None, one_shot=None) if menu.has_variables else replace(menu, configured=None)
    entry = _chosen_entry(menu, params)
    if state == "good":
        return menu if entry.name.status == "good" else menu.marked_good(entry)
    if state == "bad":
        return menu.marked_bad(entry)
    if state == "default":
        return menu.with_default(entry)
    if state == "next":
        return menu.with_next(entry)
    if not 0 < params["tries"] < 1000:
        raise FleetError("invalid_option", f"tries is {params['tries']}", hint="Give a number from 1 to 999.")
    return menu.counted(entry, params["tries"], 0)


def _chosen_entry(menu: BootMenu, params: Mapping[str, Any]) -> BootEntry:
    if params.get("version") is not None:
        return menu.entry_of(version_from_yaml(params["version"], "version"))
    entry = find_entry(menu.entries, params["entry"]) if params.get("entry") else menu.booted_entry
    if entry is None:
        wanted = f"is called {params['entry']}" if params.get("entry") else "belongs to the booted version"
        names = ", ".join(str(other.name) for other in menu.entries) or "none"
        raise FleetError("no_boot_entry", f"no boot entry {wanted}; the entries are: {names}")
    return entry


def _id(entry: BootEntry | None) -> str | None:
    return entry.name.id if entry else None


def _describe(machine: Machine, menu: BootMenu, entry: BootEntry) -> dict[str, Any]:
    name = entry.name
    return {
        "id": name.id,
        "path": machine.root.inside(os.path.join(os.path.dirname(entry.path), str(name))),
        "type": entry.type,
        "title": entry.title or None,
        "version": entry.version or next(iter(name.stem.split("_")[1:]), None),
        "status": name.status,
        "tries_left": name.tries_left,
        "tries_done": None if name.tries_left is None else name.tries_done or 0,
        "default": entry == menu.default_entry,
        "next": entry == menu.next_entry,
        "booted": entry == menu.booted_entry,
    }


def _listing(menu: BootMenu) -> str:
    settings = {"default": menu.default, "default in loader.conf": menu.configured, "next": menu.one_shot}
    lines = sorted(str(entry.name) for entry in menu.entries)
    return "".join(f"{line}\n" for line in lines + [f"{key}: {value}" for key, value in settings.items() if value])
