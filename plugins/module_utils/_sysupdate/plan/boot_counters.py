"""Keeps a boot counter out of the name of an image whose loader would then start the wrong one of its profiles."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

from ..._errors import ErrorCode, FleetError
from ..._formats.boot.entries import EntryStatus, parse_entry_name
from ..._system.boot.menu import BootMenu
from ..._system.boot.menu_files import read_image_entries
from ..definitions.transfer import BootRole
from ..state.instance import State
from ..state.targets.interface import Target
from .actions import Acquire, Commit, Name, target_of


def as_planned(action: Name | Commit, menu: BootMenu | None) -> Name | Commit:
    """Until the image is there to be read, it is taken to be like the others of its transfer."""
    if isinstance(action, Commit):
        return as_found(action, menu)
    transfer = target_of(action).transfer.name
    is_at_risk = menu and any(entry.transfer == transfer and not menu.can_count(entry) for entry in menu.entries)
    name = _without_counter(action) if is_at_risk else None
    return replace(action, renamed=name) if name and target_of(action).matches(name) else action


def as_found(action: Name | Commit, menu: BootMenu | None) -> Name | Commit:
    """Once the image is there."""
    target, plain = target_of(action), replace(action, renamed=None)
    name = _without_counter(plain)
    entry_name = parse_entry_name(os.path.basename(plain.name))
    if not (menu and name and entry_name):
        return action
    path = action.new.temporary if isinstance(action, Name) else action.instance.path
    if all(map(menu.can_count, read_image_entries(path, entry_name))):
        return plain
    if not target.matches(name):
        raise FleetError(
            ErrorCode.NO_BOOT_PROFILE,
            f"{target.transfer.name}: {plain.name} has profiles, so with a boot counter this boot loader may start "
            f"the wrong one, but the target's MatchPattern= does not match {name}",
            hint="Add a pattern without +@l-@d.",
        )
    return replace(action, renamed=name)


def require_counter(action: Acquire, menu: BootMenu | None) -> None:
    """As soon as an image is fetched, and so before any part of its version has a name."""
    if action.needs_counter and (naming := as_found(Name(action.new, action.slot), menu)).renamed:
        raise no_fallback(naming)


def no_fallback(naming: Name | Commit) -> FleetError:
    return FleetError(
        ErrorCode.NO_FALLBACK,
        f"{naming.name} would have no boot counter, because it has profiles and with a counter this boot loader may "
        "start the wrong one; so if it cannot boot, the host does not fall back by itself",
        hint="Use a rollout, which needs no counter. To go ahead all the same, add no_fallback to tolerate.",
    )


def to_take_away(target: Target, versions: Sequence[str], menu: BootMenu | None) -> list[Commit]:
    """systemd-sysupdate gives such counters. One with no tries left is a mark, and stays."""
    entries = menu.entries if menu else ()
    at_risk = {one.path for one in entries if menu and one.name.status is EntryStatus.TRIAL and not menu.can_count(one)}
    commits = [
        Commit(target, instance)
        for instance in target.having(State.INSTALLED)
        if instance.path in at_risk and any(map(instance.is_version, versions))
    ]
    return [replace(commit, renamed=_without_counter(commit)) for commit in commits]


def _without_counter(action: Name | Commit) -> str | None:
    directory, file_name = os.path.split(action.name)
    name = parse_entry_name(file_name) if target_of(action).transfer.boot_role is BootRole.IMAGE else None
    return os.path.join(directory, name.id) if name and name.counter else None
