"""Match patterns such as foobarOS_@v_@u.root.xz: from a name to its fields, and back."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple
from uuid import UUID

from .._errors import ErrorCode, FleetError
from .text import parse_boolean
from .versions import is_valid_version

_FORBIDDEN = re.compile(r"[^ -~]|[$*?\[\]!\\|]")
_ANY_DEPTH = "**/"
# No path is longer.
MAX_PATTERN_LENGTH = 4096
_UUID = re.compile(r"[0-9a-f]{32}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_DIGITS = {8: re.compile("[0-7]{1,30}"), 10: re.compile("[0-9]{1,30}"), 16: re.compile("(0x)?[0-9a-fA-F]{1,30}")}


@dataclass(frozen=True)
class Fields:
    """What a name says. `mtime` is in microseconds."""

    version: str
    uuid: UUID | None = None
    flags: int | None = None
    no_auto: bool | None = None
    grow_file_system: bool | None = None
    read_only: bool | None = None
    mtime: int | None = None
    mode: int | None = None
    size: int | None = None
    tries_done: int | None = None
    tries_left: int | None = None
    sha256: str | None = None


def parse_uuid(text: str) -> UUID | None:
    return UUID(text) if _UUID.fullmatch(text) else None


def parse_number(text: str, base: int = 10) -> int | None:
    """An unsigned 64-bit number, or None."""
    return int(text, base) if _DIGITS[base].fullmatch(text) and int(text, base) < 1 << 64 else None


def _parse_mode(text: str) -> int | None:
    mode = parse_number(text, 8)
    return None if mode is None or mode & ~0o775 else mode


class _Wildcard(NamedTuple):
    field: str
    parse: Callable[[str], Any]
    template: str


_WILDCARDS = {
    "v": _Wildcard("version", lambda text: text if is_valid_version(text) else None, "{}"),
    "u": _Wildcard("uuid", parse_uuid, "{.hex}"),
    "f": _Wildcard("flags", lambda text: parse_number(text, 16), "{:x}"),
    "a": _Wildcard("no_auto", parse_boolean, "{:d}"),
    "g": _Wildcard("grow_file_system", parse_boolean, "{:d}"),
    "r": _Wildcard("read_only", parse_boolean, "{:d}"),
    "t": _Wildcard("mtime", parse_number, "{}"),
    "m": _Wildcard("mode", _parse_mode, "{:03o}"),
    "s": _Wildcard("size", parse_number, "{}"),
    "d": _Wildcard("tries_done", parse_number, "{}"),
    "l": _Wildcard("tries_left", parse_number, "{}"),
    "h": _Wildcard("sha256", lambda text: text.lower() if re.fullmatch("[0-9a-fA-F]{64}", text) else None, "{}"),
}


@dataclass(frozen=True)
class Pattern:
    """`prefix` is the text before the first wildcard; each step is a wildcard's letter and the text after it."""

    text: str
    any_depth: bool
    prefix: str
    steps: tuple[tuple[str, str], ...]

    def match(self, name: str) -> Fields | None:
        """As in systemd, a wildcard ends at the first place where the text after it is found."""
        if self.any_depth:
            name = name.rpartition("/")[2]
        if not name.startswith(self.prefix):
            return None
        position = len(self.prefix)
        values = {}
        for letter, literal in self.steps:
            end = name.find(literal, position) if literal else len(name)
            wildcard = _WILDCARDS[letter]
            value = wildcard.parse(name[position:end]) if end >= 0 else None
            if value is None:
                return None
            values[wildcard.field] = value
            position = end + len(literal)
        return Fields(**values) if position == len(name) else None

    def may_match_below(self, directory: str) -> bool:
        if self.any_depth:
            return True
        outline = (self.prefix + "".join(f"*{literal}" for letter, literal in self.steps)).split("/")[:-1]
        parts = directory.split("/")
        return len(parts) <= len(outline) and all(
            part.startswith(shape.partition("*")[0]) for part, shape in zip(parts, outline)
        )

    def format(self, fields: Fields) -> str:
        name = self.prefix
        for letter, literal in self.steps:
            wildcard = _WILDCARDS[letter]
            value = getattr(fields, wildcard.field)
            if value is None:
                raise FleetError(
                    ErrorCode.INVALID_DEFINITION,
                    f"nothing gives a value for @{letter} in the pattern {self.text}",
                    hint="Add the wildcard to the source pattern, or set the value in [Target].",
                )
            name += wildcard.template.format(value) + literal
        return name


def parse_pattern(text: str) -> Pattern:
    if len(text) > MAX_PATTERN_LENGTH:
        raise FleetError(
            ErrorCode.LIMIT_EXCEEDED, f"a pattern is longer than the limit of {MAX_PATTERN_LENGTH} characters"
        )
    any_depth = text.startswith(_ANY_DEPTH)
    body = text.removeprefix(_ANY_DEPTH)
    if forbidden := _FORBIDDEN.search(body):
        raise _invalid(text, f"{forbidden[0]!r} is not allowed")
    if any(part in ("", ".", "..") for part in body.split("/")) or (any_depth and "/" in body):
        raise _invalid(text, "it must be a plain relative path")
    letters: list[str] = []
    literals = [""]
    for piece in re.findall("@.?|[^@]+", body):
        if piece == "@@" or not piece.startswith("@"):
            literals[-1] += "@" if piece == "@@" else piece
        elif piece[1:] not in _WILDCARDS:
            raise _invalid(text, f"{piece} is no wildcard (write @@ for an at sign)")
        elif piece[1] in letters:
            raise _invalid(text, f"{piece} is used twice")
        elif letters and not literals[-1]:
            raise _invalid(text, "two wildcards touch")
        else:
            letters.append(piece[1])
            literals.append("")
    if "v" not in letters:
        raise _invalid(text, "it lacks @v")
    return Pattern(text, any_depth, literals[0], tuple(zip(letters, literals[1:])))


def match_first(patterns: Iterable[Pattern], name: str) -> Fields | None:
    for pattern in patterns:
        if fields := pattern.match(name):
            return fields
    return None


def claim_rank(version: str) -> int:
    """os_@v also matches os_7_verity, as version 7_verity. The lowest rank explains most of a name, and owns it."""
    return len(version)


def _invalid(text: str, cause: str) -> FleetError:
    return FleetError(ErrorCode.INVALID_DEFINITION, f"{text} is no valid pattern: {cause}")
