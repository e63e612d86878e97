"""SHA256SUMS, as sha256sum and people write it."""

from __future__ import annotations

import datetime
import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass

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
    """`hashes` leaves out BEST-BEFORE entries; `best_before` is the earliest of them."""

    hashes: dict[str, str]
    best_before: datetime.date | None
    warnings: tuple[str, ...]

    def has_expired(self) -> bool:
        return self.best_before is not None and self.best_before <= today()


def parse_manifest(data: bytes, origin: str) -> Manifest:
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_MANIFEST_LINES:
        raise FleetError(ErrorCode.LIMIT_EXCEEDED, f"{origin} has more than the limit of {MAX_MANIFEST_LINES} lines")
    text = decode_text(data, origin)
    hashes: dict[str, str] = {}
    quirks, slips = _quirks_of_saving(text), list[str]()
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
        if len(slips) < _MOST_WARNINGS and (slip := _SLIP.search(name)):
            slips.append(f"{origin}:{number}: {slip[0]!r} is read as part of the name {name[:300]!r}")
        if hashes.setdefault(name, sha256) != sha256:
            raise FleetError(ErrorCode.INVALID_MANIFEST, f"{origin}:{number}: {name} is listed again with another hash")
    best_before, warnings = _take_expiry(hashes, origin)
    if quirks:
        warnings.append(f"systemd-sysupdate 257 would refuse {origin}, which has {', '.join(sorted(quirks))}")
    return Manifest(hashes, best_before, (*slips, *warnings))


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


def _take_expiry(hashes: dict[str, str], origin: str) -> tuple[datetime.date | None, list[str]]:
    dates, warnings = [], []
    for name in [name for name in hashes if name.startswith(EXPIRY_PREFIX) and "/" not in name]:
        del hashes[name]
        date = parse_date(name[len(EXPIRY_PREFIX) :])
        if date:
            dates.append(date)
        else:
            warnings.append(f"{origin}: {name} is ignored, as it does not end in a date of the form YYYY-MM-DD")
    return min(dates, default=None), warnings[:_MOST_WARNINGS]
