"""Boot Loader Specification entries: their names, their counters and their profiles."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from ..versions import same_version

_NAME = re.compile(r"(.+?)(?:\+([0-9]+)(?:-([0-9]+))?)?(\.efi|\.conf)", re.IGNORECASE | re.DOTALL)
_MOST_TRIES = 2**31 - 1


class EntryStatus(str, Enum):
    GOOD = "good"
    TRIAL = "trial"
    BAD = "bad"


@dataclass(frozen=True)
class EntryName:
    """`counter` is as the file's name spells it, such as +03-00."""

    stem: str
    suffix: str
    counter: str = ""

    @property
    def id(self) -> str:
        return self.stem + self.suffix

    @property
    def tries_left(self) -> int | None:
        return int(self.counter[1:].partition("-")[0]) if self.counter else None

    @property
    def tries_done(self) -> int:
        return int(self.counter.partition("-")[2] or 0)

    @property
    def status(self) -> EntryStatus:
        if not self.counter:
            return EntryStatus.GOOD
        return EntryStatus.TRIAL if self.tries_left else EntryStatus.BAD

    def counted(self, tries_left: int | None, tries_done: int = 0) -> EntryName:
        return EntryName(self.stem, self.suffix, "" if tries_left is None else f"+{tries_left}-{tries_done}")

    def __str__(self) -> str:
        return self.stem + self.counter + self.suffix


@dataclass(frozen=True)
class Profile:
    """One of the ways in which a unified kernel image can be started. Number 0 is the main one."""

    number: int = 0
    id: str = ""

    def counterpart(self, profiles: Sequence[Profile]) -> Profile | None:
        """The same profile in another version, where it may have another number."""
        named = (other for other in profiles if self.id and other.id.lower() == self.id.lower())
        numbered = (other for other in profiles if other.number == self.number and not (self.number and self.id))
        return next(named, None) or next((other for other in numbered if not (other.number and other.id)), None)

    def __str__(self) -> str:
        return self.id or str(self.number)


@dataclass(frozen=True)
class BootEntry:
    """A line of the boot menu. A file with several profiles makes several.

    `path` and `image` are real paths, and `image` is the EFI program that the entry starts, if it starts one.
    `options` is the kernel command line, or None where that cannot be read. An entry is not `startable` if its kernel
    is missing or is for another architecture. `installed_as` is the version that `transfer` knows the file by.
    An entry `discovers` if it names no partitions, so that it mounts those of the newest version.
    """

    path: str
    name: EntryName
    title: str = ""
    version: str = ""
    sort_key: str = ""
    machine_id: str = ""
    image: str | None = None
    options: str | None = None
    profile: Profile = Profile()
    has_profiles: bool = False
    startable: bool = True
    installed_as: str | None = None
    transfer: str | None = None
    discovers: bool = False

    @property
    def type(self) -> int:
        return 1 if self.name.suffix.lower() == ".conf" else 2

    @property
    def id(self) -> str:
        """As bootctl shows it. The boot loader itself never adds the name of the main profile."""
        has_suffix = self.type == 2 and (self.profile.number or self.profile.id)
        return f"{self.name.id}@{self.profile}" if has_suffix else self.name.id

    @property
    def profile_suffix(self) -> str:
        return f"@{self.profile}" if self.type == 2 and self.profile.number else ""

    def is_same(self, other: BootEntry | None) -> bool:
        """Whatever has become of its counter."""
        return other is not None and (self.path, self.profile) == (other.path, other.profile)

    def is_named_for(self, version: str) -> bool:
        stem = self.name.stem
        if "_" in stem:
            words, length = stem.split("_")[1:], version.count("_") + 1
            return any(same_version("_".join(words[start : start + length]), version) for start in range(len(words)))
        tails = (stem[dash.end() :] for dash in re.finditer("-", stem) if _is_entry_token(stem[: dash.start()]))
        return any(same_version(text, version) for text in (stem, *tails))


def parse_entry_name(file_name: str) -> EntryName | None:
    match = _NAME.fullmatch(file_name)
    if not match or file_name.lower().startswith((".", "auto-")):
        return None
    if any(int(number or 0) > _MOST_TRIES for number in match.group(2, 3)):
        return EntryName(file_name[: match.start(4)], match[4])
    return EntryName(match[1], match[4], file_name[match.end(1) : match.start(4)])


def parse_loader_settings(data: bytes) -> dict[str, str]:
    """The `key value` lines of loader.conf or of a type 1 entry. The last line of a key counts, but options add up.

    As to the boot loader, a NUL byte ends the file, and a byte order mark or a no-break space is part of a word.
    """
    settings: dict[str, str] = {}
    for line in data.partition(b"\0")[0].splitlines():
        pair = re.split("[ \t]+", line.decode(errors="surrogateescape").strip(" \t"), maxsplit=1)
        if len(pair) == 2 and not pair[0].startswith("#"):
            key, value = pair
            value = value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "\"'" else value
            settings[key] = f"{settings[key]} {value}" if key == "options" and key in settings else value
    return settings


def misreading(data: bytes) -> str | None:
    """How the boot loader reads such a file in another way than an editor shows it, if it does."""
    if b"\0" in data.rstrip(b"\0"):
        return "stops at its first NUL byte, and so cannot read UTF-16"
    if data.startswith(codecs.BOM_UTF8) and parse_loader_settings(data.splitlines()[0].removeprefix(codecs.BOM_UTF8)):
        return "passes over its first line, which starts with a byte order mark"
    if re.search(rb"(?m)^[ \t]*[\w-]*\xc2\xa0", data):
        return "passes over a line that has a no-break space before its value"
    return None


def with_loader_setting(data: bytes, key: str, value: str | None) -> bytes:
    """Every other line keeps its effect, so a byte order mark stays where it hides a setting."""
    lines = [line for line in data.splitlines() if key not in parse_loader_settings(line.removeprefix(codecs.BOM_UTF8))]
    text = b"".join(line + b"\n" for line in lines)
    text = text if misreading(text) else text.removeprefix(codecs.BOM_UTF8)
    return text + (f"{key} {value}\n".encode(errors="surrogateescape") if value else b"")


def _is_entry_token(text: str) -> bool:
    """What kernel-install puts before the version: a machine ID or a name."""
    return bool(re.fullmatch(r"[0-9a-f]{32}|[^0-9](?:.*[^0-9])?", text))
