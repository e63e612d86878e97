"""Carries the values on which the controller decides past Ansible's masking.

Ansible replaces each secret wherever it occurs in a result, so with the password 2024 no result can name the version
2024.1. These values travel a second time, in letters that no secret is made of. Free text does not, and stays masked.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from ._values import plain

_KEY = "exact"
_FREE_TEXT = frozenset({"notes", "problems", "problem", "risks", "log", "wrong_boot", "inhibitors"})
# Unicode's area for private use.
_FIRST_LETTER = 0xE000


def with_exact_values(values: object) -> dict[str, Any]:
    result = plain(values)
    text = json.dumps(_without_free_text(result), separators=(",", ":"))
    return {**result, _KEY: "".join(chr(_FIRST_LETTER + ord(letter)) for letter in text)}


def unmasked(result: Mapping[str, Any]) -> Any:
    return _overlaid(result, json.loads("".join(chr(ord(letter) - _FIRST_LETTER) for letter in result[_KEY])))


def _without_free_text(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    return {key: _without_free_text(item) for key, item in value.items() if key not in _FREE_TEXT}


def _overlaid(masked: Any, exact: Any) -> Any:
    if not (isinstance(masked, Mapping) and isinstance(exact, Mapping)):
        return exact
    return {**masked, **{key: _overlaid(masked.get(key), item) for key, item in exact.items()}}
