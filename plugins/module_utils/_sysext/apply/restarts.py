"""Restarts the units that depend on extensions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ..._errors import ErrorCode, FleetError
from ..._system.machine import Machine
from ..._system.services import has_manager, systemctl
from ..definitions.image_specs import ImageSpec
from ..definitions.kinds import Kind


def units_to_restart(
    machine: Machine, specs: Sequence[ImageSpec], common: Sequence[str], changed: Mapping[Kind, Sequence[str]]
) -> list[str]:
    """`changed` names the extensions that came, went or changed."""
    units = list(common) if any(changed.values()) else []
    units += [unit for spec in specs if spec.name in changed[spec.kind] for unit in spec.restart_units]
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
