"""Options that several modules share, and those that mirror the settings of a definition."""

from __future__ import annotations

from typing import Any

from .._payload.options import DOWNLOAD_OPTIONS
from .definitions.schema import (
    BOOLEAN,
    FEATURE_SETTINGS,
    FLAGS,
    MODE,
    NUMBER,
    PATTERNS,
    TRANSFER_SETTINGS,
    VERSION,
    VERSIONS,
    Kind,
)

SOURCE_OPTIONS: dict[str, Any] = {
    "transfer_source": {"type": "path"},
    "verify": {"type": "bool"},
    **DOWNLOAD_OPTIONS,
}
SELECTION_OPTIONS: dict[str, Any] = {
    "root": {"type": "path", "default": "/"},
    "definitions": {"type": "path"},
    "component": {"type": "str"},
    "transfers": {"type": "list", "elements": "dict"},
    **SOURCE_OPTIONS,
}


def _option(kind: Kind) -> dict[str, Any]:
    # Ansible would turn the number 1.10 into the string 1.1, and split a pattern at a comma.
    if kind in (VERSION, VERSIONS, PATTERNS, FLAGS, MODE):
        return {"type": "raw"}
    if kind.repeat:
        return {"type": "list", "elements": "str"}
    if kind.choices:
        return {"type": "str", "choices": list(kind.choices)}
    return {"type": "bool" if kind is BOOLEAN else "int" if kind is NUMBER else "str"}


def _section(name: str) -> dict[str, Any]:
    settings = FEATURE_SETTINGS + TRANSFER_SETTINGS
    return {setting.option: _option(setting.kind) for setting in settings if setting.section == name}


SETTING_OPTIONS: dict[str, Any] = {
    **_section("Feature"),
    **_section("Transfer"),
    "source": {"type": "dict", "options": _section("Source")},
    "target": {"type": "dict", "options": _section("Target")},
}
