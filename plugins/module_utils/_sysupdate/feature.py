"""Turns features on and off with the drop-in that updatectl uses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.text import closest
from .._system.files.planned import Content, Special
from .._values import Word, typed
from .definitions.catalog import SWITCH_DROP_IN, Catalog, Component, Feature
from .definitions.schema import plain_name
from .definitions.slips import feature_within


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

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> FeatureChoice:
        state = FeatureState(params["state"])
        if params["exclusive"] and state is not FeatureState.ENABLED:
            raise FleetError(ErrorCode.INVALID_OPTION, "exclusive goes only with state: enabled")
        return typed(cls, params, states={feature_name(name): state for name in params["name"]})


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
            raise _unknown(catalog, name, features, may_be_allowed=not feature_within(name, features))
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
    if feature and feature.masked and state is FeatureState.ENABLED:
        raise FleetError(
            ErrorCode.FEATURE_MASKED,
            f"the feature {name} is masked by {feature.path}",
            hint="Unmask it first; state: default removes a mask in /etc.",
        )
    return {drop_in: switch_text(catalog, drop_in, feature, "Feature", enabled=state is FeatureState.ENABLED)}


def switch_text(catalog: Catalog, path: str, now: Feature | Component | None, section: str, *, enabled: bool) -> bytes:
    """It is stored also where the vendor's default says the same, since the next image may have another."""
    is_decided_there = now and (now.decided_by or "").startswith(f"{catalog.tree.root.resolve(path, follow=False)}:")
    # updatectl writes the same file in other words.
    if now and is_decided_there and now.enabled == enabled and isinstance(text := catalog.tree.read(path), bytes):
        return text
    return f"[{section}]\nEnabled={'yes' if enabled else 'no'}\n".encode()


def _unknown(catalog: Catalog, name: str, features: Mapping[str, Feature], *, may_be_allowed: bool) -> FleetError:
    visible = [known for known, feature in features.items() if not feature.masked]
    if meant := closest(name, visible):
        hint = f"Did you mean {' or '.join(meant)}?"
    elif visible:
        hint = f"The features are {', '.join(visible)}."
    else:
        components = ", ".join(catalog.components())
        hint = "No feature is defined here." + (f" The components are {components}." if components else "")
    if may_be_allowed:
        hint += (
            " For one that a later version brings, set the variable sysupdate_allow_unknown_features, or in a task the"
            " option allow_unknown, to true."
        )
    return FleetError(ErrorCode.UNKNOWN_FEATURE, f"there is no feature {name}", hint=hint)
