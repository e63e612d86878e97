"""Where the Path= of a source or target really is, and what lies there."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.patterns import Pattern
from ..._system.boot.partitions import find_disk, find_esp, find_xbootldr
from ..._system.files.root import Root
from ..definitions.schema import Anchor
from ..definitions.transfer import SourceDefinition, TargetDefinition
from .names import is_unfinished


def locate_directory(
    root: Root, resource: SourceDefinition | TargetDefinition, transfer_source: str | None = None
) -> str:
    anchor = resource.path_relative_to
    if anchor is Anchor.ROOT:
        return root.resolve(resource.path)
    if anchor is Anchor.EXPLICIT:
        if not transfer_source:
            raise FleetError(ErrorCode.INVALID_OPTION, "PathRelativeTo=explicit needs the option transfer_source")
        if not os.path.isdir(transfer_source):
            raise FleetError(ErrorCode.INVALID_OPTION, f"transfer_source {transfer_source} is not a directory")
        return Root(transfer_source).resolve(resource.path)
    partition = (find_xbootldr(root) if anchor is not Anchor.ESP else None) or find_esp(root)
    if not partition:
        raise FleetError(
            ErrorCode.INVALID_TARGET,
            f"PathRelativeTo={anchor}, but no boot partition is mounted at /efi, /boot or /boot/efi below {root.path}",
            hint="Mount it, or name it in the environment variable SYSTEMD_ESP_PATH.",
        )
    return Root(partition).resolve(resource.path)


def locate_disk(root: Root, definition: TargetDefinition) -> str:
    if definition.path == "auto":
        return find_disk(root)
    path = root.resolve(definition.path)
    if not os.path.exists(path):
        raise FleetError(ErrorCode.INVALID_TARGET, f"the disk {path} does not exist")
    return find_disk(root, path) if os.path.isdir(path) else path


def scan(top: str, patterns: Sequence[Pattern]) -> Iterator[tuple[str, os.DirEntry[str]]]:
    """The entries that could match, each with its path from `top`. Symlinks are never versions."""
    pending = [""]
    while pending:
        directory = pending.pop()
        try:
            entries = sorted(os.scandir(os.path.join(top, directory)), key=lambda entry: entry.name)
        except FileNotFoundError:
            continue
        for entry in entries:
            name = os.path.join(directory, entry.name)
            if entry.is_symlink():
                continue
            yield name, entry
            if (
                entry.is_dir()
                and not is_unfinished(name)
                and any(pattern.may_match_below(name) for pattern in patterns)
            ):
                pending.append(name)
