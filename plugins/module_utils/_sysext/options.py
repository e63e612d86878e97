"""Argument specs that the sysext modules share."""

from __future__ import annotations

from typing import Any

KIND_OPTION: dict[str, Any] = {"kind": {"type": "str", "default": "sysext", "choices": ["sysext", "confext"]}}
# None has a default: what the caller leaves open stays as it is.
SELECTION_OPTIONS: dict[str, Any] = {"force": {"type": "bool"}, "image_policy": {"type": "str"}}
MOUNT_OPTIONS: dict[str, Any] = {"mutable": {"type": "raw"}, "noexec": {"type": "bool"}}
MERGE_OPTIONS: dict[str, Any] = {
    "reload": {"type": "bool", "default": True},
    "fail_on_broken": {"type": "bool", "default": False},
}
