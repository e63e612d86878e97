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
from .systemd_boot import SystemdBoot

_ACTIVATIONS: dict[ActivationKind, Callable[[Machine, Selection, Request, Extensions], HostActivation]] = {
    ActivationKind.BOOT: SystemdBoot,
    ActivationKind.TASKS: OperatorTasks,
    ActivationKind.REFRESH: NoReboot,
}


def choose_activation(
    machine: Machine, selection: Selection, request: Request, extensions: Extensions
) -> HostActivation:
    return _ACTIVATIONS[request.activation](machine, selection, request, extensions)
