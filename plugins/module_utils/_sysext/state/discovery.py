"""Finds the extensions in the search paths, without opening any."""

from __future__ import annotations

import enum
import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from ..._formats.architectures import ARCHITECTURES, SECONDARY_ARCHITECTURES
from ..._formats.versions import is_valid_version, version_key
from ..._system.files.root import Root
from ..._system.machine import Machine, native_architecture
from ..._system.os_release import in_initrd
from ..definitions.kinds import Kind

_UPDATE_PREFIX = ".sysupdate."
_UNFINISHED_PREFIXES = (".#", _UPDATE_PREFIX)
_TRIES = re.compile(r"(.*)\+([0-9]{1,10})(?:-([0-9]{1,10}))?")


class ImageType(enum.Enum):
    """MISSING is a link or .v directory that leads nowhere, and MASK an empty directory."""

    DIRECTORY = enum.auto()
    FILE = enum.auto()
    BLOCK_DEVICE = enum.auto()
    MASK = enum.auto()
    MISSING = enum.auto()


_DIRECTORIES = (ImageType.DIRECTORY, ImageType.MASK)


@dataclass(frozen=True)
class Image:
    """`entry` is the name in the search path and `path` the real path of what it leads to.

    `version` is the one that was picked from a .v directory. `source` is where it can be opened for now, if at all.
    """

    name: str
    entry: str
    path: str
    type: ImageType
    source: str | None
    version: str = ""

    @property
    def is_coming(self) -> bool:
        return self.source != self.path


def search_paths(root: Root, kind: Kind) -> tuple[str, ...]:
    return (*kind.search_paths, *kind.initrd_paths) if in_initrd(root) else kind.search_paths


def discover(machine: Machine, kind: Kind, *, only: Callable[[Image], bool] = lambda image: True) -> list[Image]:
    """The first image of each name, in the order of merging: where files collide, the last one wins."""
    found: dict[str, Image] = {}
    for image in filter(only, all_images(machine.root, kind)):
        first = found.setdefault(image.name, image)
        if first.type is ImageType.MISSING:
            found[image.name] = image
        elif first.path != image.path and os.path.dirname(first.entry) == os.path.dirname(image.entry):
            machine.warn(
                f"{first.entry} and {image.entry} are both the {kind.name} {image.name}; "
                "the first is used here, but systemd may take either"
            )
        if image.path == machine.root.resolve("/dev/null"):
            machine.warn(f"{image.entry}: a link to /dev/null masks no extension; an empty directory does")
    return _in_merge_order(found.values())


def _in_merge_order(images: Iterable[Image]) -> list[Image]:
    return sorted(images, key=lambda image: (version_key(image.name), image.name))


def all_images(root: Root, kind: Kind) -> Iterator[Image]:
    """In order of precedence, those that another of their name hides included."""
    for directory in search_paths(root, kind):
        for entry in root.names(directory):
            # An overlay may list a name that was made beneath it, and not show it until it is mounted anew.
            if entry.isprintable() and not entry.startswith(_UNFINISHED_PREFIXES) and root.has(f"{directory}/{entry}"):
                image = _image(root, kind, f"{directory}/{entry}")
                if image and image.name not in ("", ".", ".."):
                    yield image


def unfinished_images(root: Root, kind: Kind) -> Iterator[Image]:
    """What systemd-sysupdate 260 or later has acquired into a search path and not yet installed."""
    for directory in search_paths(root, kind):
        for entry in root.names(directory):
            if entry.startswith(_UPDATE_PREFIX) and (image := _image(root, kind, f"{directory}/{entry}")):
                yield image


def _image(root: Root, kind: Kind, entry: str) -> Image | None:
    path, found_type = _follow(root, entry)
    is_directory = found_type in _DIRECTORIES
    file_name = os.path.basename(entry)
    versioned = is_directory and file_name.endswith(".v")
    if versioned:
        file_name = file_name.removesuffix(".v")
    if found_type is None or (found_type is ImageType.FILE and not file_name.endswith(".raw")):
        return None
    stem = file_name if is_directory and not versioned else file_name.removesuffix(".raw")
    name = stem.removesuffix(f".{kind.name}")
    version = ""
    if versioned:
        path, found_type, version = _pick(root, entry, name, file_name[len(name) :])
    return Image(name, entry, path, found_type, root.source(path), version)


def _follow(root: Root, entry: str) -> tuple[str, ImageType | None]:
    try:
        path = root.resolve(entry)
    except OSError:
        return root.resolve(entry, follow=False), ImageType.MISSING
    found = root.type_of(path)
    if found is None or path == root.resolve("/dev/null"):
        return path, ImageType.MISSING
    if found == stat.S_IFDIR and not root.is_unfetched(path) and not _may_hold_any(root, entry):
        return path, ImageType.MASK
    types = {stat.S_IFDIR: ImageType.DIRECTORY, stat.S_IFREG: ImageType.FILE, stat.S_IFBLK: ImageType.BLOCK_DEVICE}
    return path, types.get(found)


def _may_hold_any(root: Root, directory: str) -> bool:
    try:
        return bool(root.names(directory))
    except PermissionError:
        return True


def _pick(root: Root, directory: str, name: str, suffix: str) -> tuple[str, ImageType, str]:
    """The best of NAME_VERSION[_ARCHITECTURE][+LEFT[-DONE]]SUFFIX, as systemd.v(7) ranks them."""
    wanted = (ImageType.FILE, ImageType.BLOCK_DEVICE) if suffix.endswith(".raw") else _DIRECTORIES
    candidates = []
    for entry in root.names(directory):
        if entry.startswith(f"{name}_") and entry.endswith(suffix):
            version, rank = _rank(entry[len(name) + 1 : len(entry) - len(suffix)])
            path, found_type = _follow(root, f"{directory}/{entry}")
            if rank and found_type and found_type in wanted:
                candidates.append((rank, entry, path, found_type, version))
    return max(candidates)[2:] if candidates else (root.resolve(directory), ImageType.MISSING, "")


def _rank(text: str) -> tuple[str, tuple[Any, ...] | None]:
    """The version in `text`, and its rank unless it is out of the question."""
    left, done = float("inf"), 0
    if tries := _TRIES.fullmatch(text):
        text, left, done = tries[1], int(tries[2]), int(tries[3] or 0)
    version, architecture = text.rsplit("_", 1) if "_" in text else (text, "")
    native = native_architecture()
    fitness = {native: 2, SECONDARY_ARCHITECTURES.get(native): 1}.get(architecture, 0)
    if not is_valid_version(version) or (architecture in ARCHITECTURES and not fitness):
        return version, None
    return version, (left > 0, version_key(version), fitness, left, -done)
