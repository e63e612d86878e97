"""Reads a value in each form that inventories and the command line give it."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeVar

import yaml
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ..module_utils._errors import ErrorCode, FleetError
from ..module_utils._formats.text import closest, parse_boolean
from ..module_utils._formats.versions import is_valid_version, version_from_yaml

_E = TypeVar("_E", bound=Enum)
_LARGEST_NUMBER = 10**8
_JSON_HINT = "With -e, a space ends the value; give JSON instead, as in -e '{\"name\": [1, 2]}'."

# It gets a value and what to call it in a message.
Reader = Callable[[Any, str], Any]


@dataclass(frozen=True)
class Variable:
    """A row of the table. Its `default` may be a template. `keys` are those that `read` knows, for the reference."""

    read: Reader
    description: str
    default: Any = None
    added: str | None = None
    keys: Keys | None = None
    required: bool = False


@dataclass(frozen=True)
class Keys:
    """Reads a mapping with fixed keys. The result has those that are set or have a default."""

    rows: Mapping[str, Variable]

    def __call__(self, value: object, name: str) -> dict[str, Any]:
        given = as_options(value, name)
        # The validator's own words for an unknown key could show a secret.
        require_known(given, self.rows, name)
        spec = {
            key: {
                "type": functools.partial(_read_key, row, key, name),
                "default": row.default,
                "required": row.required,
            }
            for key, row in self.rows.items()
        }
        result = ArgumentSpecValidator(spec).validate(given)
        if result.error_messages:
            raise invalid(f"{name}: {result.error_messages[0]}")
        return {key: item for key, item in result.validated_parameters.items() if item is not None}


def _read_key(row: Variable, key: str, name: str, value: object) -> Any:
    return row.read(value, f"{key} in {name}" if " " in name else f"{name}.{key}")


@dataclass(frozen=True)
class OneOf:
    words: Collection[str]

    def __call__(self, value: object, name: str) -> str:
        return as_word(value, name, self.words)


def one_of(*words: str) -> OneOf:
    return OneOf(words)


def some_of(*words: str) -> Reader:
    return lambda value, name: [as_word(word, name, words) for word in as_names(value, name)]


def list_of(read: Reader) -> Reader:
    return lambda value, name: [read(one, f"item {at} of {name}") for at, one in enumerate(as_list(value, name), 1)]


def invalid(problem: str, hint: str = "") -> FleetError:
    return FleetError(ErrorCode.INVALID_OPTION, problem, hint=hint)


def is_empty(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def as_text(value: object, name: str) -> str:
    if isinstance(value, (list, Mapping)):
        raise invalid(f"{name} is {_kind(value)}, not text")
    return "" if value is None else str(value)


def as_exact_text(value: object, name: str) -> str:
    """What YAML has read as a float or a boolean is refused, since its spelling is lost."""
    if isinstance(value, (bool, float)):
        raise invalid(f"{name} was read as {value!r}, not as text", "Quote it.")
    return as_text(value, name)


def as_version(value: object, name: str) -> str:
    if isinstance(value, float):
        hint = """Quote it, as in "1.10". On a host's line of an INI inventory, quote it twice: "'1.10'"."""
        raise invalid(f"{name} is the float {value!r}, which may have lost digits", hint)
    version = version_from_yaml(value, name).strip()
    if not is_valid_version(version):
        raise invalid(f"{name} is {value!r}, which is not a valid version")
    return version


def as_list(value: object, name: str) -> list[Any]:
    """`-e name=[a,b]`, `-e name=a,b` and the :vars sections of an INI inventory all give text."""
    value = parsed(value, name)
    if isinstance(value, str):
        return [word.strip() for word in value.split(",") if word.strip()]
    return list(value) if isinstance(value, (list, tuple)) else [] if value is None else [value]


def as_names(value: object, name: str) -> list[str]:
    """No name holds a comma or a space, so either parts two."""
    items = (as_exact_text(item, f"an item of {name}") for item in as_list(value, name))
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
            # A misplaced URL or token may have become a key.
            shown = f" {key!r}" if re.fullmatch(r"[A-Za-z_-]{1,24}", str(key)) else ""
            raise invalid(f"{name}: unknown key{shown}", hint)


def as_number(value: object, name: str, *, least: int = 0) -> int:
    text = str(value).strip()
    digits = text.removeprefix("-")
    if not (digits.isascii() and digits.isdigit() and len(digits) < 10) or not least <= int(text) < _LARGEST_NUMBER:
        bound = f" from {least} up" if least > -_LARGEST_NUMBER else ""
        raise invalid(f"{name} is {value!r}, not a whole number{bound}")
    return int(text)


as_positive = functools.partial(as_number, least=1)
as_integer = functools.partial(as_number, least=-_LARGEST_NUMBER)


def as_boolean(value: object, name: str) -> bool:
    answer = parse_boolean(str(value).strip())
    if answer is None:
        raise invalid(f"{name} is {value!r}, not true or false")
    return answer


def as_word(value: object, name: str, words: Collection[str]) -> str:
    if str(value).strip() not in words:
        raise invalid(
            f"{name} has no choice {str(value)!r}", f"Use {' or '.join(closest(str(value), words) or words)}."
        )
    return str(value).strip()


def as_choice(value: object, name: str, kind: type[_E]) -> _E:
    words = {str(member.value): member for member in kind}
    return words[as_word(value, name, words)]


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
