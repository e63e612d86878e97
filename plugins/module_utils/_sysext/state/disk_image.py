"""Mounts the file systems of a dissected image, through verity where it has any."""

from __future__ import annotations

import contextlib
import errno
import os
from typing import NamedTuple

from ..._errors import ErrorCode, FleetError
from ..._system.disk.loop import loop_device
from ..._system.disk.verity import verity_device
from ..._system.disk.verity_certificates import is_certified
from ..._system.files.root import Root
from ..._system.machine import Machine
from ..._system.mounts import syscalls as mounts
from .dissect import DiskImage, Protection, Verity, Volume

# A journal cannot be replayed on a read-only device, and a refresh has the same XFS mounted twice.
_MOUNT_OPTIONS = {"ext4": "norecovery", "xfs": "norecovery,nouuid"}


class Mounted(NamedTuple):
    """`protection` is that of the least protected file system."""

    protection: Protection
    kernel_trusts: frozenset[str] = frozenset()
    doubt: str | None = None


def mount_image(machine: Machine, image: DiskImage, tree: str) -> Mounted:
    volumes = []
    for volume in image.volumes:
        point = tree if volume.designator == "root" else Root(tree).resolve("/usr")
        os.makedirs(point, exist_ok=True)
        volumes.append(_mount_volume(machine, volume, point))
    return Mounted(
        min((volume.protection for volume in volumes), key=list(Protection).index),
        frozenset(designator for volume in volumes for designator in volume.kernel_trusts),
        next((volume.doubt for volume in volumes if volume.doubt), None),
    )


def _mount_volume(machine: Machine, volume: Volume, point: str) -> Mounted:
    with contextlib.ExitStack() as devices:
        device = devices.enter_context(loop_device(*volume.data))
        mounted = Mounted(Protection.UNPROTECTED)
        if verity := volume.verity:
            hashes = devices.enter_context(loop_device(*verity.hashes))
            device, by_kernel = devices.enter_context(
                verity_device(machine, device, hashes, verity.root_hash, verity.signature)
            )
            mounted = (
                Mounted(Protection.SIGNED, frozenset({volume.designator}))
                if by_kernel
                else _by_certificate(machine, verity)
            )
            if mounted.doubt and volume.must_be_signed:
                raise FleetError(
                    ErrorCode.INVALID_IMAGE, f"{mounted.doubt}, and the image policy demands a trusted one"
                )
        flags = mounts.READ_ONLY | mounts.NO_DEVICES
        try:
            mounts.mount(device, point, volume.file_system, flags, _MOUNT_OPTIONS.get(volume.file_system, ""))
        except OSError as error:
            cause = "the kernel has no driver for it" if error.errno == errno.ENODEV else error.strerror
            raise FleetError(ErrorCode.INVALID_IMAGE, f"its {volume.file_system} cannot be mounted: {cause}") from error
    return mounted


def _by_certificate(machine: Machine, verity: Verity) -> Mounted:
    if verity.signature is None:
        return Mounted(Protection.VERITY)
    try:
        if is_certified(machine.root, verity.root_hash, verity.signature):
            return Mounted(Protection.SIGNED)
    except FleetError as error:
        return Mounted(Protection.VERITY, doubt=f"its verity signature cannot be checked: {error.message}")
    return Mounted(
        Protection.VERITY, doubt="its verity signature is not by a key in the kernel's keyring or in verity.d"
    )
