"""The variables of the roles sysupdate and sysext, as the options of the one module that each of them runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from ..module_utils._formats.text import parse_boolean
from ..module_utils._sysext.definitions.image_specs import ImageState
from ..module_utils._sysext.definitions.kinds import KINDS
from ..module_utils._sysext.definitions.settings import MutableMode
from ..module_utils._sysext.options import MergeState
from ._variables import (
    as_boolean,
    as_list,
    as_mapping,
    as_names,
    as_options,
    as_text,
    as_word,
    is_empty,
    parsed,
    require_known,
)

LookUp = Callable[[str], Any]
_Read = Callable[[Any, str], Any]


def _features(value: object, name: str) -> object:
    value = parsed(value, name)
    is_mapping = isinstance(value, Mapping) or (isinstance(value, str) and "=" in value)
    return as_mapping(value, name) if is_mapping else as_names(value, name)


def _component_features(value: object, name: str) -> dict[str, object]:
    return {key: _features(one, f"{name}.{key}") for key, one in as_options(value, name).items()}


def _boolean_or_names(value: object, name: str) -> object:
    return as_names(value, name) if parse_boolean(str(value).strip()) is None else as_boolean(value, name)


def _keys(value: object, name: str) -> list[str]:
    # The header of an armoured key may hold a comma.
    is_one_key = isinstance(value, str) and "-----BEGIN PGP" in value and not value.lstrip().startswith("[")
    return [as_text(key, f"an item of {name}") for key in ([value] if is_one_key else as_list(value, name))]


def _transfers(value: object, name: str) -> list[dict[str, Any]]:
    return [as_mapping(entry, f"item {number} of {name}") for number, entry in enumerate(as_list(value, name), 1)]


def _one_of(*words: str) -> _Read:
    return lambda value, name: as_word(value, name, words)


def _mutable(value: object, name: str) -> object:
    answer = parse_boolean(str(value).strip())
    return as_word(value, name, MutableMode.choices()) if answer is None else answer


def _mapping_of(readers: Mapping[str, _Read]) -> _Read:
    def read(value: object, name: str) -> dict[str, Any]:
        given = as_options(value, name)
        require_known(given, readers, name)
        return {key: readers[key](one, f"{key} in {name}") for key, one in given.items()}

    return read


def _images(value: object, name: str) -> list[dict[str, Any]]:
    return [_mapping_of(_IMAGE)(one, f"item {number} of {name}") for number, one in enumerate(as_list(value, name), 1)]


def _name(value: object, name: str) -> str:
    """YAML has lost the spelling of a name such as 1.10 or on."""
    return as_text(value, name, exact=True)


_IMAGE: dict[str, _Read] = {
    "name": _name,
    "kind": _one_of(*KINDS),
    "state": _one_of(*ImageState.choices()),
    "url": as_text,
    "src": as_text,
    "checksum": as_text,
    "restart_units": as_names,
}
_MERGE: dict[str, _Read] = {
    "state": _one_of(MergeState.MERGED.value, MergeState.UNMERGED.value),
    "mutable": _mutable,
    "noexec": as_boolean,
    "force": as_boolean,
    "image_policy": as_text,
}
# Each variable without the role's name, and how it is read. Its option has the same name, unless _RENAMED has another.
SYSUPDATE: dict[str, _Read] = {
    "root": as_text,
    "keys": _keys,
    "keep_vendor_keys": as_boolean,
    "transfers": _transfers,
    "features": _features,
    "component_features": _component_features,
    "allow_unknown_features": as_boolean,
    "components": as_options,
    "update_components": _boolean_or_names,
    "mask_timers": as_boolean,
    "merge": as_boolean,
    "download": as_options,
}
SYSEXT: dict[str, _Read] = {
    "root": as_text,
    "images": _images,
    **_MERGE,
    "confext": _mapping_of(_MERGE),
    "persist": as_boolean,
    "reload": as_boolean,
    "fail_on_broken": as_boolean,
    "allow_hiding": as_boolean,
    "restart_units": as_names,
    "download": as_options,
}
_RENAMED = {"keys": "signing_keys", "allow_unknown_features": "allow_unknown"}


def sysupdate_options(look_up: LookUp) -> dict[str, Any]:
    return _options(look_up, "sysupdate", SYSUPDATE)


def sysext_options(look_up: LookUp) -> dict[str, Any] | None:
    """None if the variables ask for nothing."""
    options = _options(look_up, "sysext", SYSEXT)
    merge = {key: options.pop(key) for key in _MERGE if key in options}
    return {**options, "sysext": merge} if merge or "images" in options or "confext" in options else None


def _options(look_up: LookUp, role: str, readers: Mapping[str, _Read]) -> dict[str, Any]:
    values = {key: look_up(f"{role}_{key}") for key in readers}
    options = {
        _RENAMED.get(key, key): readers[key](value, f"{role}_{key}")
        for key, value in values.items()
        if not is_empty(value)
    }
    return {**options.pop("download", {}), **options}
