"""Planned edits, and a root as it will be once they are made. Check mode and a real run both judge that."""

from __future__ import annotations

import enum
import functools
import os
import stat
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Union

from ..._secrets import holds_secret
from .root import MAX_CONFIG_SIZE, Root, file_type, list_directory, read_file


class Special(enum.Enum):
    ABSENT = ""
    MASK = "symlink to /dev/null\n"
    EMPTY_DIRECTORY = "empty directory\n"


@dataclass(frozen=True)
class Link:
    destination: str


@dataclass(frozen=True)
class Moved:
    """A file or tree that lies at the real path `source` for now. In check mode it may not have been fetched."""

    source: str | None
    is_tree: bool = False
    is_sealed: bool = False


@dataclass(frozen=True)
class Retired:
    """Gone from its place, but kept at the real path `aside` until the run has succeeded. It may still be mounted."""

    aside: str | None = None


@dataclass(frozen=True)
class Mode:
    """The file stays, and gets this mode."""

    bits: int


Content = Union[bytes, Special, Link, Moved, Retired, Mode]


class PlannedRoot(Root):
    """`edits` says by real path what will be there, in the order in which they are made."""

    def __init__(self, root: Root, edits: Mapping[str, Content]) -> None:
        self.path = root.path
        self.edits: Mapping[str, Content] = {**root.edits, **edits} if isinstance(root, PlannedRoot) else edits

    def content(self, real_path: str, *, limit: int = MAX_CONFIG_SIZE) -> bytes | None:
        if isinstance(content := self.edits.get(real_path), bytes):
            return content
        return read_file(source, limit=limit) if (source := self.source(real_path)) else None

    def names(self, path: str) -> list[str]:
        real_path = self.resolve(path)
        source, planned = self.source(real_path), self._children.get(real_path, {})
        names = {*(list_directory(source) if source else ()), *planned}
        return sorted(name for name in names if planned.get(name, True))

    def source(self, real_path: str) -> str | None:
        top = real_path
        while self.edits and top not in self.edits and len(top) > len(self.path):
            top = os.path.dirname(top)
        content = self.edits.get(top)
        if content is None or isinstance(content, Mode):
            return real_path
        return content.source + real_path[len(top) :] if isinstance(content, Moved) and content.source else None

    def type_of(self, real_path: str) -> int | None:
        content = self.edits.get(real_path)
        if isinstance(content, bytes):
            return stat.S_IFREG
        if isinstance(content, Link) or content is Special.MASK:
            return stat.S_IFLNK
        if isinstance(content, Moved):
            return stat.S_IFDIR if content.is_tree else stat.S_IFREG
        found = file_type(source) if (source := self.source(real_path)) else None
        is_made = content is Special.EMPTY_DIRECTORY or any(self._children.get(real_path, {}).values())
        return found or (stat.S_IFDIR if is_made else None)

    def has_changed(self, real_path: str, since: int) -> bool:
        is_edited = real_path in self._children or self.source(real_path) != real_path
        return is_edited or super().has_changed(real_path, since)

    def is_unfetched(self, real_path: str) -> bool:
        return isinstance(content := self.edits.get(real_path), Moved) and not content.source

    def destination(self, real_path: str) -> str | None:
        content = self.edits.get(real_path)
        if isinstance(content, Link) or content is Special.MASK:
            return content.destination if isinstance(content, Link) else "/dev/null"
        return super().destination(source) if (source := self.source(real_path)) else None

    @functools.cached_property
    def _children(self) -> dict[str, dict[str, bool]]:
        """By directory, whether each name that an edit touches will be there."""
        children: dict[str, dict[str, bool]] = {}
        for path, content in self.edits.items():
            directory, name = os.path.split(path)
            stays = children.setdefault(directory, {})[name] = not is_removal(content)
            while stays and len(directory) > len(self.path):
                directory, name = os.path.split(directory)
                children.setdefault(directory, {}).setdefault(name, True)
        return children


def with_edits(root: Root, edits: Mapping[str, Content]) -> PlannedRoot:
    """The paths of `edits` are spelt from within the root."""
    return PlannedRoot(root, {root.resolve(path, follow=False): content for path, content in edits.items()})


def is_removal(content: Content) -> bool:
    return content is Special.ABSENT or isinstance(content, Retired)


def is_in_effect(root: Root, path: str, content: Content) -> bool:
    """Whether the real path `path` is as wanted already, in the view in which this is called."""
    found = file_type(path)
    if is_removal(content):
        return found is None
    if isinstance(content, Moved) or found is None:
        return False
    if isinstance(content, Mode):
        return stat.S_IMODE(os.stat(path).st_mode) == content.bits
    if isinstance(content, Link):
        return found == stat.S_IFLNK and os.readlink(path) == content.destination
    end = root.resolve(root.inside(path))
    if isinstance(content, bytes):
        is_same = os.path.isfile(end) and os.path.getsize(end) == len(content) and read_whole(end) == content
        return is_same and not (is_secret(content) and os.stat(end).st_mode & stat.S_IROTH)
    if content is Special.MASK:
        return end == root.resolve("/dev/null")
    return os.path.isdir(end) and not list_directory(end)


def read_whole(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def is_secret(content: bytes) -> bool:
    """A keyring is binary, and is public whatever URLs its keys name."""
    return content.startswith(b"[") and holds_secret(content.decode(errors="replace"))
