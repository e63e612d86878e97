"""The variables of a role, in the forms that inventories and the command line give them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from enum import Enum
from typing import Any, TypeVar

import yaml

from ..module_utils._errors import ErrorCode, FleetError
from ..module_utils._formats.text import closest, parse_boolean

_E = TypeVar("_E", bound=Enum)
_LARGEST_NUMBER = 10**8
_JSON_HINT = "With -e, a space ends the value; give JSON instead, as in -e '{\"name\": [1, 2]}'."


def invalid(problem: str, hint: str = "") -> FleetError:
    return FleetError(ErrorCode.INVALID_OPTION, problem, hint=hint)


def is_empty(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def as_text(value: object, name: str, *, exact: bool = False) -> str:
    """With `exact`, what YAML has read as a float or a boolean is refused, since its spelling is lost."""
    if isinstance(value, (list, Mapping)):
        raise invalid(f"{name} is {_kind(value)}, not text")
    if exact and isinstance(value, (bool, float)):
        raise invalid(f"{name} was read as {value!r}, not as text", "Quote it.")
    return "" if value is None else str(value)


def as_list(value: object, name: str) -> list[Any]:
    """`-e name=[a,b]`, `-e name=a,b` and the :vars sections of an INI inventory all give text."""
    value = parsed(value, name)
    if isinstance(value, str):
        return [word.strip() for word in value.split(",") if word.strip()]
    return list(value) if isinstance(value, (list, tuple)) else [] if value is None else [value]


def as_names(value: object, name: str) -> list[str]:
    """No name holds a comma or a space, so either parts two."""
    items = (as_text(item, f"an item of {name}", exact=True) for item in as_list(value, name))
    names = [word for item in items for word in item.replace(",", " ").split()]
    for word in names:
        if word[0] in "#;\"'":
            raise invalid(f"{name} has a comment or quotes as part of its value", "Take them out.")
    return names


def as_mapping(value: object, name: str) -> dict[str, Any]:
    value = parsed(value, name)
    if isinstance(value, str) and all("=" in word for word in value.replace(",", " ").split()):
        return dict(word.split("=", 1) for word in value.replace(",", " ").split())
    if value is not None and not isinstance(value, Mapping):
        raise invalid(f"{name} is {_kind(value)}, not a mapping", "Write it as {key: value}.")
    # YAML reads {a:b} as the key a:b with no value.
    for key in (str(key) for key, item in (value or {}).items() if item is None):
        if glued := re.match(r"([\w.-]+)[:=]", key):
            raise invalid(f"in {name}, {glued[1]} needs a colon and a space before its value", _JSON_HINT)
    return dict(value or {})


def as_options(value: object, name: str) -> dict[str, Any]:
    """A mapping in which, as among variables, what is empty is not set."""
    return {key: item for key, item in as_mapping(value, name).items() if not is_empty(item)}


def require_known(keys: Iterable[object], known: Collection[str], name: str) -> None:
    for key in keys:
        if key not in known:
            hint = f"Use one of {', '.join(closest(str(key), known) or known)}."
            raise invalid(f"{name}: unknown key {key!r}", hint)


def as_number(value: object, name: str, *, least: int = 0) -> int:
    text = str(value).strip()
    digits = text.removeprefix("-")
    if not (digits.isascii() and digits.isdigit() and len(digits) < 10) or not least <= int(text) < _LARGEST_NUMBER:
        bound = f" from {least} up" if least > -_LARGEST_NUMBER else ""
        raise invalid(f"{name} is {value!r}, not a whole number{bound}")
    return int(text)


def as_boolean(value: object, name: str) -> bool:
    answer = parse_boolean(str(value).strip())
    if answer is None:
        raise invalid(f"{name} is {value!r}, not true or false")
    return answer


def as_word(value: object, name: str, words: Collection[str]) -> str:
    if str(value).strip() not in words:
        raise invalid(f"{name} has no choice {value!r}", f"Use {' or '.join(closest(str(value), words) or words)}.")
    return str(value).strip()


def as_choice(value: object, name: str, kind: type[_E]) -> _E:
    words = {str(member.value): member for member in kind}
    return words[as_word(value, name, words)]


class Variables:
    """`look_up` gives a variable's value, or its default where it is empty. Names here go without their `prefix`."""

    def __init__(self, look_up: Callable[[str], Any], prefix: str) -> None:
        self.look_up, self._prefix = look_up, prefix

    def name(self, key: str) -> str:
        return self._prefix + key

    def raw(self, key: str) -> Any:
        return self.look_up(self.name(key))

    def text(self, key: str) -> str:
        return as_text(self.raw(key), self.name(key))

    def items(self, key: str) -> list[Any]:
        return as_list(self.raw(key), self.name(key))

    def names(self, key: str) -> list[str]:
        return as_names(self.raw(key), self.name(key))

    def mapping(self, key: str) -> dict[str, Any]:
        return as_mapping(self.raw(key), self.name(key))

    def number(self, key: str, *, least: int = 0) -> int:
        return as_number(self.raw(key), self.name(key), least=least)

    def integer(self, key: str) -> int:
        return self.number(key, least=-_LARGEST_NUMBER)

    def boolean(self, key: str) -> bool:
        return as_boolean(self.raw(key), self.name(key))

    def choice(self, key: str, kind: type[_E]) -> _E:
        return as_choice(self.raw(key), self.name(key), kind)

    def choices(self, key: str, kind: type[_E]) -> list[_E]:
        return [as_choice(item, self.name(key), kind) for item in self.names(key)]


def near_misses(names: Iterable[str], known: Collection[str]) -> list[str]:
    """A warning for each name that is not `known`, but is a slip or two of the hand away from one that is."""
    warnings = []
    for name in sorted(set(names).difference(known)):
        typed = name.lower().replace("-", "_")
        for match in difflib.get_close_matches(typed, known, n=1, cutoff=0.8):
            edits = difflib.SequenceMatcher(None, typed, match).get_opcodes()
            distance = sum(max(b - a, d - c) for tag, a, b, c, d in edits if tag != "equal")
            if distance <= max(2, len(match) // 7):
                warnings.append(f"The variable {name} is not one of imagefleet.linux. Did you mean {match}?")
    return warnings


class _KeepingSpelling(yaml.SafeLoader):
    """Reads 1.10 and 22:00 as they were typed. What takes them knows whether it wants a number."""


for _tag in ("float", "timestamp"):
    _KeepingSpelling.add_constructor(f"tag:yaml.org,2002:{_tag}", lambda loader, node: node.value)
_KeepingSpelling.add_constructor(
    "tag:yaml.org,2002:int",
    lambda loader, node: int(node.value) if node.value.isdigit() and str(int(node.value)) == node.value else node.value,
)


def parsed(value: object, name: str) -> object:
    """Text that spells a list or a mapping becomes one."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    try:
        return yaml.load(value, _KeepingSpelling)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        # The text itself may hold a secret.
        problem = getattr(error, "problem", None) or "it is malformed"
        raise invalid(
            f"{name} starts like a list or a mapping, but cannot be read as one: {problem}", _JSON_HINT
        ) from None


def _kind(value: object) -> str:
    kinds = ((list, "a list"), (Mapping, "a mapping"), (str, "text"))
    return next((word for kind, word in kinds if isinstance(value, kind)), repr(value))
