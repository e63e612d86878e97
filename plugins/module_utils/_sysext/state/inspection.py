"""Opens each extension and decides whether it can be merged."""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..._errors import ErrorCode, FleetError, as_fleet_error
from ..._formats.disk.image_policy import parse_image_policy
from ..._system.files.planned import Content, PlannedRoot
from ..._system.files.root import Root, list_directory
from ..._system.machine import Machine, native_architecture
from ..._system.os_release import in_initrd, os_release_fields
from ..._system.systemd_release import systemd_release
from ..._values import Word
from ..definitions.kinds import KINDS, SYSEXT, Kind
from ..definitions.settings import Settings
from ..definitions.systemd_releases import COMPARES_IMAGE_FIELDS
from .compatibility import incompatibility
from .discovery import Image, ImageType, discover
from .disk_image import mount_image
from .dissect import DiskImage, Protection, ToleratedError, dissect
from .fingerprint import Fingerprint, take_fingerprint
from .release import has_extension_release, read_extension_release
from .sidecars import read_sidecars, sidecar_paths
from .workspace import Workspace

_BTRFS_SUBVOLUME_INODE = 256


class Status(Word):
    """It is UNKNOWN without root, and WAITING while it belongs to a version of the OS that does not run yet."""

    USABLE = "usable"
    INCOMPATIBLE = "incompatible"
    MASKED = "masked"
    MISSING = "missing"
    WAITING = "waiting"
    BROKEN = "broken"
    UNKNOWN = "unknown"


class Reaction(enum.Enum):
    """What systemd does about an extension that we cannot use."""

    SKIPS_IT = enum.auto()
    MERGES_NOTHING = enum.auto()
    MAY_MERGE_IT = enum.auto()


@dataclass(frozen=True)
class Extension:
    """`layers` has, by hierarchy, the directory that the extension adds to it. They exist only in the workspace.

    `kernel_trusts` names the file systems whose signature the kernel took, and `doubt` is why one counts as unsigned.
    """

    image: Image
    status: Status
    reason: str | None = None
    error: ErrorCode | None = None
    reaction: Reaction = Reaction.SKIPS_IT
    format: str | None = None
    protection: Protection | None = None
    disk: DiskImage | None = None
    kernel_trusts: frozenset[str] = frozenset()
    doubt: str | None = None
    release: dict[str, str] = field(default_factory=dict)
    release_data: bytes = b""
    layers: dict[str, str] = field(default_factory=dict)
    fingerprint: Fingerprint = field(default=Fingerprint("", 0))


@dataclass(frozen=True)
class Skipped:
    name: str
    status: Status
    reason: str | None


def inspect_extensions(
    machine: Machine,
    kind: Kind,
    settings: Settings,
    workspace: Workspace | None,
    withheld: Mapping[str, Content] | None = None,
) -> list[Extension]:
    """Those that are installed, as the edits `withheld` leave them. Without a workspace, disk images stay closed."""
    running = dataclasses.replace(machine, root=PlannedRoot(machine.root, withheld)) if withheld else machine
    images = discover(running, kind)
    host, systemd = (os_release_fields(machine), systemd_release(machine.root)) if images else ({}, None)
    extensions = []
    for image in images:
        extension = open_extension(machine, kind, image, settings, workspace)
        is_compared = extension.status is Status.USABLE and image.source and not settings.force
        if is_compared and (reason := reason_against(machine.root, kind, extension.release, host, systemd)):
            extension = dataclasses.replace(extension, status=Status.INCOMPATIBLE, reason=reason)
        extensions.append(extension)
    present = {image.name for image in images if image.type is not ImageType.MISSING}
    waiting = {
        image.name: Extension(image, Status.WAITING, "it belongs to a version of the OS that does not run yet")
        for image in (discover(machine.quiet, kind) if withheld else ())
        if image.name not in present and image.type is not ImageType.MISSING
    }
    return [*(one for one in extensions if one.image.name not in waiting), *waiting.values()]


def reason_against(
    root: Root, kind: Kind, release: Mapping[str, str], host: Mapping[str, str], systemd: int | None
) -> str | None:
    """`systemd` is the release whose way of comparing counts."""
    if not host.get("ID"):
        raise FleetError(
            ErrorCode.NO_OS_RELEASE,
            f"{root.path} has no os-release file with an ID, so no extension can be checked against it",
            hint="Set ID= in /usr/lib/os-release, or merge with force.",
        )
    scope = "initrd" if in_initrd(root) else "system"
    by_image = COMPARES_IMAGE_FIELDS.is_in(systemd)
    return incompatibility(kind, release, host, scope=scope, architecture=native_architecture(), by_image=by_image)


def skipped(extensions: Sequence[Extension]) -> list[Skipped]:
    return [
        Skipped(extension.image.name, extension.status, extension.reason)
        for extension in extensions
        if extension.status is not Status.USABLE
    ]


