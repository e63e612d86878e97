"""How values cross the edge of a module: options become dataclasses, and results become plain data."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from enum import Enum
from typing import Any, TypeVar

_T = TypeVar("_T")

# As the metadata of a result's field: leave its key out while it is None.
OPTIONAL = {"optional": True}


class Word(str, Enum):
    """The base of each closed set of words. In text and in JSON a member is its value, on every Python."""

    def __str__(self) -> str:
        return str(self.value)

    @classmethod
    def choices(cls) -> list[str]:
        return [member.value for member in cls]


def typed(kind: type[_T], params: Mapping[str, Any], /, **converted: Any) -> _T:
    """The dataclass `kind`, from the options that its fields are named after. An option that is None is not given."""
    names = (field.name for field in dataclasses.fields(kind))  # type: ignore[arg-type]
    given = {name: params.get(name) for name in names} | converted
    return kind(**{name: value for name, value in given.items() if value is not None})


def plain(value: Any) -> Any:
    """Only dicts, lists, strings and numbers. File names need not be UTF-8, but Ansible refuses what is not."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if dataclasses.is_dataclass(value):
        fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {field.name: plain(item) for field, item in fields if item is not None or field.metadata != OPTIONAL}
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return value
