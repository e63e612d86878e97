"""Fetches new images."""

from __future__ import annotations

import contextlib
import os

from ..._errors import ErrorCode, FleetError
from ..._payload.downloader import Downloader
from ..._payload.values import Destination, Payload
from ..._system.files import durable
from ..._system.files.root import Root
from ..._system.files.trees import remove_tree
from ..._system.machine import Machine
from ..definitions.image_specs import ImageSpec
from ..definitions.kinds import Kind
from ..definitions.settings import Settings
from ..plan.images import ORIGIN_ATTRIBUTE
from ..state.discovery import new_image
from ..state.inspection import Status, open_extension
from ..state.workspace import unmerged_view


def fetch_image(
    machine: Machine, downloader: Downloader, spec: ImageSpec, source: Payload, settings: Settings, directory: str
) -> str:
    """Returns the real path of the new image, verified and known to open, in a place where only root can reach it."""
    durable.make_directories(directory, 0o700)
    path = os.path.join(directory, os.path.basename(spec.path))
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))
    written = downloader.write(source, Destination(path, 0, None, spec.path), decompress=True)
    if written.sha256 != source.sha256:
        with contextlib.suppress(OSError):
            os.setxattr(path, ORIGIN_ATTRIBUTE, f"{source.sha256} {written.sha256}".encode())
    durable.set_mode(path, 0o644)
    durable.sync_path(path)

    # One broken image keeps systemd from merging any at boot, so none is let in.
    with contextlib.ExitStack() as clones, unmerged_view(machine.root, spec.kind, clones) as workspace:
        extension = open_extension(machine, spec.kind, new_image(spec.name, spec.path, path), settings, workspace)
    if extension.status is not Status.USABLE:
        raise FleetError(
            ErrorCode.BROKEN_EXTENSION,
            f"{source.name} cannot be the {spec.kind.name} {spec.name}: {extension.reason}".replace(path, source.name),
            hint="Nothing was changed.",
        )
    return path


def staging_directory(root: Root, kind: Kind) -> str:
    return root.resolve(f"{kind.install_path}/{durable.TEMPORARY_PREFIX}imagefleet-new", follow=False)


def clear_staging(root: Root, kind: Kind) -> None:
    remove_tree(staging_directory(root, kind))
