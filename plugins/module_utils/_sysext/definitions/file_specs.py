"""The `files` of an entry of `images`, checked. The action has made `data` of each content, src and template."""

from __future__ import annotations

import base64
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._system.files.root import is_below
from .kinds import KINDS, Kind

FILE_OPTIONS: dict[str, Any] = {
    "dest": {"type": "str", "required": True},
    "mode": {"type": "raw"},
    **{name: {"type": "str"} for name in ("content", "src", "template", "owner", "group", "data")},
}
# A number among these was written with its leading zero: nobody means a mode such as 384 or 420.
_PLAIN_MODES = (0o400, 0o440, 0o444, 0o500, 0o550, 0o555, 0o600, 0o640, 0o644, 0o660, 0o664, 0o700, 0o750, 0o755)


@dataclass(frozen=True)
class FileSpec:
    """What is None is taken from the file that the host shows at `dest`."""

    dest: str
    data: bytes = field(repr=False)
    mode: int | None = None
    owner: str | None = None
    group: str | None = None


def read_file_specs(kind: Kind, name: str, files: Sequence[Mapping[str, Any]]) -> tuple[FileSpec, ...]:
    specs: dict[str, FileSpec] = {}
    for entry in files:
        dest = _dest(kind, name, entry["dest"])
        if dest in specs:
            raise _invalid(name, dest, "is listed twice")
        if entry.get("data") is None:
            raise _invalid(name, dest, "needs one of content, src and template")
        mode = _mode(name, dest, entry.get("mode"))
        specs[dest] = FileSpec(dest, base64.b64decode(entry["data"]), mode, entry.get("owner"), entry.get("group"))
    for dest in specs:
        if parent := next((one for one in parents(dest) if one in specs), None):
            raise _invalid(name, dest, f"lies below the file {parent}")
    return tuple(specs.values())


def parents(dest: str) -> list[str]:
    """From the top down, without the root."""
    parts = dest.split("/")
    return ["/".join(parts[:end]) for end in range(2, len(parts))]


def _dest(kind: Kind, name: str, given: str) -> str:
    dest = os.path.normpath(given)
    if given.endswith("/") or ".." in given.split("/") or not given.isprintable():
        raise _invalid(name, repr(given), "is not the path of a file", "Give the whole path, with no .. in it.")
    if not any(is_below(dest, hierarchy) for hierarchy in kind.hierarchies):
        fitting = [one.name for one in KINDS.values() if any(is_below(dest, top) for top in one.hierarchies)]
        problem = f"is not below {' or '.join(kind.hierarchies)}, where a {kind.name} adds files"
        raise _invalid(name, given, problem, f"Set kind: {fitting[0]}." if fitting else "")
    reserved = (kind.release_directory, *(f"{top}/{kind.marker_directory}" for top in kind.hierarchies))
    if dest in ("/etc/os-release", "/usr/lib/os-release") or any(is_below(f"{dest}/", one) for one in reserved):
        raise _invalid(name, dest, "describes the OS or its extensions, and no extension may replace it")
    return dest


def _mode(name: str, dest: str, given: object) -> int | None:
    """YAML makes one number of 0640 and of 416, and another of 640, so a number could open a secret by mistake."""
    if given is None:
        return None
    if isinstance(given, str) and re.fullmatch(r"(0o)?[0-7]{3,5}", given) and int(given, 8) <= 0o7777:
        return int(given, 8)
    if isinstance(given, int) and given in _PLAIN_MODES:
        return given
    raise _invalid(name, dest, f"has the mode {given!r}", 'Write it in octal and in quotes, as in "0640".')


def _invalid(name: str, dest: str, problem: str, hint: str = "") -> FleetError:
    return FleetError(ErrorCode.INVALID_OPTION, f"in the files of {name}, {dest} {problem}", hint=hint)
