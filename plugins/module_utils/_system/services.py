"""The host's service manager. Only the running system has one: no other root ever reaches it."""

from __future__ import annotations

import os

from .._errors import ErrorCode, FleetError
from .files.root import Root
from .machine import Machine, find_program


def has_manager(root: Root) -> bool:
    return root.is_live and os.path.isdir("/run/systemd/system")


def was_soft_rebooted(machine: Machine) -> bool:
    """The kernel, and all that the boot loader said, are then those of an earlier version."""
    shown = systemctl(machine, "show", "--value", "--property=SoftRebootsCount") if has_manager(machine.root) else ""
    return shown.strip() not in ("", "0")


def systemctl(machine: Machine, *arguments: str) -> str:
    """Returns what it printed."""
    program = find_program("systemctl")
    if not program:
        raise FleetError(ErrorCode.MISSING_PROGRAM, "systemctl is not installed")
    result = machine.run([program, "--no-ask-password", *arguments])
    if result.status != 0:
        cause = " ".join(result.stderr.split()).rstrip(".")
        raise FleetError(ErrorCode.SERVICE_FAILED, f"systemctl {' '.join(arguments)} failed: {cause}")
    return result.stdout.decode(errors="replace")
