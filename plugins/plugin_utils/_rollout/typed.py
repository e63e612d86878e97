"""Turns what a module returned back into the dataclass that it was on the host."""

from __future__ import annotations

import dataclasses
import functools
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from typing import Any, TypeVar

_T = TypeVar("_T")
_hints: Callable[[type], dict[str, Any]] = functools.cache(typing.get_type_hints)


def from_plain(kind: type[_T], data: Mapping[str, Any]) -> _T:
    return kind(**{name: _convert(hint, data[name]) for name, hint in _hints(kind).items() if name in data})


def _convert(hint: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if value is None:
        return None
    if origin in (typing.Union, types.UnionType):
        return _convert(arguments[0], value)
    if origin in (dict, Mapping):
        return {_convert(arguments[0], key): _convert(arguments[1], item) for key, item in value.items()}
    if origin in (list, Sequence):
        return [_convert(arguments[0], item) for item in value]
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return from_plain(hint, value)
    return hint(value) if hint in (str, int, bool) or (isinstance(hint, type) and issubclass(hint, Enum)) else value
