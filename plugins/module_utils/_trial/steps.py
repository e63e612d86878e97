"""What rollout_host does: one step on one host."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._system.machine import Machine
from .activation.menu_risks import require_running_profile
from .installation import Engine
from .survey import survey
from .trial import TrialSteps


def take_step(machine: Machine, params: Mapping[str, Any]) -> dict[str, Any]:
    """Warnings come back as `notes`: they belong in the host's line of the report."""
    notes: list[str] = []
    machine = replace(machine, warn=notes.append)
    engine, step = Engine(machine, params), params["step"]
    if step == "survey":
        result = {"changed": False, **survey(machine, engine, params)}
    elif step == "stage":
        staged = engine.update("staged", params["version"])
        require_running_profile(engine.layout(offline=True), params["version"])
        result = {key: staged[key] for key in ("changed", "bytes_downloaded")}
    else:
        result = {"changed": True, **getattr(TrialSteps(machine, engine, params), step)()}
    return {**result, "notes": list(dict.fromkeys(notes))}
