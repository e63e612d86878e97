"""SHA256SUMS, as sha256sum and people write it."""

from __future__ import annotations

import datetime
import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from .._errors import ErrorCode, FleetError
from .text import Text, decode_text, is_utf8

MANIFEST_NAME = "SHA256SUMS"
MAX_MANIFEST_SIZE = 32 << 20
MAX_MANIFEST_LINES = 200_000
EXPIRY_PREFIX = "BEST-BEFORE-"

_EMPTY_SHA256 = hashlib.sha256().hexdigest()
_GNU_LINE = re.compile(r"(?P<hash>[0-9a-fA-F]{64})(?P<gap> [ *]|[ \t])(?P<name>.+)")
_BSD_LINE = re.compile(r"SHA2?-?256 ?\((?P<name>.+)\) ?= ?(?P<hash>[0-9a-fA-F]{64})")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
# No pattern matches a name with a backslash, and none is meant to match quotes, a comment or odd white space.
_SLIP = re.compile(r"\\|^[\"'\s]|[\"',;\s\u200b\ufeff]$|\s[#;]")
_MOST_WARNINGS = 10
_DATE = re.compile(r"([0-9]{4})-([0-9]{2})-([0-9]{2})")


@dataclass(frozen=True)
class Manifest:
    """`hashes` leaves out BEST-BEFORE entries; `best_before` is the earliest of them.

    It also leaves out the names `in_doubt`, each of which has its cause there. They spoil no other name.
    """

    hashes: dict[str, str]
    best_before: datetime.date | None
    warnings: tuple[str, ...]
    in_doubt: Mapping[str, str] = field(default_factory=dict)

    def has_expired(self) -> bool:
        return self.best_before is not None and self.best_before <= today()


def parse_manifest(data: bytes, origin: str) -> Manifest:
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_MANIFEST_LINES:
        raise FleetError(ErrorCode.LIMIT_EXCEEDED, f"{origin} has more than the limit of {MAX_MANIFEST_LINES} lines")
    text = decode_text(data, origin)
    hashes: dict[str, str] = {}
    conflicts: dict[str, str] = {}
    slips: dict[str, str] = {}
    quirks = _quirks_of_saving(text)
    for number, raw_line in enumerate(text.lines, 1):
        line = raw_line.strip(" \t")
        if not line or line.startswith("#"):
            quirks.add("blank or comment lines")
            continue
        name, sha256, is_plain = _parse_line(line, f"{origin}:{number}")
        if not is_plain or line != raw_line:
            quirks.add('lines that are not "HASH  NAME"')
        if "/" in name:
            quirks.add("a / in a name")
        start = 0
        while name.startswith("./", start):
            start += 2
        name = name[start:]
        problem = name_problem(name)
        if problem:
            raise FleetError(ErrorCode.INVALID_MANIFEST, f"{origin}:{number}: the name {name[:300]!r} {problem}")
        if slip := _SLIP.search(name):
            slips[_as_meant(name)] = f"{origin}:{number}: {slip[0]!r} is read as part of the name {name[:300]!r}"
        if hashes.setdefault(name, sha256) != sha256:
            conflicts.setdefault(name, f"{origin}:{number}: {name} is listed again with another hash")
    in_doubt = {**{name: slip for name, slip in slips.items() if name not in hashes}, **conflicts}
    best_before = _take_expiry(hashes, [*hashes, *in_doubt], origin)
    warnings = [*slips.values(), *conflicts.values()][:_MOST_WARNINGS]
    if quirks:
        warnings.append(f"systemd-sysupdate 257 would refuse {origin}, which has {', '.join(sorted(quirks))}")
    for name in conflicts:
        hashes.pop(name, None)
    in_doubt = {name: cause for name, cause in in_doubt.items() if not (name_problem(name) or _is_expiry(name))}
    return Manifest(hashes, best_before, tuple(warnings), in_doubt)


def format_manifest(hashes: Mapping[str, str], best_before: datetime.date | None) -> bytes:
    entries = dict(hashes)
    if best_before:
        entries[EXPIRY_PREFIX + best_before.isoformat()] = _EMPTY_SHA256
    return "".join(f"{sha256}  {name}\n" for name, sha256 in sorted(entries.items())).encode()


def name_problem(name: str) -> str | None:
    """Why a manifest cannot list this name, if so."""
    if not is_utf8(name):
        return "is not UTF-8"
    if _CONTROL.search(name):
        return "has a control character"
    if len(name) > 1024:
        return "is too long"
    if any(part in ("", ".", "..") for part in name.split("/")):
        return "is not a plain path below the repository"
    return None


def parse_date(text: str) -> datetime.date | None:
    match = _DATE.fullmatch(text)
    try:
        return datetime.date(int(match[1]), int(match[2]), int(match[3])) if match else None
    except ValueError:
        return None


def today() -> datetime.date:
    return datetime.datetime.now(datetime.timezone.utc).date()


def _parse_line(line: str, place: str) -> tuple[str, str, bool]:
    """The name, the hash, and whether the line has the one form that systemd reads."""
    # sha256sum starts a line with a backslash when it has doubled those in the name.
    is_escaped = line.startswith("\\")
    match = _GNU_LINE.fullmatch(line, is_escaped) or _BSD_LINE.fullmatch(line, is_escaped)
    if not match:
        raise FleetError(
            ErrorCode.INVALID_MANIFEST,
            f"{place}: expected a SHA-256 hash and a file name, not {line[:100]!r}",
            hint="Write the file with sysupdate_publish or sha256sum.",
        )
    name = match["name"].replace("\\\\", "\\") if is_escaped else match["name"]
    return name, match["hash"].lower(), match.re is _GNU_LINE and len(match["gap"]) == 2 and not is_escaped


def _quirks_of_saving(text: Text) -> set[str]:
    found = {
        "a byte order mark": text.has_bom,
        "CR line ends": text.has_cr,
        "no final newline": not text.has_final_newline,
    }
    return {quirk for quirk, present in found.items() if present}


def _as_meant(name: str) -> str:
    """Without its slips."""
    return re.split(r"\s[#;]", name)[0].strip("\"',; \t\xa0\u200b\ufeff").replace("\\", "/").removeprefix("./")


def _is_expiry(name: str) -> bool:
    return name.startswith(EXPIRY_PREFIX) and "/" not in name


def _take_expiry(hashes: dict[str, str], names: list[str], origin: str) -> datetime.date | None:
    """To pass over a date that cannot be read would let the manifest live for ever."""
    dates = []
    for name in filter(_is_expiry, names):
        hashes.pop(name, None)
        date = parse_date(name[len(EXPIRY_PREFIX) :])
        if not date:
            problem = f"{origin}: {name[:300]!r} does not end in a date of the form YYYY-MM-DD"
            raise FleetError(ErrorCode.INVALID_MANIFEST, problem, hint="Correct or remove that line, and sign again.")
        dates.append(date)
    return min(dates, default=None)
