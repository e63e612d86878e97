"""Values that are legal to systemd, but that it reads in another way than whoever typed them meant."""

from __future__ import annotations

import re
import unicodedata

from ..._errors import ErrorCode, FleetError
from .schema import FEATURES, TEXT, VERSIONS, Kind, Repeat

_QUOTES = "\"'`\u2018\u2019\u201c\u201d\u201e"
_COMMENT = re.compile(r"(?:^|\s)[#;]")
_QUOTED_WORD = re.compile(r"([\"'])([^\"']+)\1")
_INVISIBLE = ("Cc", "Cf", "Zl", "Zp", "Zs")


def refuse_slips(value: str, kind: Kind) -> None:
    """The value is never part of the message, since it may hold a password."""
    if kind is TEXT or not value:
        return
    is_list = kind.repeat is Repeat.WORDS
    for character in set(value if is_list else value[0] + value[-1]).difference(" \t"):
        if unicodedata.category(character) in _INVISIBLE:
            raise _slip(f"the invisible character U+{ord(character):04X}", "Take it out.")
    if _COMMENT.search(value):
        raise _slip("the comment", "Put the comment on a line of its own.")
    for word in value.split() if is_list else [value]:
        # Only the names of features may be quoted, each by itself.
        if kind is FEATURES and (quoted := _QUOTED_WORD.fullmatch(word)):
            word = quoted[2]
        if word[0] in _QUOTES or (is_list and word[-1] in _QUOTES):
            raise _slip("the quotes", "Take them out.")
        # A comma in ProtectVersion= protects all that it may mean, and the parser warns of it.
        letters = word if kind is FEATURES else word.replace(",", "") if kind is VERSIONS else word[0] + word[-1]
        if "," in letters or ";" in letters:
            hint = "Separate the values with spaces alone." if is_list else "Take it out."
            raise _slip("the comma" if "," in letters else "the semicolon", hint)


def _slip(what: str, hint: str) -> FleetError:
    return FleetError(ErrorCode.INVALID_DEFINITION, f"systemd would read {what} as part of the value", hint=hint)
