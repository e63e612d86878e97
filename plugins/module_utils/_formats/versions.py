"""Version strings and their order, as the UAPI.10 specification has it."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable

from .._errors import FleetError

# The union of what systemd 257 and 262 accept in a name.
_VALID = re.compile(r"[A-Za-z0-9.,_+~^-]{1,255}")
_IGNORED = re.compile(r"[^A-Za-z0-9~^.-]*")
_DIGITS = re.compile(r"[0-9]*")
_LETTERS = re.compile(r"[A-Za-z]*")


def is_valid_version(text: str) -> bool:
    return bool(_VALID.fullmatch(text)) and text not in (".", "..")


def version_from_yaml(value: object, what: str) -> str:
    """A version as a playbook gave it. Integers are exact; other unquoted forms have already lost their spelling."""
    if isinstance(value, bool) or not isinstance(value, (str, int)):
        raise FleetError(
            "invalid_option",
            f"{what} is the {'float' if isinstance(value, float) else 'value'} {value!r}, not a string",
            hint='Quote it, as in "1.10": YAML reads an unquoted 1.10 as the number 1.1.',
        )
    return str(value)


def compare_versions(left: str, right: str) -> int:
    """Returns -1, 0 or 1 as `left` is older than, equal to or newer than `right`."""
    while True:
        left, right = _split(_IGNORED, left)[1], _split(_IGNORED, right)[1]
        # In rising order: a tilde, the end of the string, then - ^ . and last a letter or digit.
        for mark in ("~", "", "-", "^", "."):
            in_left, in_right = left[:1] == mark, right[:1] == mark
            if in_left != in_right:
                return -1 if in_left else 1
            if in_left:
                if not mark:
                    return 0
                left, right = left[1:], right[1:]
        segment = _DIGITS if _split(_DIGITS, left)[0] or _split(_DIGITS, right)[0] else _LETTERS
        (left_part, left), (right_part, right) = _split(segment, left), _split(segment, right)
        left_rank, right_rank = _rank(left_part, segment), _rank(right_part, segment)
        if left_rank != right_rank:
            return -1 if left_rank < right_rank else 1


version_key = functools.cmp_to_key(compare_versions)


def sort_versions(versions: Iterable[str]) -> list[str]:
    """Oldest first. Equal spellings such as 1.1 and 1.01 keep a fixed order."""
    return sorted(sorted(versions), key=version_key)


def newest_version(versions: Iterable[str]) -> str | None:
    return max(sorted(versions, reverse=True), key=version_key, default=None)


def _split(prefix: re.Pattern[str], text: str) -> tuple[str, str]:
    match = prefix.match(text)
    end = match.end() if match else 0
    return text[:end], text[end:]


def _rank(part: str, segment: re.Pattern[str]) -> tuple[int, str]:
    if segment is _LETTERS:
        return 0, part
    number = part.lstrip("0")
    return (len(number) if part else -1), number
