"""Puts together what a step needs. Each module hands in the parts that only its own steps use."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from .._errors import FleetError
from .._payload.values import NeedsDownloader
from .._system.boot.partitions import find_esp
from .._system.inhibitors import shutdown_inhibitors
from .._system.machine import Machine
from .._system.os_release import os_release_facts
from .._sysupdate.options import Selection
from .activation.choice import choose_activation
from .activation.installed import HostActivation
from .change.interface import Change
from .checks.extensions import Extensions, has_extensions
from .checks.health import Health
from .history import note_step
from .ledger import Ledger, files_for
from .protocol import Action, Position, Reply, Request
from .trial import TrialSteps

CHECKING = {Action.LOOK: TrialSteps.look, Action.CHECK: TrialSteps.check, Action.FINALISE: TrialSteps.finalise}
SWITCHING = {
    Action.STAGE: TrialSteps.stage,
    Action.APPLY: TrialSteps.apply,
    Action.REVERT: TrialSteps.revert,
    Action.REINSTATE: TrialSteps.reinstate,
}


class Parts:
    def __init__(self, machine: Machine, params: Mapping[str, Any], extensions: type[Extensions]) -> None:
        self._notes: list[str] = []
        self.machine = machine = replace(machine, warn=self._notes.append)
        self.request = request = Request.from_params(params["request"])
        self.selection = Selection.from_params(params)
        files = files_for(machine, self.selection.component, request, find_esp(machine.root))
        self.ledger = Ledger(files, request, lambda: shutdown_inhibitors(machine.root))
        self._extensions = extensions
        self.health = Health(machine, extensions(machine), request.log_command)

    @functools.cached_property
    def activation(self) -> HostActivation:
        return choose_activation(self.machine, self.selection, self.request, self._extensions(self.machine))

    @functools.cached_property
    def steps(self) -> TrialSteps:
        return TrialSteps(self.request, self.ledger, self.activation, self.health)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(self._notes))


def take_step(
    machine: Machine,
    params: Mapping[str, Any],
    extensions: type[Extensions] = Extensions,
    change: Callable[[Machine, Selection, Request], Change] | None = None,
) -> Reply | dict[str, object]:
    parts = Parts(machine, params, extensions)
    request = parts.request
    if extensions is Extensions and (has_extensions(machine.root) or (change and not request.reboots)):
        return {"needs_extensions": True}
    if change:
        try:
            reply = SWITCHING[request.action](parts.steps, change(parts.machine, parts.selection, request))
        except NeedsDownloader:
            return {"needs_downloader": True, "stamp": parts.ledger.expected}
    else:
        reply = CHECKING[request.action](parts.steps)
    return noted(parts, reply)


def noted(parts: Parts, reply: Reply) -> Reply:
    """The end of every step."""
    if reply.changed and parts.request.action is not Action.STAGE:
        note_step(parts.machine, parts.request, parts.ledger.record, reply)
    return replace(reply, position=with_os_release(reply.position, parts.machine), notes=parts.notes)


def with_os_release(position: Position, machine: Machine) -> Position:
    """So that the facts follow the version, at the cost of no further module run."""
    with contextlib.suppress(FleetError, OSError):
        if position.running:
            return replace(position, running=replace(position.running, os_release=os_release_facts(machine.quiet)))
    return position
