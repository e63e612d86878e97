"""Version strings and their order, as the UAPI.10 specification has it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Union

from .._errors import ErrorCode, FleetError

# The union of what systemd 257 and 262 accept in a name.
_VALID = re.compile(r"[A-Za-z0-9.,_+~^-]{1,255}")
_SEGMENT = re.compile(r"[^A-Za-z0-9~^.-]*(~?)(?:\Z|((-?)(\^?)(\.?)(?:([0-9]+)|([A-Za-z]*))))")

VersionKey = tuple[tuple[Union[int, str], ...], ...]


def is_valid_version(text: str) -> bool:
    return bool(_VALID.fullmatch(text)) and text not in (".", "..")


def version_from_yaml(value: object, what: str) -> str:
    """A version as a playbook gave it. Integers are exact; other unquoted forms have already lost their spelling."""
    if value is None:
        raise FleetError(ErrorCode.INVALID_OPTION, f"{what} is null, not a version")
    if isinstance(value, bool) or not isinstance(value, (str, int)):
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            f"{what} is the {'float' if isinstance(value, float) else 'value'} {value!r}, not a string",
            hint='Quote it, as in "1.10": YAML reads an unquoted 1.10 as the number 1.1.',
        )
    return str(value)


def version_key(version: str) -> VersionKey:
    """Sorts as the version does. Spellings of one version, such as 1.1 and 1.01, have equal keys."""
    key: list[tuple[int | str, ...]] = []
    for tilde, rest, dash, caret, dot, digits, letters in (match.groups() for match in _SEGMENT.finditer(version)):
        # In rising order: a tilde, the end of the string, then - ^ . and last a letter or digit.
        if rest is None:
            key.append((not tilde, False))
            break
        number = (digits or "").lstrip("0")
        size = len(number) if digits else -1
        key.append((not tilde, True, not dash, not caret, not dot, size, number or letters or ""))
    return tuple(key)


def compare_versions(left: str, right: str) -> int:
    """Returns -1, 0 or 1 as `left` is older than, equal to or newer than `right`."""
    left_key, right_key = version_key(left), version_key(right)
    return (left_key > right_key) - (left_key < right_key)


def same_version(left: str | None, right: str | None) -> bool:
    """Spellings such as 2026.1 and 2026.01 are one version. No version is the same only as no version."""
    return left == right or bool(left and right and version_key(left) == version_key(right))


def has_version(versions: Iterable[str | None], version: str | None) -> bool:
    return any(same_version(other, version) for other in versions)


def sort_versions(versions: Iterable[str]) -> list[str]:
    """Oldest first. Equal spellings keep a fixed order."""
    return sorted(sorted(versions), key=version_key)


def newest_version(versions: Iterable[str]) -> str | None:
    return max(sorted(versions, reverse=True), key=version_key, default=None)
