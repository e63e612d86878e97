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
from .instance import Instance, State
from .targets.interface import Target


def with_versions(root: Root, menu: BootMenu, targets: Sequence[Target]) -> BootMenu:
    """Tells each entry which version its transfer takes it for, and whether it names that version's partitions."""
    known = {
        instance.path.lower(): (instance.version, target.transfer.name)
        for target in targets
        for instance in target.having(State.INSTALLED)
    }
    mounts = {target.transfer.os_mount for target in core(targets)} - {""}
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


def booted_version(root: Root, targets: Sequence[Target], menu: BootMenu | None, claimed: str | None) -> str | None:
    """`claimed` is what os-release says. It counts only where nothing better is known, but keeps its spelling."""
    installed = [instance for target in targets for instance in target.having(State.INSTALLED)]
    in_use = [one for target in core(targets) if target.transfer.os_mount for one in _in_use(target)]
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


def version_started_by(entry: BootEntry, targets: Sequence[Target]) -> str | None:
    if not entry.discovers:
        return entry.installed_as
    return newest_version(
        instance.version
        for target in core(targets)
        if target.transfer.os_mount
        for instance in target.having(State.INSTALLED)
        if instance.partition and not instance.partition.flags & NO_AUTO_FLAG
    )


def core(targets: Sequence[Target]) -> list[Target]:
    """Those without which a version is not whole."""
    return [target for target in targets if target.transfer.enabled and not target.transfer.is_optional]


def _in_use(target: Target) -> list[Instance]:
    return [instance for instance in target.having(State.INSTALLED) if instance.used_by]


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
