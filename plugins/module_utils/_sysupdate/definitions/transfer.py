"""A transfer definition as values, with the defaults and cross-checks of sysupdate.d(5)."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from uuid import UUID

from ..._formats.disk.partition_types import GENERIC_TYPE, partition_type_name
from ..._formats.patterns import Pattern
from ..._formats.urls import printable_url
from .parser import Values
from .schema import (
    BOOT_ANCHORS,
    FILE_SOURCE_TYPES,
    FILE_TARGET_TYPES,
    TREE_TYPES,
    URL_FORM,
    URL_TYPES,
    Anchor,
    ResourceType,
)

_DEFAULT_INSTANCES_MAX = 3


class BootRole(IntEnum):
    """What a transfer's files are to the boot loader. Each may need those before it, so they come in this order."""

    NONE = 0
    SUPPORT = 1
    KERNEL = 2
    IMAGE = 3
    ENTRY = 4


_BOOT_ROLES = {
    BootRole.ENTRY: re.compile(r"/loader/entries/[^/]+\.conf$", re.IGNORECASE),
    BootRole.IMAGE: re.compile(r"/EFI/Linux/[^/]+\.efi$", re.IGNORECASE),
    BootRole.SUPPORT: re.compile(r"\.efi$|/EFI/|/loader/entries/|^/boot/", re.IGNORECASE),
}
# A script of GRUB or U-Boot starts a version as soon as it finds that version's kernel.
_KERNEL = re.compile(r"(^|[._-])(vmlinu[xz]|(bz|z|u|fit)?Image|[Kk]ernel\d*|linux)([._@-]|$)|\.(itb|fit)$")
_BESIDE_KERNEL = re.compile(r"initr|dtb|config|\bmap\b|modules|firmware|cmdline|\.(sig|hmac)$", re.IGNORECASE)


@dataclass(frozen=True)
class SourceDefinition:
    type: ResourceType
    path: str
    match_pattern: tuple[Pattern, ...]
    path_relative_to: Anchor = Anchor.ROOT

    @property
    def printable_path(self) -> str:
        return printable_url(self.path) if self.type in URL_TYPES else self.path


@dataclass(frozen=True)
class TargetDefinition:
    """`instances_max` is None where only the number of slots sets a limit."""

    type: ResourceType
    path: str
    match_pattern: tuple[Pattern, ...]
    path_relative_to: Anchor = Anchor.ROOT
    match_partition_type: UUID = GENERIC_TYPE
    partition_uuid: UUID | None = None
    partition_flags: int | None = None
    partition_no_auto: bool | None = None
    partition_grow_file_system: bool | None = None
    partition_zero_fill: bool | None = None
    read_only: bool | None = None
    mode: int | None = None
    tries_done: int | None = None
    tries_left: int | None = None
    instances_max: int | None = None
    remove_temporary: bool = True
    current_symlink: str | None = None
    decompress: bool = True

    @property
    def partition_type_name(self) -> str | None:
        return partition_type_name(self.match_partition_type) if self.type is ResourceType.PARTITION else None

    @property
    def fills_with_zeros(self) -> bool:
        """A verity signature is read up to the first zero byte, so the tail of a longer one would spoil it."""
        if self.partition_zero_fill is None:
            return (self.partition_type_name or "").endswith("-verity-sig")
        return self.partition_zero_fill


@dataclass(frozen=True)
class Transfer:
    """`name` is the file's name, and `path` is None for an inline transfer.

    It has an `undefined_feature` if only the lack of that feature's file keeps it from being enabled.
    """

    name: str
    path: str | None
    enabled: bool
    source: SourceDefinition
    target: TargetDefinition
    min_version: str | None = None
    protect_version: tuple[str, ...] = ()
    verify: bool = True
    change_log: tuple[str, ...] = ()
    app_stream: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
    requisite_features: tuple[str, ...] = ()
    undefined_feature: str | None = None

    @property
    def is_off(self) -> bool:
        """Whether a feature that is off or masked has it off. Only then do its files go."""
        return not self.enabled and not self.undefined_feature

    def change_log_of(self, version: str) -> list[str]:
        return [url.replace("@v", version) for url in self.change_log]

    @property
    def is_optional(self) -> bool:
        return bool(self.features or self.requisite_features)

    @property
    def states_mode(self) -> bool:
        return self.target.mode is not None or any("@m" in pattern.text for pattern in self.source.match_pattern)

    @property
    def is_boot_entry(self) -> bool:
        """Whether a boot loader reads these files."""
        return self.boot_role is not BootRole.NONE

    @property
    def boot_role(self) -> BootRole:
        target = self.target
        if target.type is ResourceType.PARTITION:
            return BootRole.NONE
        names = [os.path.normpath(f"{target.path}/{pattern.text}") for pattern in target.match_pattern]
        otherwise = BootRole.SUPPORT if target.path_relative_to in BOOT_ANCHORS else BootRole.NONE
        role = next((role for role, form in _BOOT_ROLES.items() if any(map(form.search, names))), otherwise)
        is_in_boot = role is BootRole.SUPPORT or (role is BootRole.NONE and "/boot/" in names[0])
        is_kernel = any(_KERNEL.search(one) and not _BESIDE_KERNEL.search(one) for one in map(os.path.basename, names))
        return BootRole.KERNEL if is_in_boot and is_kernel else role

    @property
    def os_mount(self) -> str:
        """For a partition of the OS itself, or its verity data, "root" or "usr"."""
        kind = (self.target.partition_type_name or "").partition("-")[0]
        return kind if kind in ("root", "usr") else ""

    @property
    def is_os_part(self) -> bool:
        return self.target.type is ResourceType.PARTITION or self.is_boot_entry


