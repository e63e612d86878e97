"""Which version runs and which boots next, from what the kernel, the firmware and the disk say."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

from ..._formats.boot.entries import BootEntry
from ..._formats.boot.kernel_command_line import leaves_choice_to_systemd, parse_command_line
from ..._formats.disk.partition_types import NO_AUTO_FLAG
from ..._formats.versions import has_version, newest_version, same_version
from ..._system.boot.menu import BootMenu
from ..._system.disk.block import backing_device, partitions_below
from ..._system.files.root import Root
from .target import Holding, Instance


def with_versions(root: Root, menu: BootMenu, holdings: Sequence[Holding]) -> BootMenu:
    """Tells each entry which version its transfer takes it for, and whether it names that version's partitions."""
    known = {
        instance.path.lower(): (instance.version, holding.transfer.name)
        for holding in holdings
        for instance in holding.having("installed")
    }
    mounts = {holding.transfer.os_mount for holding in core(holdings)} - {""}
    running, command_line = menu.selected_entry, (root.read("/proc/cmdline") or b"").decode(errors="replace")
    # An add-on or a loader option may name the partitions where the entry does not, and then does so for each version.
    named_elsewhere = bool(
        running
        and parse_command_line(command_line)
        and leaves_choice_to_systemd(running.options or "", mounts, running.version)
        and not leaves_choice_to_systemd(command_line, mounts, running.version)
    )

    def completed(entry: BootEntry) -> BootEntry:
        if entry.path.lower() not in known:
            return entry
        version, transfer = known[entry.path.lower()]
        discovers = entry.options is not None and leaves_choice_to_systemd(entry.options, mounts, version)
        return replace(entry, installed_as=version, transfer=transfer, discovers=discovers and not named_elsewhere)

    return menu.with_entries(map(completed, menu.entries))


def booted_version(root: Root, holdings: Sequence[Holding], menu: BootMenu | None, claimed: str | None) -> str | None:
    """`claimed` is what os-release says. It counts only where nothing better is known, but keeps its spelling."""
    installed = [instance for holding in holdings for instance in holding.having("installed")]
    in_use = [one for holding in core(holdings) if holding.transfer.os_mount for one in _in_use(holding)]
    selected = menu.selected_entry if menu else None
    found = (
        _mounted_version(root, in_use)
        or (selected.installed_as if selected and not selected.discovers else None)
        or (claimed if has_version((instance.version for instance in installed), claimed) else None)
        or _only_version(in_use)
        or (selected.installed_as if selected else None)
        or claimed
    )
    return claimed if same_version(found, claimed) else found


def version_started_by(entry: BootEntry, holdings: Sequence[Holding]) -> str | None:
    if not entry.discovers:
        return entry.installed_as
    return newest_version(
        instance.version
        for holding in core(holdings)
        if holding.transfer.os_mount
        for instance in holding.having("installed")
        if instance.partition and not instance.partition.flags & NO_AUTO_FLAG
    )


def core(holdings: Sequence[Holding]) -> list[Holding]:
    """Those without which a version is not whole."""
    return [holding for holding in holdings if holding.transfer.enabled and not holding.transfer.is_optional]


def _in_use(holding: Holding) -> list[Instance]:
    return [instance for instance in holding.having("installed") if instance.used_by]


def _mounted_version(root: Root, in_use: Sequence[Instance]) -> str | None:
    for path in map(root.resolve, ("/usr", "/") if in_use else ()):
        device = backing_device(path) if os.path.isdir(path) else None
        below = partitions_below(device) if device else set()
        if version := _only_version(
            [one for one in in_use if one.partition and (one.path, one.partition.offset) in below]
        ):
            return version
    return None


def _only_version(instances: Sequence[Instance]) -> str | None:
    version = instances[0].version if instances else None
    return version if all(instance.is_version(version) for instance in instances) else None
