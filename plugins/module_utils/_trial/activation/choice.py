"""Picks the way in which this host activates a version. It is the one file that knows them all."""

from __future__ import annotations

from collections.abc import Callable

from ..._system.machine import Machine
from ..._sysupdate.options import Selection
from ..checks.extensions import Extensions
from ..protocol import ActivationKind, Request
from .installed import HostActivation
from .no_reboot import NoReboot
from .operator_tasks import OperatorTasks
from .through_loader import ThroughLoader
from .through_menu import ThroughMenu

_ACTIVATIONS: dict[ActivationKind, Callable[[Machine, Selection, Request, Extensions], HostActivation]] = {
    ActivationKind.BOOT: ThroughLoader,
    ActivationKind.TASKS: OperatorTasks,
    ActivationKind.REFRESH: NoReboot,
}


def choose_activation(
    machine: Machine, selection: Selection, request: Request, extensions: Extensions
) -> HostActivation:
    kind = _ACTIVATIONS[request.activation]
    if kind is ThroughLoader and (not machine.boot_loader or machine.boot_loader.has_menu):
        kind = ThroughMenu
    return kind(machine, selection, request, extensions)
