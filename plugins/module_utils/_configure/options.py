"""The options of sysupdate_configure, which a rollout also takes as what is declared."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from .._errors import ErrorCode, FleetError
from .._sysext.configure import EXTENSION_OPTIONS, ExtensionOptions
from .._sysupdate.configure import ConfigureOptions
from .._sysupdate.options import RISK_OPTIONS, SOURCE_OPTIONS
from .run import Declaration

CONFIGURE_OPTIONS: dict[str, Any] = {
    "signing_keys": {"type": "list", "elements": "str", "no_log": False},
    "keep_vendor_keys": {"type": "bool", "default": True},
    "transfers": {"type": "list", "elements": "dict"},
    "features": {"type": "raw"},
    "component_features": {"type": "dict"},
    "allow_unknown": {"type": "bool", "default": False},
    "components": {"type": "dict"},
    "update_components": {"type": "raw", "default": False},
    "mask_timers": {"type": "bool"},
    "merge": {"type": "bool", "default": True},
    "extensions": {"type": "dict"},
    "extension_settings": {"type": "dict"},
    **RISK_OPTIONS,
    **SOURCE_OPTIONS,
}


def read_declaration(params: Mapping[str, Any], lock_timeout: float) -> Declaration:
    name, extensions = "extension_settings" if params["extensions"] is None else "extensions", None
    if params[name] is not None:
        checked = validated(EXTENSION_OPTIONS, params[name], name)
        extensions = ExtensionOptions.from_params(checked, only_settings=name != "extensions")
    return Declaration(ConfigureOptions.from_params(params), extensions, lock_timeout)


def validated(spec: Mapping[str, Any], params: Mapping[str, Any], name: str) -> dict[str, Any]:
    checked = ArgumentSpecValidator(spec).validate(params)
    if checked.error_messages:
        raise FleetError(ErrorCode.INVALID_OPTION, f"{name}: {'; '.join(checked.error_messages)}")
    return dict(checked.validated_parameters)
