"""Mounts the file systems of a dissected image, through verity where it has any."""

from __future__ import annotations

import contextlib
import errno
import os

from .._errors import FleetError
from .._system import mounts
from .._system.loop import loop_device
from .._system.machine import Machine
from .._system.root import Root
from .._system.verity import verity_device
from .dissect import DiskImage, Volume

# A journal cannot be replayed on a read-only device, and a refresh has the same XFS mounted twice.
_MOUNT_OPTIONS = {"ext4": "norecovery", "xfs": "norecovery,nouuid"}
_WEAKEST_FIRST = ("unprotected", "verity", "signed")


def mount_image(machine: Machine, image: DiskImage, tree: str) -> str:
    """Returns the protection of its least protected file system."""
    protections = []
    for volume in image.volumes:
        point = tree if volume.designator == "root" else Root(tree).resolve("/usr")
        os.makedirs(point, exist_ok=True)
        protections.append(_mount_volume(machine, volume, point))
    return min(protections, key=_WEAKEST_FIRST.index)


def _mount_volume(machine: Machine, volume: Volume, point: str) -> str:
    with contextlib.ExitStack() as devices:
        device = devices.enter_context(loop_device(*volume.data))
        protection = "unprotected"
        if verity := volume.verity:
            hashes = devices.enter_context(loop_device(*verity.hashes))
            device, signed = devices.enter_context(
                verity_device(machine, device, hashes, verity.root_hash, verity.signature)
            )
            protection = "signed" if signed else "verity"
            if verity.signature is not None and not signed:
                problem = "its verity signature is not by a key in the kernel's keyring or in verity.d"
                if volume.must_be_signed:
                    raise FleetError("invalid_image", f"{problem}, and the image policy demands one that is")
                machine.warn(f"{volume.data.path}: {problem}; it counts as unsigned")
        flags = mounts.READ_ONLY | mounts.NO_DEVICES
        try:
            mounts.mount(device, point, volume.file_system, flags, _MOUNT_OPTIONS.get(volume.file_system, ""))
        except OSError as error:
            cause = "the kernel has no driver for it" if error.errno == errno.ENODEV else error.strerror
            raise FleetError("invalid_image", f"its {volume.file_system} cannot be mounted: {cause}") from error
    return protection
