"""The host's service manager. Only the running system has one: no other root ever reaches it."""

from __future__ import annotations

import contextlib
import os

from .._errors import FleetError
from .._formats.text import parse_boolean
from .._system.machine import Machine, find_program
from .._system.release import read_release
from .._system.root import Root
from .kinds import Kind
from .release import release_files


def has_manager(root: Root) -> bool:
    return root.is_live and os.path.isdir("/run/systemd/system")


def asks_for_reload(machine: Machine, kind: Kind) -> bool:
    """Whether an extension that is merged now has EXTENSION_RELOAD_MANAGER= set."""
    quiet = Machine(machine.root, machine.run, lambda text: None)
    for path in release_files(machine.root, kind):
        with contextlib.suppress(FleetError, OSError):
            release = read_release(quiet, path)
            if release and parse_boolean(release.fields.get("EXTENSION_RELOAD_MANAGER", "")):
                return True
    return False


def systemctl(machine: Machine, *arguments: str) -> None:
    program = find_program("systemctl")
    if not program:
        raise FleetError("missing_program", "the extensions are in place, but systemctl is not installed")
    result = machine.run([program, "--no-ask-password", *arguments])
    if result.status != 0:
        cause = " ".join(result.stderr.split()).rstrip(".")
        raise FleetError(
            "service_failed",
            f"the extensions are in place, but systemctl {' '.join(arguments)} failed: {cause}",
            hint="Mend the cause and run that command by hand.",
        )
