"""sysupdate_feature: turns features on and off with the drop-in that updatectl uses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.text import closest
from .._system.files.config_files import ConfigTree, Content, Special
from .._system.files.lock import host_lock
from .._system.machine import Machine
from .definitions.catalog import Catalog, Feature
from .definitions.writer import plain_name
from .info import describe_features

STATES = ("enabled", "disabled", "default", "masked")
_DROP_IN = "50-systemd-sysupdate-enabled.conf"


def switch(machine: Machine, params: Mapping[str, Any], *, check_mode: bool) -> dict[str, Any]:
    if params["exclusive"] and params["state"] != "enabled":
        raise FleetError(ErrorCode.INVALID_OPTION, "exclusive goes only with state: enabled")
    wanted = {feature_name(name): params["state"] for name in params["name"]}
    with host_lock(machine.root, params["lock_timeout"], check_mode=check_mode):
        before = Catalog(machine, ConfigTree(machine.root), component=params["component"])
        after = with_features(before, wanted, exclusive=params["exclusive"], allow_unknown=params["allow_unknown"])
        was_on = {transfer.name for transfer in before.transfers() if transfer.enabled}
        transfers = after.transfers()
        is_on = {transfer.name for transfer in transfers if transfer.enabled}
        return {
            "features": describe_features(after, transfers),
            "enabled_transfers": sorted(is_on - was_on),
            "disabled_transfers": sorted(was_on - is_on),
            **after.tree.apply(check_mode=check_mode),
        }


def feature_name(name: object) -> str:
    return plain_name(name, "feature").removesuffix(".feature")


def with_features(catalog: Catalog, wanted: Mapping[str, str], *, exclusive: bool, allow_unknown: bool) -> Catalog:
    """`wanted` maps names to states. With `exclusive`, all others go off."""
    features = catalog.features()
    switched_ahead = [
        name
        for entry in catalog.tree.names(catalog.directories[0])
        if entry.endswith(".feature.d") and (name := entry.removesuffix(".feature.d")) not in features
    ]
    for name, state in wanted.items():
        if name not in features and not allow_unknown and not (name in switched_ahead and state != "enabled"):
            raise _unknown(catalog, name, features)
    if exclusive:
        wanted = {**dict.fromkeys(switched_ahead, "default"), **dict.fromkeys(features, "disabled"), **wanted}

    edits: dict[str, Content] = {}
    for name, state in wanted.items():
        edits.update(_edits(catalog, name, state, features.get(name)))
    catalog = catalog.edited(edits)
    for name, feature in catalog.features().items():
        if wanted.get(name) in ("enabled", "disabled") and feature.enabled != (wanted[name] == "enabled"):
            raise FleetError(
                ErrorCode.FEATURE_OVERRIDDEN,
                f"the feature {name} cannot be {wanted[name]}: {feature.decided_by} would override {_DROP_IN}",
                hint="Remove Enabled= from that file.",
            )
    return catalog


def _edits(catalog: Catalog, name: str, state: str, feature: Feature | None) -> dict[str, Content]:
    drop_in = catalog.local_path(f"{name}.feature.d/{_DROP_IN}")
    local_file = catalog.local_path(f"{name}.feature")
    if state == "masked":
        return {} if feature and feature.masked else catalog.masking(f"{name}.feature")
    if state == "default":
        is_our_mask = feature and feature.masked and feature.path == local_file
        return dict.fromkeys([drop_in, local_file] if is_our_mask else [drop_in], Special.ABSENT)
    if feature and feature.enabled == (state == "enabled"):
        return {}
    if feature and feature.masked:
        raise FleetError(
            ErrorCode.FEATURE_MASKED,
            f"the feature {name} is masked by {feature.path}",
            hint="Unmask it first; state: default removes a mask in /etc.",
        )
    return {drop_in: f"[Feature]\nEnabled={'yes' if state == 'enabled' else 'no'}\n".encode()}


def _unknown(catalog: Catalog, name: str, features: Mapping[str, Feature]) -> FleetError:
    visible = [known for known, feature in features.items() if not feature.masked]
    if meant := closest(name, visible):
        hint = f"Did you mean {' or '.join(meant)}?"
    elif visible:
        hint = f"The features are {', '.join(visible)}."
    else:
        components = ", ".join(catalog.components())
        hint = "No feature is defined here." + (f" The components are {components}." if components else "")
    return FleetError(
        ErrorCode.UNKNOWN_FEATURE,
        f"there is no feature {name}",
        hint=f"{hint} For one that a later version brings, allow unknown names.",
    )
