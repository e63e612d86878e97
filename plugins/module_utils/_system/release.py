"""Finds and reads the os-release file of a root."""

from __future__ import annotations

import os
from dataclasses import dataclass

from .._formats.os_release import parse_release
from .machine import Machine
from .root import Root

_INITRD_RELEASE = "/etc/initrd-release"
OS_RELEASE_PATHS = ("/etc/os-release", "/usr/lib/os-release")


@dataclass(frozen=True)
class ReleaseFile:
    path: str
    fields: dict[str, str]


def in_initrd(root: Root) -> bool:
    return os.path.exists(root.resolve(_INITRD_RELEASE))


def read_release(machine: Machine, *paths: str) -> ReleaseFile | None:
    """The first of `paths` that exists. Files are never merged."""
    for path in paths:
        data = machine.root.read(path)
        if data is not None:
            release = parse_release(data, machine.root.resolve(path))
            for warning in release.warnings:
                machine.warn(warning)
            return ReleaseFile(path, release.fields)
    return None


def read_os_release(machine: Machine) -> ReleaseFile | None:
    return read_release(machine, _INITRD_RELEASE, *OS_RELEASE_PATHS)


def os_release_fields(machine: Machine) -> dict[str, str]:
    release = read_os_release(machine)
    return release.fields if release else {}