def open_extension(
    machine: Machine, kind: Kind, image: Image, settings: Settings, workspace: Workspace | None
) -> Extension:
    """Tells all but whether it fits the host. A fault of the machine, and not of the image, is raised."""
    if image.type is ImageType.MISSING:
        return Extension(image, Status.MISSING, f"{image.entry} leads to no image")
    if image.type is ImageType.MASK:
        return Extension(image, Status.MASKED, f"it is masked by the empty directory {image.entry}")
    extension = Extension(image, Status.USABLE)
    if not (tree := image.source):
        # Check mode downloads nothing, and takes for granted that it merges.
        layers = {settings.hierarchies[0]: workspace.new_directory()} if workspace else {}
        return dataclasses.replace(extension, layers=layers, reaction=Reaction.MAY_MERGE_IT)
    try:
        if image.type is ImageType.DIRECTORY:
            is_subvolume = os.stat(tree).st_ino == _BTRFS_SUBVOLUME_INODE and not os.major(os.stat(tree).st_dev)
            extension = dataclasses.replace(extension, format="subvolume" if is_subvolume else "directory")
        elif workspace is None:
            return Extension(
                image, Status.UNKNOWN, "only root can look into a disk image", reaction=Reaction.MAY_MERGE_IT
            )
        else:
            from_initrd = image.entry.startswith(kind.initrd_paths)
            policy = settings.image_policy or (kind.initrd_policy if from_initrd else kind.default_policy)
            disk = dissect(tree, read_sidecars(machine.root, image), parse_image_policy(policy, "image_policy"))
            tree = workspace.new_directory()
            mounted = mount_image(machine, disk, tree)
            extension = dataclasses.replace(extension, format=disk.format, disk=disk, **mounted._asdict())
        return _read_tree(machine, kind, extension, Root(tree), settings)
    except (FleetError, OSError) as caught:
        error = as_fleet_error(caught)
        if error.code == ErrorCode.MOUNT_FAILED:
            raise
        status = Status.UNKNOWN if isinstance(caught, PermissionError) and workspace is None else Status.BROKEN
        reason = _name_image(error.message, tree, image)
        reaction = (
            Reaction.MAY_MERGE_IT
            if status is Status.UNKNOWN
            else _reaction(kind, extension, Root(tree) if extension.format else None, error)
        )
        return dataclasses.replace(extension, status=status, reason=reason, error=error.code, reaction=reaction)


def _reaction(kind: Kind, extension: Extension, tree: Root | None, error: FleetError) -> Reaction:
    """`tree` is None if the image could not be opened."""
    # systemd needs no program for verity.
    if error.code == ErrorCode.MISSING_PROGRAM or isinstance(error, ToleratedError):
        return Reaction.MAY_MERGE_IT
    if tree is None:
        return Reaction.MERGES_NOTHING
    is_fatal = True
    with contextlib.suppress(OSError):
        if extension.disk:
            is_of_a_kind = any(has_extension_release(tree, each, extension.image.name) for each in KINDS.values())
            is_fatal = error.code == ErrorCode.NO_EXTENSION_RELEASE and not is_of_a_kind
        else:
            is_fatal = _has_os_release(kind, tree)
    return Reaction.MERGES_NOTHING if is_fatal else Reaction.SKIPS_IT


def _has_os_release(kind: Kind, tree: Root) -> bool:
    return kind is SYSEXT and tree.has("/usr/lib/os-release")


def _read_tree(machine: Machine, kind: Kind, extension: Extension, tree: Root, settings: Settings) -> Extension:
    image = extension.image
    if _has_os_release(kind, tree):
        raise FleetError(ErrorCode.INVALID_IMAGE, "it has a /usr/lib/os-release, which would hide the host's")
    inside = Machine(tree, machine.run, lambda text: machine.warn(_name_image(text, tree.path, image)))
    try:
        release = read_extension_release(inside, kind, image.name)
        extension = dataclasses.replace(extension, release=release.fields, release_data=release.data)
    except FleetError as error:
        # As in systemd, force gets a plain directory by without a release file, but no disk image.
        if not (settings.force and image.type is ImageType.DIRECTORY and error.code == ErrorCode.NO_EXTENSION_RELEASE):
            raise

    layers = {name: path for name in settings.hierarchies if list_directory(path := tree.resolve(name))}
    for hierarchy, layer in layers.items():
        if layer.startswith(f"{machine.root.resolve(hierarchy)}/"):
            raise FleetError(
                ErrorCode.INVALID_IMAGE, f"a directory inside {hierarchy} cannot be merged over it; an image can"
            )
    is_tree = image.type is ImageType.DIRECTORY
    watched = layers.values() if is_tree else [image.path, *sidecar_paths(machine.root, image).values()]
    return dataclasses.replace(extension, layers=layers, fingerprint=take_fingerprint(watched))


def _name_image(message: str, tree: str, image: Image) -> str:
    """Where an image is mounted means nothing to the reader."""
    return message.replace(tree, image.path if tree == image.source else f"{image.path}:")
