"""Plans which images to install, remove and mask."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from ..._errors import ErrorCode, FleetError
from ..._payload.values import Payload
from ..._system.files.root import STATE_DIRECTORY, Root, list_directory
from ..._system.machine import Machine
from ..definitions.image_specs import ImageSpec, ImageState
from ..definitions.kinds import Kind
from ..state.discovery import Image, ImageType, all_images, discover, follow, in_merge_order, new_image
from ..state.fingerprint import file_hash
from ..state.release import read_attribute
from ..state.sidecars import sidecar_names
from .edits import Action, Edit

# On an image that arrived compressed: the hash of the download, then that of the file.
ORIGIN_ATTRIBUTE = "user.imagefleet.origin"


def require_installed(root: Root, spec: ImageSpec) -> None:
    entries, masks = _entries(root, spec)
    is_there = any(image not in masks and image.type is not ImageType.MISSING for image in entries)
    if spec.state is ImageState.PRESENT and not (spec.source or is_there or _parked_links(root, spec)):
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"the {spec.kind.name} {spec.name} is not installed", hint="Give it a url or src."
        )


def plan_image(root: Root, spec: ImageSpec) -> Iterator[Edit]:
    kind, name = spec.kind, spec.name
    entries, masks = _entries(root, spec)
    if spec.source and not _is_installed(root.resolve(spec.path), spec.source):
        yield Edit(Action.INSTALL, kind, name, spec.path)
    if spec.state is ImageState.MASKED:
        yield from _plan_mask(root, spec, entries, masks)
        return
    if spec.state is ImageState.ABSENT:
        yield from _plan_removal(root, spec, entries)
    else:
        yield from (Edit(Action.UNMASK, kind, name, mask.entry) for mask in masks)
    for parked in _parked_links(root, spec):
        entry = f"{kind.search_paths[0]}/{os.path.basename(parked)}"
        if spec.state is ImageState.PRESENT and all(image.entry != entry or image in masks for image in entries):
            yield Edit(Action.LINK, kind, name, entry, os.readlink(root.resolve(parked, follow=False)))
        yield Edit(Action.REMOVE, kind, name, parked)


def images_after(machine: Machine, kind: Kind, edits: Sequence[Edit]) -> list[Image]:
    """What a merge will find. An image that is not fetched yet is left out."""
    own = [edit for edit in edits if edit.kind is kind and edit.name and not edit.beneath]
    gone = {edit.path for edit in own if edit.action in (Action.REMOVE, Action.UNMASK, Action.INSTALL)}
    found = {image.name: image for image in discover(machine.quiet, kind, only=lambda image: image.entry not in gone)}
    for edit in own:
        if edit.action is Action.MASK:
            found.pop(edit.name, None)
        elif edit.action is Action.INSTALL and edit.content and edit.name not in found:
            found[edit.name] = new_image(edit.name, edit.path, edit.content)
        elif edit.action is Action.LINK and os.path.dirname(edit.path) == kind.search_paths[0]:
            path, found_type = follow(machine.root, os.path.join(kind.search_paths[0], edit.content))
            found[edit.name] = Image(edit.name, edit.path, path, found_type or ImageType.MISSING)
    return in_merge_order(found.values())


def _entries(root: Root, spec: ImageSpec) -> tuple[list[Image], list[Image]]:
    """All of that name, and the masks among them."""
    entries = [image for image in all_images(root, spec.kind) if image.name == spec.name]
    return entries, [image for image in entries if image.type is ImageType.DIRECTORY and not list_directory(image.path)]


def _parking_place(spec: ImageSpec) -> str:
    return f"{STATE_DIRECTORY}/masked-links/{spec.kind.name}/{spec.name}"


def _parked_links(root: Root, spec: ImageSpec) -> list[str]:
    paths = [
        f"{_parking_place(spec)}/{name}" for name in root.names(_parking_place(spec)) if name.startswith(spec.name)
    ]
    return [path for path in paths if os.path.islink(root.resolve(path, follow=False))]


def _is_installed(path: str, source: Payload) -> bool:
    actual = file_hash(path)
    return actual == source.sha256 or read_attribute(path, ORIGIN_ATTRIBUTE) == f"{source.sha256} {actual}"


def _plan_removal(root: Root, spec: ImageSpec, entries: list[Image]) -> Iterator[Edit]:
    for image in entries:
        if image.entry.startswith(("/usr/", "/.extra/")):
            raise FleetError(
                ErrorCode.INVALID_OPTION,
                f"the {spec.kind.name} {spec.name} comes with the OS, as {image.entry}, and is not ours to remove",
                hint="Use state: masked.",
            )
        yield Edit(Action.REMOVE, spec.kind, spec.name, image.entry)
    # The image goes first: without these files it would count as one that needs no verity.
    for entry in dict.fromkeys([*(image.entry for image in entries), spec.path]):
        for sidecar in sidecar_names(entry) if entry.endswith(".raw") else ():
            if os.path.isfile(root.resolve(sidecar, follow=False)):
                yield Edit(Action.REMOVE, spec.kind, spec.name, sidecar)


def _plan_mask(root: Root, spec: ImageSpec, entries: list[Image], masks: list[Image]) -> Iterator[Edit]:
    """Nothing takes precedence over the first search path, so a link in there is put aside until the mask goes."""
    directory = spec.kind.search_paths[0]
    for rival in (image for image in entries if os.path.dirname(image.entry) == directory and image not in masks):
        if not os.path.islink(link := root.resolve(rival.entry, follow=False)):
            raise FleetError(
                ErrorCode.INVALID_OPTION,
                f"the {spec.kind.name} {spec.name} cannot be masked: nothing takes precedence over {rival.entry}",
                hint=f"Use state: absent, or move it to {spec.kind.install_path}.",
            )
        parked = f"{_parking_place(spec)}/{os.path.basename(link)}"
        yield Edit(Action.LINK, spec.kind, spec.name, parked, os.readlink(link))
        yield Edit(Action.REMOVE, spec.kind, spec.name, rival.entry)
    if not any(os.path.dirname(mask.entry) == directory for mask in masks):
        yield Edit(Action.MASK, spec.kind, spec.name, f"{directory}/{spec.name}")
