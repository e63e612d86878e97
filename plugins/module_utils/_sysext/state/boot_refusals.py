"""Where the host's systemd is stricter than we are: the extensions that it would refuse at the next boot."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from ..._errors import FleetError
from ..._formats.os_release import fields_for_systemd
from ..._formats.text import parse_boolean
from ..._system.disk.verity_certificates import is_certified
from ..._system.files.root import Root
from ..._system.machine import Machine
from ..._system.os_release import read_os_release
from ..._system.systemd_release import kernel_options, systemd_release
from ..definitions import systemd_releases as changes
from ..definitions.kinds import Kind
from ..definitions.settings import MutableMode, Settings
from .discovery import Image, ImageType, discover, unfinished_images
from .dissect import DiskImage, Volume
from .inspection import Extension, Reaction, Status, open_extension, reason_against
from .markers import write_directory
from .own_drop_ins import mask_drop_in
from .workspace import Workspace


@dataclass(frozen=True)
class Refusal:
    """systemd skips an image that does not fit the host. One that it cannot open `is_fatal` to the whole merge."""

    image: Image
    reason: str
    is_fatal: bool


@dataclass(frozen=True)
class NextRelease:
    """The os-release fields that an update changes. It also renews the images below the directories `renewed`.

    `systemd` is the release of systemd that it brings, where that is known.
    """

    changes: Mapping[str, str] = field(default_factory=dict)
    renewed: tuple[str, ...] = ()
    systemd: int | None = None


@dataclass(frozen=True)
class Forecast:
    """`extensions` is all that a boot finds, by name. `failure` is what stops the merge through no image's fault."""

    kind: Kind
    extensions: dict[str, Extension]
    refusals: dict[str, Refusal]
    failure: str | None = None

    def why_lost(self, name: str) -> str | None:
        """None if a run of the boot service merges it."""
        if own := self.refusals.get(name):
            return own.reason + (f"; systemd then merges no {self.kind.name} at all" if own.is_fatal else "")
        if name not in self.extensions:
            return "its image is gone"
        for fatal in self.refusals.values():
            if fatal.is_fatal:
                return f"systemd merges no {self.kind.name} at all, because of {fatal.image.entry}: {fatal.reason}"
        return self.failure and f"systemd merges no {self.kind.name} at all: {self.failure}"


def forecast(
    machine: Machine,
    kind: Kind,
    settings: Settings,
    workspace: Workspace | None,
    *,
    opened: Sequence[Extension] = (),
    next_release: NextRelease | None = None,
) -> Forecast:
    """`settings` are those of the boot service. What is `opened` with the same policy and force is not opened again."""
    root = machine.root
    quiet = machine.quiet
    known = {extension.image: extension for extension in opened if extension.status is not Status.WAITING}
    extensions = {
        image.name: known.get(image) or open_extension(quiet, kind, image, settings, workspace)
        for image in discover(quiet, kind, only=lambda image: _is_there_at_boot(root, kind, image))
    }
    if not extensions and settings.mutable is MutableMode.NO:
        return Forecast(kind, {}, {})
    systemd = _Systemd(quiet, kind, settings, next_release or NextRelease())
    refusals = [*filter(None, map(systemd.refusal, extensions.values())), *systemd.leftovers()]
    by_name = {refusal.image.name: refusal for refusal in refusals}
    taken = [extension for name, extension in extensions.items() if name not in by_name]
    return Forecast(kind, extensions, by_name, systemd.failure(taken))


def is_volatile(root: Root, image: Image) -> bool:
    return image.entry.startswith("/run/") or root.is_volatile(image.path)


def _is_there_at_boot(root: Root, kind: Kind, image: Image) -> bool:
    return not is_volatile(root, image) or root.is_file(mask_drop_in(kind, image.name))


