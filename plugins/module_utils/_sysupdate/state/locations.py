"""Where the Path= of a source or target really is, and what lies there."""

from __future__ import annotations

import bisect
import os
from collections.abc import Collection, Iterable, Iterator, Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.patterns import Pattern
from ..._system.boot.partitions import find_disk, find_esp, find_xbootldr
from ..._system.files.root import Root
from ..definitions.schema import Anchor
from ..definitions.transfer import SourceDefinition, TargetDefinition
from .names import PENDING_PREFIXES, is_unfinished

# What a leftover is sorted as. No name has a slash, so no pattern finds one by chance.
_LEFTOVER = "/"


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


class Listings:
    """For one look at the host. A thousand transfers may share a directory or manifest, so each is sorted once."""

    def __init__(self) -> None:
        self._directories: dict[str, _Directory] = {}
        self._manifests: dict[int, tuple[Collection[str], _Index]] = {}

    def scan(self, top: str, patterns: Sequence[Pattern]) -> Iterator[tuple[str, os.DirEntry[str]]]:
        """The entries that could match or are unfinished, each with its path from `top`. A symlink is never one."""
        deep = [pattern for pattern in patterns if pattern.any_depth or "/" in pattern.text]
        pending = [""]
        while pending:
            below = pending.pop()
            directory = self._directory(os.path.join(top, below))
            prefixes = [one.prefix.partition("/")[0] if one.any_depth or not below else "" for one in patterns]
            for entry in directory.starting_with([*prefixes, _LEFTOVER]):
                yield os.path.join(below, entry.name), entry
            for name in (os.path.join(below, name) for name in (directory.subdirectories if deep else ())):
                if any(pattern.may_match_below(name) for pattern in deep):
                    pending.append(name)

    def starting_with(self, directory: str, prefix: str) -> list[os.DirEntry[str]]:
        return self._directory(directory).starting_with([prefix])

    def in_manifest(self, names: Collection[str], patterns: Sequence[Pattern]) -> list[str]:
        """In the order of `names`."""
        if id(names) not in self._manifests:
            # Keeping `names` keeps its id from being used again.
            self._manifests[id(names)] = names, _Index(names)
        index = self._manifests[id(names)][1]
        return [index.keys[at] for at in index.find("" if one.any_depth else one.prefix for one in patterns)]

    def _directory(self, path: str) -> _Directory:
        path = path.rstrip("/") or "/"
        if path not in self._directories:
            self._directories[path] = _Directory(path)
        return self._directories[path]


class _Index:
    def __init__(self, keys: Iterable[str]) -> None:
        self.keys = list(keys)
        self._order = sorted(range(len(self.keys)), key=self.keys.__getitem__)
        self._sorted = [self.keys[at] for at in self._order]

    def find(self, prefixes: Iterable[str]) -> list[int]:
        """Where in `keys` those are that start with any of these."""
        found = set()
        for prefix in prefixes:
            at = bisect.bisect_left(self._sorted, prefix)
            while at < len(self._sorted) and self._sorted[at].startswith(prefix):
                found.add(self._order[at])
                at += 1
        return sorted(found)


class _Directory:
    def __init__(self, path: str) -> None:
        try:
            entries = sorted(os.scandir(path), key=lambda entry: entry.name)
        except FileNotFoundError:
            entries = []
        self._entries = [entry for entry in entries if not entry.is_symlink()]
        self._index = _Index(_key(entry.name) for entry in self._entries)
        self.subdirectories = [one.name for one in self._entries if one.is_dir() and not is_unfinished(one.name)]

    def starting_with(self, prefixes: Iterable[str]) -> list[os.DirEntry[str]]:
        return [self._entries[at] for at in self._index.find(prefixes)]


def _key(name: str) -> str:
    """A staged file is found by the name that it will get."""
    if not is_unfinished(name):
        return name
    return next((name.removeprefix(prefix) for prefix in PENDING_PREFIXES if name.startswith(prefix)), _LEFTOVER)
