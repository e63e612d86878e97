"""Plans which images to install, remove and mask."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator

from ..._errors import ErrorCode, FleetError
from ..._payload.values import Payload
from ..._system.files.digest import has_digest
from ..._system.files.planned import Content, Link, Mode, Retired, Special
from ..._system.files.root import STATE_DIRECTORY, Root
from ..definitions.image_specs import ImageSpec, ImageState
from ..state.discovery import Image, ImageType
from ..state.release import read_attribute
from ..state.sidecars import sidecar_names
from .changes import Action, Change
from .file_trees import is_own_tree

# On an image that arrived compressed: the hash of the download, then the digest of the file.
ORIGIN_ATTRIBUTE = "user.imagefleet.origin"
# Whoever can read an image can read every file in it.
IMAGE_MODE = 0o600


def needs_install(root: Root, spec: ImageSpec) -> bool:
    return bool(spec.source and not holds_image(root.resolve(spec.path), spec.source))


def closed_mode(root: Root, path: str) -> Mode | None:
    """For the real path of an installed image that other users can open."""
    is_file = root.source(path) == path and root.type_of(path) == stat.S_IFREG
    mode = stat.S_IMODE(os.stat(path).st_mode) if is_file else 0
    return Mode(mode & IMAGE_MODE) if mode & 0o077 else None


def plan_image(root: Root, spec: ImageSpec, entries: list[Image]) -> Iterator[Change]:
    """`entries` are all of that name in the search paths."""
    kind, masks = spec.kind, [image for image in entries if image.type is ImageType.MASK]
    if spec.source and (mode := closed_mode(root, root.resolve(spec.path, follow=False))):
        yield Change(Action.PROTECT, kind, spec.path, mode)
    # An entry may change from an image to files, and back.
    if spec.files is not None and root.has(spec.image_path):
        yield Change(Action.REMOVE, kind, spec.image_path, Retired())
    if spec.source and is_own_tree(root, spec):
        yield Change(Action.REMOVE, kind, spec.tree_path, Retired())
    if spec.state is ImageState.MASKED:
        yield from _plan_mask(root, spec, entries, masks)
        return
    if spec.state is ImageState.ABSENT:
        yield from _plan_removal(root, spec, entries)
    else:
        yield from (Change(Action.UNMASK, kind, mask.entry, Special.ABSENT) for mask in masks)
    for parked in _parked_links(root, spec):
        entry = f"{kind.search_paths[0]}/{os.path.basename(parked)}"
        if spec.state is ImageState.PRESENT and all(image.entry != entry or image in masks for image in entries):
            yield Change(Action.LINK, kind, entry, _link_at(root, parked))
        yield Change(Action.REMOVE, kind, parked, Special.ABSENT)


def _link_at(root: Root, path: str) -> Content:
    return Link(root.destination(root.resolve(path, follow=False)) or "")


def _parking_place(spec: ImageSpec) -> str:
    return f"{STATE_DIRECTORY}/masked-links/{spec.kind.name}/{spec.name}"


def _parked_links(root: Root, spec: ImageSpec) -> list[str]:
    paths = [
        f"{_parking_place(spec)}/{name}" for name in root.names(_parking_place(spec)) if name.startswith(spec.name)
    ]
    return [path for path in paths if os.path.islink(root.resolve(path, follow=False))]


def holds_image(path: str, source: Payload) -> bool:
    if not os.path.isfile(path):
        return False
    origin, _space, digest = (read_attribute(path, ORIGIN_ATTRIBUTE) or "").partition(" ")
    return has_digest(path, 0, os.path.getsize(path), digest if origin == source.sha256 else source.sha256 or "")


def _plan_removal(root: Root, spec: ImageSpec, entries: list[Image]) -> Iterator[Change]:
    for image in entries:
        if image.entry.startswith(("/usr/", "/.extra/")):
            raise FleetError(
                ErrorCode.INVALID_OPTION,
                f"the {spec.kind.name} {spec.name} comes with the OS, as {image.entry}, and is not ours to remove",
                hint="Use state: masked.",
            )
        yield Change(Action.REMOVE, spec.kind, image.entry, Retired())
    # The image goes first: without these files it would count as one that needs no verity.
    for entry in dict.fromkeys([*(image.entry for image in entries), spec.path]):
        for sidecar in sidecar_names(entry) if entry.endswith(".raw") else ():
            if os.path.isfile(root.resolve(sidecar, follow=False)):
                yield Change(Action.REMOVE, spec.kind, sidecar, Retired())


def _plan_mask(root: Root, spec: ImageSpec, entries: list[Image], masks: list[Image]) -> Iterator[Change]:
    """Nothing takes precedence over the first search path, so a link in there is put aside until the mask goes."""
    directory = spec.kind.search_paths[0]
    for rival in (image for image in entries if os.path.dirname(image.entry) == directory and image not in masks):
        if root.type_of(root.resolve(rival.entry, follow=False)) != stat.S_IFLNK:
            raise FleetError(
                ErrorCode.INVALID_OPTION,
                f"the {spec.kind.name} {spec.name} cannot be masked: nothing takes precedence over {rival.entry}",
                hint=f"Use state: absent, or move it to {spec.kind.install_path}.",
            )
        parked = f"{_parking_place(spec)}/{os.path.basename(rival.entry)}"
        yield Change(Action.LINK, spec.kind, parked, _link_at(root, rival.entry))
        yield Change(Action.REMOVE, spec.kind, rival.entry, Special.ABSENT)
    if not any(os.path.dirname(mask.entry) == directory for mask in masks):
        yield Change(Action.MASK, spec.kind, f"{directory}/{spec.name}", Special.EMPTY_DIRECTORY)
