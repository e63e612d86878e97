"""What extensions a host has and what is merged: the work of sysext_info."""

from __future__ import annotations

import contextlib
import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.os_release import parse_release
from .._system.files.planned import Content
from .._system.machine import Machine
from .._system.mounts.merges import Writes
from .._system.os_release import os_release_fields
from .._values import OPTIONAL
from .boot_losses import forecast_from, losses_of, warn_of_refusals
from .definitions.kinds import KINDS, Kind
from .definitions.settings import Overrides, Settings
from .plan.hidden_paths import HiddenPath, find_hidden_paths
from .plan.planner import plan_merge
from .state.boot_service import service_state
from .state.compatibility import COMPARED_FIELDS, release_changes
from .state.dissect import Protection
from .state.inspection import Extension, Skipped, Status, inspect_extensions, reason_against, skipped
from .state.markers import Merged, merged_names, read_merges
from .state.settings import choose_settings
from .state.workspace import unmerged_view


@dataclass(frozen=True)
class InfoOptions:
    """`next_os_release` is the text of a whole os-release file, or the compared fields that change."""

    kind: Kind
    settings: Overrides = field(default_factory=Overrides)
    next_os_release: str | dict[str, str] | None = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> InfoOptions:
        given = params["next_os_release"]
        release = None if given is None else release_changes(given) if isinstance(given, Mapping) else str(given)
        return cls(KINDS[params["kind"]], Overrides.parse(params), release)


@dataclass(frozen=True)
class ImageInfo:
    name: str
    path: str
    resolved_path: str
    format: str | None
    protection: Protection | None
    release: dict[str, str]
    status: Status
    compatible: bool
    reason: str | None
    merged: bool


@dataclass(frozen=True)
class HierarchyInfo:
    path: str
    merged: bool = False
    extensions: tuple[str, ...] = ()
    writes: Writes | None = None
    since: str | None = None


@dataclass(frozen=True)
class Finding:
    name: str
    reason: str


@dataclass(frozen=True)
class Info:
    extensions: list[str]
    skipped_extensions: list[Skipped]
    images: list[ImageInfo]
    hierarchies: list[HierarchyInfo]
    lost_at_boot: list[Finding]
    hidden_paths: list[HiddenPath]
    settings: Settings
    setting_origins: Mapping[str, str]
    refresh_needed: bool | None
    incompatible_with_next: list[Finding] | None = field(metadata=OPTIONAL)
    changed: bool = False


def describe(machine: Machine, options: InfoOptions, withheld: Mapping[str, Content] | None = None) -> Info:
    root, kind = machine.root, options.kind
    merges = read_merges(root, kind)
    choice = choose_settings(machine, kind, merges, options.settings)
    settings, hidden = choice.settings, []
    with contextlib.ExitStack() as stack:
        try:
            workspace = stack.enter_context(unmerged_view(root, kind, stack, settings.hierarchies))
        except FleetError as error:
            if error.code != ErrorCode.PERMISSION_DENIED:
                raise
            workspace = None
        extensions = inspect_extensions(machine, kind, settings, workspace, withheld)
        coming = forecast_from(machine, kind, extensions, choice, workspace)
        warn_of_refusals(machine, coming, extensions)
        host = os_release_fields(machine)
        try:
            plan = plan_merge(root, kind, choice, extensions, merges)
            refresh_needed = not plan.is_current
            hidden = find_hidden_paths(root, kind, plan.overlays, workspace)
        except FleetError as error:
            machine.warn(f"a merge would fail: {error}")
            refresh_needed = True

    names = merged_names(merges)
    losses = losses_of(machine, coming, service_state(machine, kind), extensions, names) if extensions or names else []
    by_hierarchy = {merged.hierarchy: merged for merged in merges}
    hierarchies = dict.fromkeys([*settings.hierarchies, *by_hierarchy])
    incompatible = None
    if options.next_os_release is not None:
        next_host = _next_release(machine, options.next_os_release, host)
        incompatible = [
            Finding(extension.image.name, reason)
            for extension in extensions
            if extension.status is Status.USABLE
            and not settings.force
            and (reason := reason_against(root, kind, extension.release, next_host, choice.release))
        ]
    return Info(
        extensions=names,
        skipped_extensions=skipped(extensions),
        images=[_image(machine, extension, names) for extension in extensions],
        hierarchies=[_hierarchy(hierarchy, by_hierarchy.get(hierarchy)) for hierarchy in hierarchies],
        lost_at_boot=[Finding(loss.name, loss.reason) for loss in losses],
        hidden_paths=hidden,
        settings=settings,
        setting_origins=choice.origins,
        refresh_needed=None if any(found.status is Status.UNKNOWN for found in extensions) else refresh_needed,
        incompatible_with_next=incompatible,
    )


def _image(machine: Machine, extension: Extension, merged: list[str]) -> ImageInfo:
    return ImageInfo(
        name=extension.image.name,
        path=extension.image.entry,
        resolved_path=machine.root.inside(extension.image.path),
        format=extension.format,
        protection=extension.protection,
        release=extension.release,
        status=extension.status,
        compatible=extension.status is Status.USABLE,
        reason=extension.reason,
        merged=extension.image.name in merged,
    )


def _hierarchy(hierarchy: str, merged: Merged | None) -> HierarchyInfo:
    if merged is None:
        return HierarchyInfo(hierarchy)
    since = datetime.datetime.fromtimestamp(merged.since // 10**9, datetime.timezone.utc).isoformat()
    return HierarchyInfo(hierarchy, True, merged.extensions, merged.layout.writes, since)


def _next_release(machine: Machine, given: str | dict[str, str], host: Mapping[str, str]) -> dict[str, str]:
    if isinstance(given, str):
        release = parse_release(given.encode(errors="backslashreplace"), "next_os_release")
        for warning in release.warnings:
            machine.warn(warning)
        fields = release.fields
    else:
        if not given:
            machine.warn(f"next_os_release has none of the fields that are compared: {', '.join(COMPARED_FIELDS)}")
        fields = {**host, **given}
    if not fields.get("ID"):
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            "next_os_release gives no ID",
            hint='Pass the text of a whole os-release file, or a mapping such as {VERSION_ID: "2"}.',
        )
    return fields
