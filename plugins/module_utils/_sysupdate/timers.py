"""systemd's own timers, which update and reboot a host without knowing of our lock or of a rollout."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from .._errors import ErrorCode, FleetError
from .._system.files.config_files import ConfigTree
from .._system.files.edits import Journal, Step
from .._system.files.planned import Special
from .._system.files.root import Root
from .._system.machine import Machine
from .._system.services import has_manager, systemctl
from .._system.units import ADMIN_UNITS, enabling_links, read_unit

# systemd 262 renamed the first to the second, and keeps the old name as an alias.
TIMERS = ("systemd-sysupdate.timer", "systemd-sysupdate-update.timer", "systemd-sysupdate-reboot.timer")


def enabled_timers(root: Root) -> list[str]:
    """Those that start at boot, each by its own name and not by an alias."""
    names = (_own_name(root, name) for name in TIMERS if enabling_links(root, name))
    return sorted({name for name in names if name and _own_name(root, name)})


def with_timers_masked(tree: ConfigTree, *, masked: bool) -> ConfigTree:
    """Unlike disabling, a mask also holds against a later image that enables the timer or renames it."""
    paths = [f"{ADMIN_UNITS}/{name}" for name in TIMERS]
    if not masked:
        return tree.edited({path: Special.ABSENT for path in paths if tree.read(path) is Special.MASK})
    for path in paths:
        if isinstance(tree.read(path), bytes) and not os.path.islink(tree.root.resolve(path, follow=False)):
            raise FleetError(
                ErrorCode.INVALID_OPTION, f"masking would overwrite the unit in {path}", hint="Remove it first."
            )
    return tree.edited(dict.fromkeys(paths, Special.MASK))


def running_timers(machine: Machine) -> list[str]:
    if not has_manager(machine.root):
        return []
    listed = systemctl(machine, "list-units", "--plain", "--no-legend", "--full", "--state=active", *TIMERS)
    return [line.split()[0] for line in listed.splitlines() if line.strip()]


@dataclass(frozen=True)
class TimersStopped(Step):
    running: Sequence[str]

    def undo(self, journal: Journal) -> None:
        systemctl(journal.machine, "daemon-reload")
        if self.running:
            systemctl(journal.machine, "start", *self.running)

    def finish(self, journal: Journal) -> None: ...


def stop_timers(running: Sequence[str], edited: Collection[str], journal: Journal) -> bool:
    """Before the edits, as a timer that is masked while it runs is left failed. Returns whether a reload is due."""
    reloads = has_manager(journal.root) and any(os.path.basename(path) in TIMERS for path in edited)
    if running or reloads:
        journal.add(TimersStopped(running))
    if running:
        systemctl(journal.machine, "stop", *running)
    return reloads


def _own_name(root: Root, name: str) -> str | None:
    """None if the unit is masked or missing."""
    unit = read_unit(root, name)
    return os.path.basename(root.resolve(unit.path)) if unit.path and not unit.is_masked else None