def build_transfer(
    name: str, path: str | None, values: Values, switches: Mapping[str, bool], warn: Callable[[str], None]
) -> Transfer:
    """`switches` says of each defined feature whether it is on."""
    general = values.frozen("Transfer")
    # A comma is legal in a version, but whoever wrote 5,6 meant two.
    protected = general.get("protect_version", ())
    general["protect_version"] = tuple(
        dict.fromkeys(part for word in protected for part in (word, *word.split(",")) if part)
    )
    any_of, all_of = general.get("features", ()), general.get("requisite_features", ())

    def is_enabled(*, undefined: bool) -> bool:
        is_on = {feature: switches.get(feature, undefined) for feature in (*any_of, *all_of)}
        return all(map(is_on.get, all_of)) and (not any_of or any(map(is_on.get, any_of)))

    enabled, undefined = is_enabled(undefined=False), None
    if not enabled and is_enabled(undefined=True):
        undefined = next(feature for feature in (*all_of, *any_of) if feature not in switches)
    source = _source(values)
    return Transfer(name, path, enabled, source, _target(values, source, warn), **general, undefined_feature=undefined)


def _source(values: Values) -> SourceDefinition:
    settings = values.frozen("Source")
    for option, key in (("type", "Type"), ("path", "Path"), ("match_pattern", "MatchPattern")):
        if not settings.get(option):
            raise values.error("Source", option, f"[Source] lacks {key}=")
    source = SourceDefinition(**settings)
    if source.type not in URL_TYPES:
        _check_local_path(values, "Source", source)
    elif not re.fullmatch(URL_FORM, source.path):
        raise values.error("Source", "path", f"Type={source.type} needs an http, https or file URL as its Path=")
    elif source.path_relative_to is not Anchor.ROOT:
        raise values.error("Source", "path_relative_to", "PathRelativeTo= does not apply to a URL")
    return source


def _target(values: Values, source: SourceDefinition, warn: Callable[[str], None]) -> TargetDefinition:
    settings = values.frozen("Target")
    if "path" not in settings:
        raise values.error("Target", "path", "[Target] lacks Path=")
    if source.type in FILE_SOURCE_TYPES:
        allowed = FILE_TARGET_TYPES
        is_device = settings["path"].startswith("/dev/")
        settings.setdefault("type", ResourceType.PARTITION if is_device else ResourceType.REGULAR_FILE)
    else:
        allowed = TREE_TYPES
        settings.setdefault("type", source.type if source.type in TREE_TYPES else ResourceType.DIRECTORY)
    if settings["type"] not in allowed:
        cause = f"a source of type {source.type} cannot go to a target of type {settings['type']}"
        raise values.error("Target", "type", cause, hint=f"Use {' or '.join(allowed)}.")

    is_partition = settings["type"] is ResourceType.PARTITION
    settings["match_pattern"] = settings.get("match_pattern") or source.match_pattern
    if not settings.get("instances_max"):
        settings["instances_max"] = None if is_partition else _DEFAULT_INSTANCES_MAX
    elif settings["instances_max"] < 2:
        warn(f"{values.places['Target', 'instances_max']}: InstancesMax= is at least 2; using 2")
        settings["instances_max"] = 2

    target = TargetDefinition(**settings)
    if not (is_partition and target.path == "auto"):
        _check_local_path(values, "Target", target)
    if any(pattern.any_depth for pattern in target.match_pattern):
        raise values.error("Target", "match_pattern", "a target's MatchPattern= cannot start with **/")
    if is_partition and target.current_symlink and not target.current_symlink.startswith("/"):
        raise values.error("Target", "current_symlink", "CurrentSymlink= of a partition must be an absolute path")
    return target


def _check_local_path(values: Values, section: str, resource: SourceDefinition | TargetDefinition) -> None:
    if not resource.path.startswith("/"):
        hint = "Path=auto needs Type=partition." if resource.path == "auto" else ""
        raise values.error(section, "path", f"Path={resource.path} is not an absolute path", hint=hint)
    fits_fat = resource.type in (ResourceType.REGULAR_FILE, ResourceType.DIRECTORY)
    if resource.path_relative_to in BOOT_ANCHORS and not fits_fat:
        cause = f"PathRelativeTo={resource.path_relative_to} needs Type=regular-file or Type=directory"
        raise values.error(section, "path_relative_to", cause)
