"""What extensions a host has and what is merged: the work of sysext_info."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any

from .._errors import FleetError
from .._formats.os_release import parse_release
from .._formats.versions import version_from_yaml
from .._system.machine import Machine
from .._system.release import os_release_fields
from .kinds import KINDS
from .merged import Merged, merged_names, read_merges
from .plan import plan_merge
from .settings import choose_settings
from .survey import Extension, reason_against, skipped, survey
from .workspace import unmerged_view

_COMPARED_FIELDS = ("ID", "ID_LIKE", "VERSION_ID", "SYSEXT_LEVEL", "CONFEXT_LEVEL")


def describe(machine: Machine, params: Mapping[str, Any]) -> dict[str, Any]:
    """`params` are the options of sysext_info. Any may be missing."""
    root, kind = machine.root, KINDS[params.get("kind") or "sysext"]
    merges = read_merges(root, kind)
    settings = choose_settings(root, kind, merges, params)
    with contextlib.ExitStack() as stack:
        try:
            workspace = stack.enter_context(unmerged_view(root, kind, stack))
        except FleetError as error:
            if error.code != "permission_denied":
                raise
            workspace = None
        extensions = survey(machine, kind, settings, workspace)
        host = os_release_fields(machine)
        try:
            refresh_needed = not plan_merge(root, kind, settings, extensions, merges).is_current
        except FleetError as error:
            machine.warn(f"a merge would fail: {error}")
            refresh_needed = True

    names = merged_names(merges)
    by_hierarchy = {merged.hierarchy: merged for merged in merges}
    result = {
        "changed": False,
        "extensions": names,
        "skipped_extensions": skipped(extensions),
        "images": [_image(machine, extension, names) for extension in extensions],
        "hierarchies": [_hierarchy(hierarchy, by_hierarchy.get(hierarchy)) for hierarchy in kind.hierarchies],
        "settings": dataclasses.asdict(settings),
        "refresh_needed": None if any(found.status == "unknown" for found in extensions) else refresh_needed,
    }
    if params.get("next_os_release") is not None:
        next_host = _next_release(machine, params["next_os_release"], host)
        result["incompatible_with_next"] = [
            {"name": extension.image.name, "reason": reason}
            for extension in extensions
            if extension.status == "usable"
            and not settings.force
            and (reason := reason_against(root, kind, extension, next_host))
        ]
    return result


def _image(machine: Machine, extension: Extension, merged: list[str]) -> dict[str, Any]:
    return {
        "name": extension.image.name,
        "path": extension.image.entry,
        "resolved_path": machine.root.inside(extension.image.path),
        "format": extension.format,
        "protection": extension.protection,
        "release": extension.release,
        "status": extension.status,
        "compatible": extension.status == "usable",
        "reason": extension.reason,
        "merged": extension.image.name in merged,
    }


def _hierarchy(hierarchy: str, merged: Merged | None) -> dict[str, Any]:
    since = merged and datetime.datetime.fromtimestamp(merged.since // 10**9, datetime.timezone.utc).isoformat()
    return {
        "path": hierarchy,
        "merged": merged is not None,
        "extensions": list(merged.extensions) if merged else [],
        "writes": merged and merged.layout.writes,
        "since": since,
    }


def _next_release(machine: Machine, given: object, host: Mapping[str, str]) -> dict[str, str]:
    """Text is a whole os-release file. A mapping has only the fields that change."""
    if isinstance(given, str):
        release = parse_release(given.encode(errors="backslashreplace"), "next_os_release")
        for warning in release.warnings:
            machine.warn(warning)
        fields = release.fields
    elif isinstance(given, Mapping):
        changes = {str(key).upper(): value for key, value in given.items()}
        if not changes.keys() & set(_COMPARED_FIELDS):
            machine.warn(f"next_os_release has none of the fields that are compared: {', '.join(_COMPARED_FIELDS)}")
        fields = {**host, **{key: _field(key, changes[key]) for key in _COMPARED_FIELDS if key in changes}}
    else:
        fields = {}
    if not fields.get("ID"):
        raise FleetError(
            "invalid_option",
            "next_os_release gives no ID",
            hint='Pass the text of a whole os-release file, or a mapping such as {VERSION_ID: "2"}.',
        )
    return fields


def _field(key: str, value: object) -> str:
    words = value if isinstance(value, list) else [] if value is None else [value]
    return " ".join(version_from_yaml(word, f"next_os_release.{key}") for word in words)
