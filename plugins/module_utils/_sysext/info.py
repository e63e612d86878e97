"""What extensions a host has and what is merged: the work of sysext_info."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.os_release import parse_release
from .._system.machine import Machine
from .._system.os_release import os_release_fields
from .definitions.kinds import KINDS
from .plan.boot_losses import forecast_from, losses_of, warn_of_refusals
from .plan.planner import plan_merge
from .state.boot_service import service_state
from .state.compatibility import COMPARED_FIELDS, release_changes
from .state.inspection import Extension, reason_against, skipped, survey
from .state.markers import Merged, merged_names, read_merges
from .state.settings import choose_settings
from .state.workspace import unmerged_view


def describe(machine: Machine, params: Mapping[str, Any]) -> dict[str, Any]:
    """`params` are the options of sysext_info. Any may be missing."""
    root, kind = machine.root, KINDS[params.get("kind") or "sysext"]
    merges = read_merges(root, kind)
    settings = choose_settings(root, kind, merges, params)
    with contextlib.ExitStack() as stack:
        try:
            workspace = stack.enter_context(unmerged_view(root, kind, stack))
        except FleetError as error:
            if error.code != ErrorCode.PERMISSION_DENIED:
                raise
            workspace = None
        extensions = survey(machine, kind, settings, workspace)
        coming = forecast_from(machine, kind, extensions, settings, workspace)
        warn_of_refusals(machine, coming, extensions)
        host = os_release_fields(machine)
        try:
            refresh_needed = not plan_merge(root, kind, settings, extensions, merges).is_current
        except FleetError as error:
            machine.warn(f"a merge would fail: {error}")
            refresh_needed = True

    names = merged_names(merges)
    losses = losses_of(machine, coming, service_state(machine, kind), extensions, names) if extensions or names else []
    by_hierarchy = {merged.hierarchy: merged for merged in merges}
    result = {
        "changed": False,
        "extensions": names,
        "skipped_extensions": skipped(extensions),
        "images": [_image(machine, extension, names) for extension in extensions],
        "hierarchies": [_hierarchy(hierarchy, by_hierarchy.get(hierarchy)) for hierarchy in kind.hierarchies],
        "lost_at_boot": [{"name": loss.name, "reason": loss.reason} for loss in losses],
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
            and (reason := reason_against(root, kind, extension.release, next_host))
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
        changes = release_changes(given)
        if not changes:
            machine.warn(f"next_os_release has none of the fields that are compared: {', '.join(COMPARED_FIELDS)}")
        fields = {**host, **changes}
    else:
        fields = {}
    if not fields.get("ID"):
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            "next_os_release gives no ID",
            hint='Pass the text of a whole os-release file, or a mapping such as {VERSION_ID: "2"}.',
        )
    return fields
