"""Plans which images to install, remove and mask."""

from __future__ import annotations

import os
from collections.abc import Iterator

from ..._errors import ErrorCode, FleetError
from ..._payload.values import Payload
from ..._system.files.root import Root, list_directory
from ..definitions.image_specs import ImageSpec, ImageState
from ..state.discovery import Image, ImageType, all_images
from ..state.fingerprint import file_hash
from ..state.release import read_attribute
from ..state.sidecars import sidecar_names
from .edits import Action, Edit

# On an image that arrived compressed: the hash of the download, then that of the file.
ORIGIN_ATTRIBUTE = "user.imagefleet.origin"


def plan_image(root: Root, spec: ImageSpec) -> Iterator[Edit]:
    kind, name = spec.kind, spec.name
    entries = [image for image in all_images(root, kind) if image.name == name]
    masks = [image for image in entries if image.type is ImageType.DIRECTORY and not list_directory(image.path)]
    if spec.state is ImageState.ABSENT:
        yield from _plan_removal(root, spec, entries)
        return
    if spec.source and not _is_installed(root.resolve(spec.path), spec.source):
        yield Edit(Action.INSTALL, kind, name, spec.path)
    if spec.state is ImageState.MASKED:
        yield from _plan_mask(spec, entries, masks)
        return
    if not spec.source and all(image in masks or image.type is ImageType.MISSING for image in entries):
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"the {kind.name} {name} is not installed", hint="Give it a url or src."
        )
    yield from (Edit(Action.UNMASK, kind, name, mask.entry) for mask in masks)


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


def _plan_mask(spec: ImageSpec, entries: list[Image], masks: list[Image]) -> Iterator[Edit]:
    directory = spec.kind.search_paths[0]
    rivals = [image for image in entries if os.path.dirname(image.entry) == directory and image not in masks]
    if rivals:
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            f"the {spec.kind.name} {spec.name} cannot be masked: nothing takes precedence over {rivals[0].entry}",
            hint=f"Use state: absent, or move it to {spec.kind.install_path}.",
        )
    if not any(os.path.dirname(mask.entry) == directory for mask in masks):
        yield Edit(Action.MASK, spec.kind, spec.name, f"{directory}/{spec.name}")
