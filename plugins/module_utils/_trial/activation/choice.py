"""Picks the way in which this host activates a version. It is the one file that knows them all."""

from __future__ import annotations

from collections.abc import Callable

from ..._system.machine import Machine
from ..options import StepOptions
from ..protocol import ActivationKind
from .interface import Activation
from .no_reboot import NoReboot
from .operator_tasks import OperatorTasks
from .systemd_boot import SystemdBoot

_ACTIVATIONS: dict[ActivationKind, Callable[[Machine, StepOptions], Activation]] = {
    ActivationKind.BOOT: SystemdBoot,
    ActivationKind.TASKS: OperatorTasks,
    ActivationKind.REFRESH: NoReboot,
}


def choose_activation(machine: Machine, options: StepOptions) -> Activation:
    return _ACTIVATIONS[options.activation](machine, options)
