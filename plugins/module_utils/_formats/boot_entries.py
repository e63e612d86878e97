"""Boot Loader Specification entries: their names, their counters and the order systemd-boot puts them in."""

from __future__ import annotations

import fnmatch
import functools
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .versions import compare_versions

_NAME = re.compile(r"(.+?)(?:\+([0-9]{1,9})(?:-([0-9]{1,9}))?)?(\.efi|\.conf)", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class EntryName:
    stem: str
    suffix: str
    tries_left: int | None = None
    tries_done: int | None = None

    @property
    def id(self) -> str:
        return self.stem + self.suffix

    @property
    def status(self) -> str:
        if self.tries_left is None:
            return "good"
        return "trial" if self.tries_left else "bad"

    def counted(self, tries_left: int | None, tries_done: int | None = None) -> EntryName:
        return EntryName(self.stem, self.suffix, tries_left, tries_done)

    def __str__(self) -> str:
        left = "" if self.tries_left is None else f"+{self.tries_left}"
        done = "" if self.tries_done is None else f"-{self.tries_done}"
        return f"{self.stem}{left}{done}{self.suffix}"


@dataclass(frozen=True)
class BootEntry:
    """`path` and `image` are real paths. `image` is the EFI program that the entry starts, if it starts one."""

    path: str
    name: EntryName
    title: str = ""
    version: str = ""
    sort_key: str = ""
    machine_id: str = ""
    image: str | None = None

    @property
    def type(self) -> int:
        return 1 if self.name.suffix.lower() == ".conf" else 2

    def is_named_for(self, version: str) -> bool:
        stem = self.name.stem
        if "_" in stem:
            return f"_{version}_" in f"{stem}_"
        return stem == version or bool(
            re.fullmatch(rf"(?:[0-9a-f]{{32}}|[^0-9].*?(?<![0-9]))-{re.escape(version)}", stem)
        )

    def is_spelt_out_by(self, pattern: str) -> bool:
        """Whether the pattern was written for this entry, and is no wider one such as foobarOS_*."""
        return pattern.lower().startswith((_escaped(self.name.stem).lower(), _in_any_case(self.name.stem)))

    def matches(self, pattern: str) -> bool:
        """Some releases of systemd-boot keep the counter in an entry's identifier and some drop it."""
        names = (os.path.basename(self.path), self.name.id)
        return any(fnmatch.fnmatchcase(name.lower(), pattern.lower()) for name in names)


def parse_entry_name(file_name: str) -> EntryName | None:
    match = _NAME.fullmatch(file_name)
    if not match or file_name.lower().startswith((".", "auto-")):
        return None
    left, done = (None if number is None else int(number) for number in match.group(2, 3))
    return EntryName(match[1], match[4], left, done)


def parse_loader_settings(lines: Iterable[str]) -> dict[str, str]:
    """The `key value` lines of loader.conf or of a type 1 entry."""
    pairs = (line.strip().split(None, 1) for line in lines)
    return {pair[0]: pair[1].strip("\"'") for pair in pairs if len(pair) == 2 and not pair[0].startswith("#")}


def sort_entries(entries: Iterable[BootEntry]) -> list[BootEntry]:
    """In the order of the boot menu, whose first entry boots unless another is asked for."""
    return sorted(entries, key=functools.cmp_to_key(_compare))


def find_entry(entries: Sequence[BootEntry], pattern: str | None) -> BootEntry | None:
    return next((entry for entry in entries if pattern and entry.matches(pattern)), None)


def pattern_for(entry: BootEntry, entries: Sequence[BootEntry]) -> str:
    """What to tell the boot loader so that it picks `entry`, whether or not it sees the counter as part of the name."""
    if entry.name.tries_left is None:
        return _escaped(entry.name.stem) + entry.name.suffix
    stem, suffix = _in_any_case(entry.name.stem), entry.name.suffix[1:].lower()
    # The second form tells os_2+3-0.efi and os_2.efi from os_2.1.efi.
    for pattern in (f"{stem}[+.]*{suffix}", f"{stem}[+.][0-9{suffix[0]}][{suffix[1]}-]*"):
        if [other for other in entries if other.matches(pattern)] == [entry]:
            return pattern
    return os.path.basename(entry.path)


def _escaped(stem: str) -> str:
    return re.sub(r"([*?[])", r"[\1]", stem)


def _in_any_case(stem: str) -> str:
    """systemd-boot makes every pattern lower case, but 257.13 leaves the capitals in the ID of a counted entry."""
    return re.sub("[A-Z]", "?", _escaped(stem))


def _compare(left: BootEntry, right: BootEntry) -> int:
    def group(entry: BootEntry) -> tuple[bool, bool, str, str]:
        return entry.name.tries_left == 0, not entry.sort_key, entry.sort_key, entry.sort_key and entry.machine_id

    if group(left) != group(right):
        return -1 if group(left) < group(right) else 1
    return (
        (compare_versions(right.version, left.version) if left.sort_key else 0)
        or compare_versions(right.name.stem.lower(), left.name.stem.lower())
        or (right.name.tries_left or 0) - (left.name.tries_left or 0)
        or (left.name.tries_done or 0) - (right.name.tries_done or 0)
    )
