"""The variables of the roles sysupdate and sysext, as the options of the one module that each of them runs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ._role_table.sysext import MERGE
from ._role_variables import ROLES, LookUp
from ._variables import is_empty

# A variable's option has its name without that of the role, unless this has another.
_RENAMED = {"keys": "signing_keys", "allow_unknown_features": "allow_unknown"}


def sysupdate_options(look_up: LookUp) -> dict[str, Any]:
    return _options(look_up, "sysupdate")


def declares_updates(options: Mapping[str, Any]) -> bool:
    """An empty list of features and a false mask_timers both ask for something."""
    lists = ("signing_keys", "transfers", "component_features", "components", "update_components")
    return any(map(options.get, lists)) or "features" in options or "mask_timers" in options


def sysext_options(look_up: LookUp) -> dict[str, Any]:
    options = _options(look_up, "sysext")
    merge = {key: options.pop(key) for key in MERGE.rows if key in options}
    return {**options, "sysext": merge}


def names_extensions(options: Mapping[str, Any]) -> bool:
    return bool(options["sysext"]) or "images" in options or "confext" in options


def _options(look_up: LookUp, role: str) -> dict[str, Any]:
    options = {}
    for name, row in ROLES[role].VARIABLES.items():
        if not is_empty(value := look_up(name)):
            key = name.removeprefix(f"{role}_")
            options[_RENAMED.get(key, key)] = row.read(value, name)
    return {**options.pop("download", {}), **options}
