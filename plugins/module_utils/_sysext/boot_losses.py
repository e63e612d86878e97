"""The extensions that a boot is going to lose, and those that it has lost."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from .._errors import FleetError
from .._system.machine import Machine
from .._system.units import read_unit
from .definitions.kinds import KINDS, Kind
from .definitions.systemd_releases import OVERLAY_WITHOUT_EXTENSIONS
from .plan.overlay import Overlay
from .state.boot_refusals import Forecast, NextRelease, forecast, is_volatile
from .state.boot_service import Service, directory_triggers, service_state
from .state.compatibility import release_changes
from .state.discovery import Image, ImageType, discover
from .state.inspection import Extension, Status, inspect_extensions
from .state.markers import merged_names, read_merges
from .state.settings import Choice, choose_settings
from .state.workspace import Workspace, unmerged_view


@dataclass(frozen=True)
class Loss:
    """`path` is that of the image within the root, through all links, or None if it is gone."""

    kind: str
    name: str
    path: str | None
    reason: str

    @property
    def key(self) -> str:
        return _key(self.kind, self.name)

    def __str__(self) -> str:
        return f"the {self.kind} {self.name} ({self.reason})"


def lost_at_boot(
    machine: Machine, os_release: Mapping[str, object], renewed: Sequence[str] = (), systemd: int | None = None
) -> list[Loss]:
    """Those that are merged or would be now, and not after a boot. What lives in /run is not meant to last.

    `os_release` has the fields that an update changes. The images below the directories `renewed` change with them.
    `systemd` is the release of systemd that the update brings, if that is known.
    """
    quiet, losses = machine.quiet, []
    for kind in KINDS.values():
        merges = read_merges(machine.root, kind)
        if not merges and all(image.type is ImageType.MISSING for image in discover(quiet, kind)):
            continue
        try:
            choice = choose_settings(quiet, kind, merges)
        except FleetError as error:
            losses += [Loss(kind.name, name, None, error.message) for name in merged_names(merges)]
            continue
        next_release = NextRelease(release_changes(os_release), tuple(renewed), systemd)
        # Asked before the view changes, since systemctl may need what is merged.
        service = service_state(machine, kind)
        with contextlib.ExitStack() as clones, unmerged_view(machine.root, kind, clones) as workspace:
            now = inspect_extensions(quiet, kind, choice.settings, workspace)
            coming = forecast_from(quiet, kind, now, choice, workspace, next_release=next_release)
        losses += losses_of(machine, coming, service, now, merged_names(merges))
    return losses


def lasting_merges(machine: Machine) -> list[str]:
    """The keys of what is merged and still installed, apart from what lives in /run or comes with /usr."""
    keys = []
    for kind in KINDS.values():
        if names := merged_names(read_merges(machine.root, kind)):
            keys += [
                _key(kind.name, image.name)
                for image in discover(machine.quiet, kind)
                if image.name in names
                and not (is_volatile(machine.root, image) or machine.root.inside(image.path).startswith("/usr/"))
            ]
    return keys


def missing_after_boot(machine: Machine, merged_before: Collection[str]) -> list[Loss]:
    """Those that are not merged, though `lasting_merges` named them before the boot or the boot service should have."""
    root, quiet, losses = machine.root, machine.quiet, []
    for kind in KINDS.values():
        merged = set(merged_names(read_merges(root, kind)))
        prefix = _key(kind.name, "")
        expected = {key.removeprefix(prefix) for key in merged_before if key.startswith(prefix)}
        installed = {image.name for image in discover(quiet, kind) if not is_volatile(root, image)}
        if expected | installed <= merged:
            continue
        service = service_state(machine, kind)
        if service is not Service.ENABLED and expected <= merged:
            continue
        try:
            settings = choose_settings(quiet, kind, ()).at_boot
        except FleetError as error:
            losses += [Loss(kind.name, name, None, error.message) for name in sorted(expected - merged)]
            continue
        with contextlib.ExitStack() as clones, unmerged_view(root, kind, clones) as workspace:
            now = inspect_extensions(quiet, kind, settings, workspace)
            found = forecast(quiet, kind, settings, workspace, opened=now)
        if service is Service.ENABLED:
            expected.update(_mergeable(machine, now))
        unexplained = f"nothing speaks against it; see the journal of {kind.service}"
        for name in sorted(expected - merged):
            reason = service.obstacle(kind) or found.why_lost(name) or unexplained
            losses.append(_loss(machine, kind, name, now, reason))
    return losses


def forecast_from(
    machine: Machine,
    kind: Kind,
    now: Sequence[Extension],
    choice: Choice,
    workspace: Workspace | None,
    *,
    next_release: NextRelease | None = None,
) -> Forecast:
    """`now` was inspected with the settings of `choice`."""
    at_boot, settings = choice.at_boot, choice.settings
    opens_alike = (at_boot.force, at_boot.image_policy) == (settings.force, settings.image_policy)
    return forecast(machine, kind, at_boot, workspace, opened=now if opens_alike else (), next_release=next_release)


def losses_of(
    machine: Machine, coming: Forecast, service: Service, now: Sequence[Extension], merged: Sequence[str]
) -> list[Loss]:
    volatile = {extension.image.name for extension in now if is_volatile(machine.root, extension.image)}
    obstacle = service.obstacle(coming.kind)
    # Where no boot merges anything, what is only installed has nothing to lose.
    names = dict.fromkeys([*merged, *([] if obstacle else _mergeable(machine, now))])
    return [
        _loss(machine, coming.kind, name, now, reason)
        for name in names
        if name not in volatile and (reason := "; ".join(filter(None, (obstacle, coming.why_lost(name)))))
    ]


def warn_of_refusals(
    machine: Machine, coming: Forecast, now: Sequence[Extension], overlays: Sequence[Overlay] = ()
) -> None:
    """One warning for each image at most. One that is broken now has had its own."""
    statuses = {extension.image: extension.status for extension in now}
    is_any_usable = Status.USABLE in statuses.values()
    warned: set[Image] = set()
    for name, refusal in coming.refusals.items():
        status = statuses.get(refusal.image)
        if status is Status.USABLE:
            outcome = "will not survive a boot"
        elif refusal.is_fatal and status is not Status.BROKEN and is_any_usable:
            outcome = "is not merged now, but the others will not survive a boot because of it"
        else:
            continue
        machine.warn(f"the {coming.kind.name} {name} ({refusal.image.entry}) {outcome}: {coming.why_lost(name)}")
        warned.add(refusal.image)
    if coming.failure and (is_any_usable or overlays):
        # A mutable mode gives a hierarchy an overlay even with no extension.
        lost = coming.kind.name if is_any_usable else f"overlay of {' or '.join(one.hierarchy for one in overlays)}"
        machine.warn(f"no {lost} will survive a boot, as systemd fails the whole merge: {coming.failure}")
    for extension in now:
        if extension.doubt and extension.image not in warned:
            machine.warn(f"{extension.image.path}: {extension.doubt}; it counts as unsigned")


def warn_of_lost_writes(machine: Machine, kind: Kind, choice: Choice, overlays: Sequence[Overlay]) -> None:
    """What was written to a hierarchy that no extension adds to shows after a boot only if systemd mounts it too."""
    root = machine.root
    for overlay in overlays:
        if overlay.layers or not overlay.keeps_changes:
            continue
        if choice.release and not OVERLAY_WITHOUT_EXTENSIONS.is_in(choice.release):
            cause = f"systemd {choice.release} mounts it only for an extension. Keep one that adds to it"
        elif (triggers := directory_triggers(read_unit(root, kind.service))) and not any(map(root.names, triggers)):
            cause = f"{kind.service} does not start without extensions. The sysext role mends that"
        else:
            continue
        written = root.inside(overlay.write_directory)
        machine.warn(f"after a boot, {overlay.hierarchy} will lack the changes that are kept in {written}: {cause}")


def _mergeable(machine: Machine, extensions: Sequence[Extension]) -> list[str]:
    return [
        extension.image.name
        for extension in extensions
        if extension.status is Status.USABLE and extension.layers and not is_volatile(machine.root, extension.image)
    ]


def _loss(machine: Machine, kind: Kind, name: str, extensions: Sequence[Extension], reason: str) -> Loss:
    paths = (machine.root.inside(extension.image.path) for extension in extensions if extension.image.name == name)
    return Loss(kind.name, name, next(paths, None), reason)


def _key(kind: str, name: str) -> str:
    return f"{kind}:{name}"
