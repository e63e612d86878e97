"""sysupdate_feature: turns features on and off with the drop-in that updatectl uses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.text import closest
from .._system.files.config_files import ConfigTree, Content, Special
from .._system.files.lock import DEFAULT_LOCK_TIMEOUT, host_lock
from .._system.machine import Machine
from .._values import Word, typed
from .definitions.catalog import SWITCH_DROP_IN, Catalog, Feature
from .definitions.schema import plain_name
from .definitions.slips import feature_within
from .info import FeatureReport, describe_features


class FeatureState(Word):
    ENABLED = "enabled"
    DISABLED = "disabled"
    DEFAULT = "default"
    MASKED = "masked"


@dataclass(frozen=True)
class FeatureChoice:
    """With `exclusive`, all features that `states` does not name go off."""

    states: Mapping[str, FeatureState]
    exclusive: bool
    allow_unknown: bool


@dataclass(frozen=True)
class FeatureOptions:
    choice: FeatureChoice
    component: str | None = None
    lock_timeout: float = DEFAULT_LOCK_TIMEOUT

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> FeatureOptions:
        state = FeatureState(params["state"])
        if params["exclusive"] and state is not FeatureState.ENABLED:
            raise FleetError(ErrorCode.INVALID_OPTION, "exclusive goes only with state: enabled")
        states = {feature_name(name): state for name in params["name"]}
        return typed(cls, params, choice=typed(FeatureChoice, params, states=states))


@dataclass(frozen=True)
class FeatureResult:
    features: dict[str, FeatureReport]
    enabled_transfers: list[str]
    disabled_transfers: list[str]
    changed: bool
    diff: list[dict[str, str]]


def switch(machine: Machine, options: FeatureOptions, *, check_mode: bool) -> FeatureResult:
    with host_lock(machine.root, options.lock_timeout, check_mode=check_mode):
        before = Catalog(machine, ConfigTree(machine.root), component=options.component)
        after = with_features(before, options.choice)
        was_on = {transfer.name for transfer in before.transfers() if transfer.enabled}
        transfers = after.transfers()
        is_on = {transfer.name for transfer in transfers if transfer.enabled}
        features = describe_features(after, transfers)
        diff = after.tree.apply(check_mode=check_mode)
        return FeatureResult(features, sorted(is_on - was_on), sorted(was_on - is_on), bool(diff), diff)


def feature_name(name: object) -> str:
    return plain_name(name, "feature").removesuffix(".feature")


def with_features(catalog: Catalog, choice: FeatureChoice) -> Catalog:
    features, wanted = catalog.features(), choice.states
    switched_ahead = [
        name
        for entry in catalog.tree.names(catalog.directories[0])
        if entry.endswith(".feature.d") and (name := entry.removesuffix(".feature.d")) not in features
    ]
    for name, state in wanted.items():
        is_known = name in features or (name in switched_ahead and state is not FeatureState.ENABLED)
        # Taken for a feature of the next version, such a slip would turn the true one off.
        if not is_known and (not choice.allow_unknown or feature_within(name, features)):
            raise _unknown(catalog, name, features)
    if choice.exclusive:
        others = dict.fromkeys(switched_ahead, FeatureState.DEFAULT) | dict.fromkeys(features, FeatureState.DISABLED)
        wanted = {**others, **wanted}

    edits: dict[str, Content] = {}
    for name, state in wanted.items():
        edits.update(_edits(catalog, name, state, features.get(name)))
    catalog = catalog.edited(edits)
    for name, feature in catalog.features().items():
        if wanted.get(name) is (FeatureState.DISABLED if feature.enabled else FeatureState.ENABLED):
            raise FleetError(
                ErrorCode.FEATURE_OVERRIDDEN,
                f"the feature {name} cannot be {wanted[name]}: {feature.decided_by} would override {SWITCH_DROP_IN}",
                hint="Remove Enabled= from that file.",
            )
    return catalog


def _edits(catalog: Catalog, name: str, state: FeatureState, feature: Feature | None) -> dict[str, Content]:
    drop_in = catalog.local_path(f"{name}.feature.d/{SWITCH_DROP_IN}")
    local_file = catalog.local_path(f"{name}.feature")
    if state is FeatureState.MASKED:
        return {} if feature and feature.masked else catalog.masking(f"{name}.feature")
    if state is FeatureState.DEFAULT:
        is_our_mask = feature and feature.masked and feature.path == local_file
        return dict.fromkeys([drop_in, local_file] if is_our_mask else [drop_in], Special.ABSENT)
    if feature and feature.enabled == (state is FeatureState.ENABLED):
        return {}
    if feature and feature.masked:
        raise FleetError(
            ErrorCode.FEATURE_MASKED,
            f"the feature {name} is masked by {feature.path}",
            hint="Unmask it first; state: default removes a mask in /etc.",
        )
    return {drop_in: f"[Feature]\nEnabled={'yes' if state is FeatureState.ENABLED else 'no'}\n".encode()}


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
