"""The order of the boot menu and the entry that it picks: as bootctl lists them, and as systemd-boot acts.

The two programs share no code for this, and docs/boot.md lists where they differ.
"""

from __future__ import annotations

import fnmatch
import functools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from ..versions import compare_versions
from .entries import BootEntry, EntryStatus

_SAVED = "@saved"
_FIRST_WITH_PROFILES = 257
_FIRST_WITH_PREFERRED = 260
# Seen to be right in 262, and wrong in 257. The releases between are not trusted.
_FIRST_WITH_COUNTED_PROFILES = 262


@dataclass(frozen=True)
class Loader:
    """`name` is what the boot loader calls itself, or None where nothing is known of it."""

    name: str | None = None

    @property
    def is_foreign(self) -> bool:
        return self.name is not None and not self.name.startswith("systemd-boot")

    @property
    def release(self) -> int | None:
        match = re.match(r"systemd-boot v?([0-9]+)", self.name or "")
        return int(match[1]) if match else None

    @property
    def confuses_counted_profiles(self) -> bool:
        """It gives all profiles of a file with a counter one ID, and starts the second of them."""
        return self.release is None or _FIRST_WITH_PROFILES <= self.release < _FIRST_WITH_COUNTED_PROFILES

    def is_at_least(self, release: int) -> bool:
        return self.release is None or self.release >= release


@dataclass(frozen=True)
class Choices:
    """The patterns that ask for an entry. The `configured` ones are in loader.conf, and the rest are EFI variables."""

    one_shot: str | None = None
    preferred: str | None = None
    default: str | None = None
    configured_preferred: str | None = None
    configured_default: str | None = None


def listed_order(entries: Iterable[BootEntry], loader: Loader) -> list[BootEntry]:
    return _sorted(entries, loader, lambda entry: entry.name.id)


def listed_choice(
    entries: Sequence[BootEntry], loader: Loader, choices: Choices, selected: str | None
) -> BootEntry | None:
    """What bootctl calls the default."""
    knows_preferred = loader.is_at_least(_FIRST_WITH_PREFERRED)
    for pattern in (
        choices.one_shot,
        choices.preferred if knows_preferred else None,
        choices.default,
        choices.configured_preferred if knows_preferred else None,
        choices.configured_default,
    ):
        wanted = _resolved(pattern, selected)
        if entry := next((entry for entry in entries if fnmatch.fnmatchcase(entry.id.lower(), wanted)), None):
            return entry
    return next(iter(entries), None)


def loader_choice(
    entries: Sequence[BootEntry], loader: Loader, choices: Choices, saved: str | None
) -> BootEntry | None:
    """What systemd-boot starts."""

    def sort_name(entry: BootEntry) -> str:
        is_confused = entry.profile_suffix and loader.confuses_counted_profiles
        name = str(entry.name).lower() if is_confused else _loader_ids(entry, loader)[0].partition("@")[0]
        # A guess that capitals count would have a trial pinned in loader.conf, where no counter ends it.
        return name if loader.release else name.lower()

    menu = _sorted((entry for entry in entries if entry.startable), loader, sort_name)
    not_bad = [entry for entry in menu if entry.name.status is not EntryStatus.BAD]
    preferable = not_bad if loader.is_at_least(_FIRST_WITH_PREFERRED) else []
    for pattern, candidates in (
        (choices.one_shot, menu),
        (choices.preferred, preferable),
        (choices.configured_preferred, preferable),
        (choices.default, menu),
        (choices.configured_default, menu),
    ):
        wanted = _resolved(pattern, saved)
        for entry in candidates:
            if any(fnmatch.fnmatchcase(name, wanted) for name in _loader_ids(entry, loader)):
                return entry
    return next((entry for entry in menu if loader.confuses_counted_profiles or not entry.profile.number), None)


def pattern_for(entry: BootEntry, entries: Sequence[BootEntry]) -> str:
    """What makes both programs pick `entry`, whether or not they see its counter as a part of its name."""
    name = entry.name
    # bootctl knows a main profile that has a name only by that name, and the boot loader only without it.
    profile = _in_any_case(entry.profile_suffix) or ("*" if entry.id != name.id else "")
    if not name.counter:
        return _escaped(name.stem) + name.suffix + profile
    stem, suffix = _in_any_case(name.stem), name.suffix[1:].lower()
    # The second form tells os_2+3-0.efi and os_2.efi from os_2.1.efi.
    for pattern in (f"{stem}[+.]*{suffix}", f"{stem}[+.][0-9{suffix[0]}][{suffix[1]}-]*"):
        if {other.path for other in entries if names_file(pattern, other)} == {entry.path}:
            return pattern + profile
    return str(name) + profile


def pattern_for_profile(entry: BootEntry) -> str:
    """The newest version in the profile of `entry`."""
    return f"*{_in_any_case(entry.profile_suffix)}"


def names_file(pattern: str, entry: BootEntry) -> bool:
    """With or without its counter, and in any profile."""
    wanted = pattern.partition("@")[0].lower()
    return any(fnmatch.fnmatchcase(name.lower(), wanted) for name in (str(entry.name), entry.name.id))


def is_written_for(pattern: str, entry: BootEntry) -> bool:
    """Whether the pattern spells out this entry, and is no wider one such as foobarOS_*."""
    stems = (_escaped(entry.name.stem).lower(), _in_any_case(entry.name.stem))
    return pattern.lower().startswith(stems) and names_file(pattern, entry)


def _loader_ids(entry: BootEntry, loader: Loader) -> list[str]:
    """Patterns are made lower case, so they miss the capitals that a counter leaves in an ID."""
    name = entry.name
    if not name.counter:
        return [(name.id + entry.profile_suffix).lower()]
    if not loader.is_at_least(_FIRST_WITH_PROFILES):
        return [str(name).lower(), name.id.lower()]
    if loader.confuses_counted_profiles:
        return [name.stem + name.suffix.lower()]
    return [name.stem + name.suffix.lower() + entry.profile_suffix if entry.type == 2 else name.id.lower()]


def _resolved(pattern: str | None, saved: str | None) -> str:
    return ((saved if (pattern or "").lower() == _SAVED else pattern) or "").lower()


def _sorted(entries: Iterable[BootEntry], loader: Loader, name_of: Callable[[BootEntry], str]) -> list[BootEntry]:
    profile_before_name = loader.is_at_least(_FIRST_WITH_COUNTED_PROFILES)

    def group(entry: BootEntry) -> tuple[bool, bool, str, str]:
        return entry.name.tries_left == 0, not entry.sort_key, entry.sort_key, entry.sort_key and entry.machine_id

    def compare(left: BootEntry, right: BootEntry) -> int:
        if group(left) != group(right):
            return -1 if group(left) < group(right) else 1
        by_profile = left.profile.number - right.profile.number
        return (
            (compare_versions(right.version, left.version) if left.sort_key else 0)
            or (by_profile if left.sort_key and profile_before_name else 0)
            or compare_versions(name_of(right), name_of(left))
            or by_profile
            or (right.name.tries_left or 0) - (left.name.tries_left or 0)
            or left.name.tries_done - right.name.tries_done
        )

    return sorted(entries, key=functools.cmp_to_key(compare))


def _escaped(text: str) -> str:
    return re.sub(r"([*?[])", r"[\1]", text)


def _in_any_case(text: str) -> str:
    return re.sub("[A-Z]", "?", _escaped(text))
