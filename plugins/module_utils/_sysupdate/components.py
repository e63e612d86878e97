"""Which components sysupdate_configure turns on and off, and which it updates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.text import closest, parse_boolean
from .._system.files.config_files import ConfigTree
from .._system.machine import Machine
from .definitions.catalog import SWITCH_DROP_IN, Catalog
from .definitions.schema import plain_name
from .feature import switch_text


def parse_switches(wanted: Mapping[str, Any]) -> dict[str, bool]:
    switches = {}
    for name, value in wanted.items():
        enabled = parse_boolean(str(value))
        if enabled is None:
            raise FleetError(
                ErrorCode.INVALID_OPTION, f"the component {name} is set to {value!r}, not to true or false"
            )
        switches[plain_name(name, "component")] = enabled
    return switches


def parse_names(wanted: Any) -> list[str] | bool:
    if isinstance(wanted, list):
        return [plain_name(name, "component") for name in wanted]
    everything = parse_boolean(str(wanted or False))
    if everything is None:
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"the components to update are true, false or a list, not {wanted!r}"
        )
    return everything


def with_component(catalog: Catalog, *, enabled: bool) -> Catalog:
    name = str(catalog.component)
    _require_component(name, catalog.components())
    path = f"/etc/sysupdate.{name}.component.d/{SWITCH_DROP_IN}"
    catalog = catalog.edited({path: switch_text(catalog, path, catalog.own_component, "Component", enabled=enabled)})
    if catalog.own_component.enabled != enabled:
        raise FleetError(
            ErrorCode.FEATURE_OVERRIDDEN,
            f"the component {name} cannot be turned {'on' if enabled else 'off'}: "
            f"{catalog.own_component.decided_by} would override {SWITCH_DROP_IN}",
            hint="Remove Enabled= from that file.",
        )
    return catalog


def components_to_update(machine: Machine, tree: ConfigTree, names: list[str] | bool) -> list[str]:
    found = Catalog(machine, tree).components()
    if isinstance(names, bool):
        catalogs = [Catalog(machine, tree, component=name) for name in found if names]
        return [str(one.component) for one in catalogs if one.transfer_files() and one.own_component.enabled]
    for name in names:
        _require_component(name, found)
    return names


def _require_component(name: str, found: Sequence[str]) -> None:
    if name not in found:
        hint = f"There are {', '.join(closest(name, found) or found) or 'none'}."
        raise FleetError(ErrorCode.NO_TRANSFERS, f"there is no component {name}", hint=hint)
