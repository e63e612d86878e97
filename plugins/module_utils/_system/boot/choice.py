"""Picks a host's boot loader. It is the one file that knows them all."""

from __future__ import annotations

from ..machine import Machine
from .grub import Grub
from .interface import BootLoader
from .options import LoaderType
from .systemd_boot import SystemdBoot
from .u_boot import UBoot

_LOADERS: dict[LoaderType, type[BootLoader]] = {
    LoaderType.SYSTEMD_BOOT: SystemdBoot,
    LoaderType.GRUB: Grub,
    LoaderType.U_BOOT: UBoot,
}


def choose_loader(machine: Machine) -> BootLoader:
    return _LOADERS[machine.boot_loader.type if machine.boot_loader else LoaderType.SYSTEMD_BOOT](machine)
