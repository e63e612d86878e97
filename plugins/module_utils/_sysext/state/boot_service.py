"""The service that repeats a merge at boot, and whether it will run."""

from __future__ import annotations

import enum
import os

from ..._errors import FleetError
from ..._system.files.root import Root
from ..._system.machine import Machine
from ..._system.services import has_manager, systemctl
from ..._system.systemd_release import systemd_release
from ..definitions.kinds import Kind
from .settings import drop_in_path

UNIT_DIRECTORIES = (
    "/etc/systemd/system",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
)
NEVER = "ConditionPathExists=!/"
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
    units = unit_files(root, kind)
    if not units:
        return Service.UNKNOWN if systemd_release(root) is None else Service.ABSENT
    if not os.path.isfile(root.resolve(units[0])):
        return Service.MASKED
    if NEVER.encode() in (root.read(drop_in_path(kind)) or b"").splitlines():
        return Service.DISABLED
    for directory in UNIT_DIRECTORIES:
        for name in root.names(directory):
            if name.endswith(_DEPENDENCIES) and root.has(f"{directory}/{name}/{kind.service}"):
                return Service.ENABLED
    # A generator or a line in another unit can pull it in too, and only the manager knows of those.
    question = ("show", "--value", "--property=WantedBy,RequiredBy,UpheldBy", kind.service)
    try:
        return Service.ENABLED if has_manager(root) and systemctl(machine, *question).strip() else Service.DISABLED
    except FleetError:
        return Service.UNKNOWN


def unit_files(root: Root, kind: Kind) -> list[str]:
    return [path for directory in UNIT_DIRECTORIES if root.has(path := f"{directory}/{kind.service}")]
