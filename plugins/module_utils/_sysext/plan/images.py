"""Plans which images to install, remove and mask, and fetches the new ones."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

from ..._errors import ErrorCode, FleetError
from ..._payload.downloader import Downloader
from ..._payload.values import Destination, Payload
from ..._system.files import durable
from ..._system.files.root import Root, list_directory
from ..._system.files.trees import remove_tree
from ..._system.machine import Machine
from ..definitions.image_specs import Wish
from ..definitions.kinds import Kind
from ..state.discovery import Image, all_images
from ..state.fingerprint import file_hash
from ..state.inspection import open_extension
from ..state.release import read_attribute
from ..state.settings import Settings
from ..state.sidecars import sidecar_names
from ..state.workspace import unmerged_view
from .edits import Edit

# On an image that arrived compressed: the hash of the download, then that of the file.
_ORIGIN_ATTRIBUTE = "user.imagefleet.origin"


def plan_image(root: Root, wish: Wish) -> Iterator[Edit]:
    kind, name = wish.kind, wish.name
    entries = [image for image in all_images(root, kind) if image.name == name]
    masks = [image for image in entries if image.type == "directory" and not list_directory(image.path)]
    if wish.state == "absent":
        yield from _plan_removal(root, wish, entries)
        return
    if wish.source and not _is_installed(root.resolve(wish.path), wish.source):
        yield Edit("install", kind, name, wish.path)
    if wish.state == "masked":
        yield from _plan_mask(wish, entries, masks)
        return
    if not wish.source and all(image in masks or image.type == "missing" for image in entries):
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"the {kind.name} {name} is not installed", hint="Give it a url or src."
        )
    yield from (Edit("unmask", kind, name, mask.entry) for mask in masks)


def fetch_image(machine: Machine, downloader: Downloader, wish: Wish, source: Payload, settings: Settings) -> str:
    """Returns the real path of the new image, verified and known to open, in a place where only root can reach it."""
    directory = staging_directory(machine.root, wish.kind)
    durable.make_directories(directory, 0o700)
    path = os.path.join(directory, os.path.basename(wish.path))
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))
    written = downloader.write(source, Destination(path, 0, None, wish.path), decompress=True)
    if written.sha256 != source.sha256:
        with contextlib.suppress(OSError):
            os.setxattr(path, _ORIGIN_ATTRIBUTE, f"{source.sha256} {written.sha256}".encode())
    durable.set_mode(path, 0o644)
    durable.sync_path(path)

    # One broken image keeps systemd from merging any at boot, so none is let in.
    for sidecar in sidecar_names(path):
        durable.write_symlink(sidecar, f"../{os.path.basename(sidecar)}")
    with contextlib.ExitStack() as clones, unmerged_view(machine.root, wish.kind, clones) as workspace:
        extension = open_extension(machine, wish.kind, Image(wish.name, wish.path, path, "file"), settings, workspace)
    if extension.status != "usable":
        raise FleetError(
            ErrorCode.BROKEN_EXTENSION,
            f"{source.name} cannot be the {wish.kind.name} {wish.name}: {extension.reason}".replace(path, source.name),
            hint="Nothing was changed.",
        )
    return path


def staging_directory(root: Root, kind: Kind) -> str:
    return root.resolve(f"{kind.install_path}/{durable.TEMPORARY_PREFIX}imagefleet-new", follow=False)


def clear_staging(root: Root, kind: Kind) -> None:
    remove_tree(staging_directory(root, kind))


def _is_installed(path: str, source: Payload) -> bool:
    actual = file_hash(path)
    return actual == source.sha256 or read_attribute(path, _ORIGIN_ATTRIBUTE) == f"{source.sha256} {actual}"


def _plan_removal(root: Root, wish: Wish, entries: list[Image]) -> Iterator[Edit]:
    for image in entries:
        if image.entry.startswith(("/usr/", "/.extra/")):
            raise FleetError(
                ErrorCode.INVALID_OPTION,
                f"the {wish.kind.name} {wish.name} comes with the OS, as {image.entry}, and is not ours to remove",
                hint="Use state: masked.",
            )
        yield Edit("remove", wish.kind, wish.name, image.entry)
    # The image goes first: without these files it would count as one that needs no verity.
    for entry in dict.fromkeys([*(image.entry for image in entries), wish.path]):
        for sidecar in sidecar_names(entry) if entry.endswith(".raw") else ():
            if os.path.isfile(root.resolve(sidecar, follow=False)):
                yield Edit("remove", wish.kind, wish.name, sidecar)


def _plan_mask(wish: Wish, entries: list[Image], masks: list[Image]) -> Iterator[Edit]:
    directory = wish.kind.search_paths[0]
    rivals = [image for image in entries if os.path.dirname(image.entry) == directory and image not in masks]
    if rivals:
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            f"the {wish.kind.name} {wish.name} cannot be masked: nothing takes precedence over {rivals[0].entry}",
            hint=f"Use state: absent, or move it to {wish.kind.install_path}.",
        )
    if not any(os.path.dirname(mask.entry) == directory for mask in masks):
        yield Edit("mask", wish.kind, wish.name, f"{directory}/{wish.name}")