class _Systemd:
    def __init__(self, machine: Machine, kind: Kind, settings: Settings, next_release: NextRelease) -> None:
        self._root, self._kind, self._settings, self._next = machine.root, kind, settings, next_release
        self._release = next_release.systemd or systemd_release(machine.root)
        host = read_os_release(machine)
        self._host = host.fields if host else {}
        self._host_as_read = fields_for_systemd(host.data) if host else {}

    def refusal(self, extension: Extension) -> Refusal | None:
        image = extension.image
        if self._unseen_characters() & set(image.version):
            return Refusal(image, f"systemd {self._release} does not see the version {image.version}", is_fatal=False)
        if (
            image.type is ImageType.DIRECTORY
            and image.name.endswith(".mstack")
            and self._has(changes.KNOWS_MOUNT_STACKS)
        ):
            return Refusal(image, "systemd takes it for a mount stack, which it cannot merge", is_fatal=True)
        if extension.disk and (reason := next(self._against_disk(extension.disk, extension.kernel_trusts), None)):
            return Refusal(image, reason, is_fatal=True)
        if extension.reaction is Reaction.MAY_MERGE_IT:
            return None
        if extension.status not in (Status.USABLE, Status.INCOMPATIBLE):
            return Refusal(image, extension.reason or "", is_fatal=extension.reaction is Reaction.MERGES_NOTHING)
        misfit = self._misfit(extension) if self._host_as_read.get("ID") and not self._settings.force else None
        return Refusal(image, misfit, is_fatal=False) if misfit else None

    def failure(self, taken: Sequence[Extension]) -> str | None:
        if not self._host_as_read.get("ID"):
            return "it finds no ID in the host's os-release file"
        mode = self._settings.mutable
        if mode not in (MutableMode.AUTO, MutableMode.IMPORT) or not self._has(changes.OVERLAY_WITHOUT_EXTENSIONS):
            return None
        for hierarchy in self._settings.hierarchies:
            # The kernel takes no overlay whose only layer is systemd's marker.
            has_layer = self._root.names(hierarchy) or any(hierarchy in extension.layers for extension in taken)
            if not has_layer and not self._root.is_directory(directory := write_directory(hierarchy)):
                return f"in the mutable mode {mode} it cannot mount an empty {hierarchy} unless {directory} exists"
        return None

    def leftovers(self) -> Iterator[Refusal]:
        if self._has(changes.SKIPS_UNFINISHED_UPDATES):
            return
        for image in unfinished_images(self._root, self._kind):
            if image.type is ImageType.FILE and not is_volatile(self._root, image):
                yield Refusal(image, "systemd before 260 takes this unfinished update for an image", is_fatal=True)

    def _unseen_characters(self) -> set[str]:
        """Those that hide a version in a .v directory."""
        if not self._has(changes.SEES_TILDE_IN_VERSIONS):
            return set("~^")
        return set("_+," if self._has(changes.SKIPS_PLUS_IN_VERSIONS) else "")

    def _has(self, change: changes.Change) -> bool:
        return change.is_in(self._release)

    def _misfit(self, extension: Extension) -> str | None:
        is_renewed = self._root.inside(extension.image.path).startswith(self._next.renewed)
        if is_renewed and self._next.changes:
            return None
        fields = fields_for_systemd(extension.release_data)
        host, host_as_read = ({**one, **self._next.changes} for one in (self._host, self._host_as_read))
        reason = reason_against(self._root, self._kind, fields, host_as_read, self._release)
        if reason and not reason_against(self._root, self._kind, extension.release, host, self._release):
            return f"as systemd reads the release files, {reason}"
        return reason

    def _against_disk(self, disk: DiskImage, kernel_trusts: frozenset[str]) -> Iterator[str]:
        yield from disk.irregularities
        for volume in disk.volumes:
            if volume.designator not in kernel_trusts and (reason := self._against_signature(disk, volume)):
                yield reason

    def _against_signature(self, disk: DiskImage, volume: Volume) -> str | None:
        verity, allowed = volume.verity, disk.policy.flags(volume.designator)
        if not verity or verity.signature is None or "signed" not in allowed:
            return None
        if volume.designator == "usr" and not (self._has(changes.CHECKS_USR_SIGNATURES) or verity.is_hash_given):
            return None
        if self._heeds_certificates():
            try:
                if is_certified(self._root, verity.root_hash, verity.signature, at_boot=True):
                    return None
            except FleetError as error:
                return f"its verity signature cannot be checked: {error.message}"
            reason = "its verity signature is not by a key in the kernel's keyring or in verity.d outside /run"
        else:
            reason = "the kernel's keyring lacks its verity key, and systemd.allow_userspace_verity= rules out verity.d"
        return None if self._has(changes.TAKES_UNTRUSTED_AS_UNSIGNED) and "verity" in allowed else reason

    def _heeds_certificates(self) -> bool:
        return parse_boolean(kernel_options(self._root).get("systemd.allow_userspace_verity") or "yes") is True
