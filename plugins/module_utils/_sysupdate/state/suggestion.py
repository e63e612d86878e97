"""Whether the vendor suggests a feature or component for this host."""

from __future__ import annotations

from ..._system.machine import Machine, find_program
from ..definitions.catalog import Component, Feature


def is_suggested(machine: Machine, subject: Feature | Component) -> bool | None:
    """The host's own systemd tests the conditions. None where there is none to ask, or it does not know them all."""
    if subject.suggest is not None or not subject.suggest_on:
        return bool(subject.suggest)
    program = find_program("systemd-analyze") if machine.root.is_live else None
    if not program:
        return None
    result = machine.run([program, "condition", *(one.replace("%", "%%") for one in subject.suggest_on)])
    # It exits with 1 both for a condition that fails and for one that it cannot read.
    return result.status == 0 if result.status == 0 or "Conditions failed" in result.stderr else None
