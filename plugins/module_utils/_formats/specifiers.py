"""The % specifiers of definition files."""

from __future__ import annotations

import re
from collections.abc import Callable

from .._errors import ErrorCode, FleetError

SPECIFIER_LETTERS = "aAbBHlmMovwWTV"
_SPECIFIER = re.compile("%([%A-Za-z0-9])")

Specifiers = Callable[[str], str]


def expand_specifiers(text: str, value_of: Specifiers) -> str:
    """As in systemd, a % before anything but a letter, a digit or another % is plain text."""

    def expand(match: re.Match[str]) -> str:
        letter = match[1]
        if letter == "%":
            return "%"
        if letter not in SPECIFIER_LETTERS:
            raise FleetError(
                ErrorCode.INVALID_DEFINITION, f"%{letter} is no specifier", hint="Write %% for a percent sign."
            )
        return value_of(letter)

    return _SPECIFIER.sub(expand, text)
