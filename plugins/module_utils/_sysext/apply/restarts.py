"""Restarts the units that depend on extensions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._system.machine import Machine
from ..._system.services import has_manager, systemctl
from ..definitions.image_specs import Wish


def units_to_restart(
    machine: Machine, wishes: Sequence[Wish], common: Sequence[str], merges: Mapping[str, Mapping[str, Any]]
) -> list[str]:
    units = list(common) if any(result["changed_extensions"] for result in merges.values()) else []
    for wish in wishes:
        if wish.name in merges[wish.kind.name]["changed_extensions"]:
            units += wish.restart_units
    if units and not has_manager(machine.root):
        machine.warn(f"no service manager runs {machine.root.path}, so these are not restarted: {', '.join(units)}")
        return []
    return list(dict.fromkeys(units))


def restart_units(machine: Machine, units: Sequence[str], *, reload: bool) -> None:
    if reload and has_manager(machine.root):
        systemctl(machine, "daemon-reload")
    failures = []
    for unit in units:
        try:
            # A unit that left with its extension cannot start again, and should not run on.
            if systemctl(machine, "show", "--value", "--property=LoadState", "--", unit).strip() != "not-found":
                systemctl(machine, "restart", "--", unit)
            elif systemctl(machine, "show", "--value", "--property=ActiveState", "--", unit).strip() != "inactive":
                systemctl(machine, "stop", "--", unit)
            else:
                machine.warn(f"{unit} was not restarted, because there is no such unit")
        except FleetError as error:
            failures.append(error.message)
    if failures:
        raise FleetError(
            ErrorCode.SERVICE_FAILED,
            f"the extensions are in place, but {'; '.join(failures)}",
            hint="Mend the cause and restart by hand: another run sees no change.",
        )
