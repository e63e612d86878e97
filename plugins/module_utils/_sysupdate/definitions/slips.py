"""Values that are legal to systemd, but that it reads in another way than whoever typed them meant."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection

from ..._errors import ErrorCode, FleetError
from .schema import FEATURES, PATHS, TEXT, VERSIONS, Kind, Repeat

_QUOTES = "\"'`\u2018\u2019\u201c\u201d\u201e"
_COMMENT = re.compile(r"(?:^|\s)[#;]|#\s|\s//")
_QUOTED_WORD = re.compile(r"([\"'])([^\"']+)\1")
_INVISIBLE = ("Cc", "Cf", "Zl", "Zp", "Zs")


def refuse_slips(value: str, kind: Kind) -> None:
    """The value is never part of the message, since it may hold a password."""
    if kind is TEXT or not value:
        return
    is_list = kind.repeat is Repeat.WORDS
    words = value.split() if is_list else [value]
    if kind in PATHS:
        # Each name within a path has two ends as well, and a second path would start at one of them.
        words += filter(None, value.partition("?")[0].split("/"))
    for character in set(value if is_list else "".join(word[0] + word[-1] for word in words)).difference(" \t"):
        if unicodedata.category(character) in _INVISIBLE:
            raise _slip(f"the invisible character U+{ord(character):04X}", "Take it out.")
    if _COMMENT.search(value):
        raise _slip("the comment", "Put the comment on a line of its own.")
    for word in words:
        _refuse_in_word(word, kind)


def _refuse_in_word(word: str, kind: Kind) -> None:
    is_list = kind.repeat is Repeat.WORDS
    separate = "Separate the values with spaces alone." if is_list else "It takes one value only."
    # Only the names of features may be quoted, each by itself.
    if kind is FEATURES and (quoted := _QUOTED_WORD.fullmatch(word)):
        word = quoted[2]
    if word[0] in _QUOTES or (word[-1] in _QUOTES and (is_list or word.count(word[-1]) == 1)):
        raise _slip("the quotes", "Take them out.")
    # A comma in ProtectVersion= protects all that it may mean, and the parser warns of it.
    letters = word if kind is FEATURES else word.replace(",", "") if kind is VERSIONS else word[0] + word[-1]
    if "," in letters or ";" in letters:
        raise _slip("the comma" if "," in letters else "the semicolon", separate)
    if word != word.strip():
        raise _slip("the space beside a slash", separate)
    if kind is FEATURES and not any(letter.isalnum() for letter in word):
        raise _slip("the punctuation", separate)


def feature_within(name: str, defined: Collection[str]) -> str | None:
    """The defined feature that `name` is in other letter case, or that it holds beside punctuation."""
    words = {name.lower(), *re.split("[^a-z0-9._-]", name.lower())}
    return next((feature for feature in defined if feature.lower() in words), None)


def _slip(what: str, hint: str) -> FleetError:
    return FleetError(ErrorCode.INVALID_DEFINITION, f"systemd would read {what} as part of the value", hint=hint)
