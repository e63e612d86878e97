"""The service that repeats a merge at boot: whether it will run, and the unit files that make it."""

from __future__ import annotations

import enum
import os
from collections.abc import Iterator, Sequence

from ..._errors import FleetError
from ..._system.files.root import Root
from ..._system.machine import Machine
from ..._system.services import has_manager, systemctl
from ..._system.systemd_release import systemd_release
from ..definitions.image_specs import Wish
from ..definitions.kinds import Kind
from ..plan.edits import Edit
from .settings import Settings, drop_in_path, service_lines

_UNIT_DIRECTORIES = (
    "/etc/systemd/system",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
)
_HEADER = "# Written by imagefleet.linux.sysext_configure. Changes here are overwritten."
_NEVER = "ConditionPathExists=!/"
_DEPENDENCIES = (".wants", ".requires", ".upholds")


class Service(enum.Enum):
    """It is UNKNOWN in a root that holds no systemd, where something else may merge, or if systemd does not answer."""

    ENABLED = enum.auto()
    UNKNOWN = enum.auto()
    DISABLED = enum.auto()
    MASKED = enum.auto()
    ABSENT = enum.auto()

    def obstacle(self, kind: Kind) -> str | None:
        return {
            Service.DISABLED: f"{kind.service} is not enabled",
            Service.MASKED: f"{kind.service} is masked",
            Service.ABSENT: f"the host has no {kind.service}",
        }.get(self)


def service_state(machine: Machine, kind: Kind) -> Service:
    root = machine.root
    units = _unit_files(root, kind)
    if not units:
        return Service.UNKNOWN if systemd_release(root) is None else Service.ABSENT
    if not os.path.isfile(root.resolve(units[0])):
        return Service.MASKED
    if _NEVER.encode() in (root.read(drop_in_path(kind)) or b"").splitlines():
        return Service.DISABLED
    for directory in _UNIT_DIRECTORIES:
        for name in root.names(directory):
            if name.endswith(_DEPENDENCIES) and _exists(root, f"{directory}/{name}/{kind.service}"):
                return Service.ENABLED
    # A generator or a line in another unit can pull it in too, and only the manager knows of those.
    question = ("show", "--value", "--property=WantedBy,RequiredBy,UpheldBy", kind.service)
    try:
        return Service.ENABLED if has_manager(root) and systemctl(machine, *question).strip() else Service.DISABLED
    except FleetError:
        return Service.UNKNOWN


def plan_boot(machine: Machine, kind: Kind, settings: Settings, wishes: Sequence[Wish], *, on: bool) -> Iterator[Edit]:
    root = machine.root
    units = _unit_files(root, kind)
    if not units or not os.path.isfile(root.resolve(units[0])):
        if on:
            problem = f"{units[0]} is masked" if units else f"the host has no {kind.service}"
            machine.warn(f"{problem}, so the {kind.name} merge lasts only until the next boot")
        return

    lines = service_lines(root, kind, settings)
    # The OS image may enable the service itself, so it is held back by a condition that never holds.
    sections = {"Unit": [] if on else [_NEVER], "Service": lines}
    yield from _drop_in(root, kind, "", sections)
    for wish in wishes if kind.search_paths[0].startswith("/run/") else ():
        # A mask in /run is gone after a reboot, so the service makes it again.
        mask = f"{kind.search_paths[0].removeprefix('/run/')}/{wish.name}"
        lines = [f"RuntimeDirectory={mask}", "RuntimeDirectoryPreserve=yes"] if wish.state == "masked" else []
        yield from _drop_in(root, kind, f"-mask-{wish.name}", {"Service": lines})

    links = [f"{directory}/sysinit.target.wants/{kind.service}" for directory in _UNIT_DIRECTORIES]
    if on and not any(_exists(root, link) for link in links):
        yield Edit("enable", kind, "", links[0], units[0])


def _unit_files(root: Root, kind: Kind) -> list[str]:
    return [path for directory in _UNIT_DIRECTORIES if _exists(root, path := f"{directory}/{kind.service}")]


def _drop_in(root: Root, kind: Kind, topic: str, sections: dict[str, list[str]]) -> Iterator[Edit]:
    path = drop_in_path(kind, topic)
    lines = [line for name, settings in sections.items() if settings for line in (f"[{name}]", *settings)]
    text = "\n".join([_HEADER, *lines, ""])
    if lines and root.read(path) != text.encode():
        yield Edit("write", kind, "", path, text)
    elif not lines and _exists(root, path):
        yield Edit("remove", kind, "", path)


def _exists(root: Root, path: str) -> bool:
    return os.path.lexists(root.resolve(path, follow=False))
