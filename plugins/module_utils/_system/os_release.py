"""Finds and reads the os-release file of a root."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.os_release import parse_release
from .._formats.os_release_fields import interpret_fields
from .files.root import Root
from .machine import Machine

_INITRD_RELEASE = "/etc/initrd-release"
_CONTAINER_HOST_RELEASE = "/run/host/os-release"
OS_RELEASE_PATHS = ("/etc/os-release", "/usr/lib/os-release")


@dataclass(frozen=True)
class ReleaseFile:
    path: str
    fields: dict[str, str]
    data: bytes


def in_initrd(root: Root) -> bool:
    return os.path.exists(root.resolve(_INITRD_RELEASE))


def read_release(machine: Machine, *paths: str, like_shell: bool = False) -> ReleaseFile | None:
    """The first of `paths` that exists. Files are never merged."""
    for path in paths:
        data = machine.root.read(path)
        if data is not None:
            release = parse_release(data, machine.root.resolve(path), like_shell=like_shell)
            for warning in release.warnings:
                machine.warn(warning)
            return ReleaseFile(path, release.fields, data)
    return None


def read_os_release(machine: Machine, *, like_shell: bool = False) -> ReleaseFile | None:
    return read_release(machine, _INITRD_RELEASE, *OS_RELEASE_PATHS, like_shell=like_shell)


def os_release_fields(machine: Machine) -> dict[str, str]:
    release = read_os_release(machine)
    return release.fields if release else {}


def release_version(fields: Mapping[str, str]) -> str | None:
    return fields.get("IMAGE_VERSION") or fields.get("VERSION_ID")


def os_release_facts(machine: Machine) -> dict[str, Any]:
    def describe(release: ReleaseFile) -> dict[str, Any]:
        origin = machine.root.resolve(release.path)
        return {**interpret_fields(release.fields, origin, machine.warn), "path": release.path}

    release = read_os_release(machine, like_shell=True)
    if not release:
        raise FleetError(
            ErrorCode.NO_OS_RELEASE,
            f"neither {' nor '.join(OS_RELEASE_PATHS)} exists below {machine.root.path}",
            hint="Check that root is the top of an operating system tree.",
        )
    host = read_release(machine, _CONTAINER_HOST_RELEASE, like_shell=True)
    return {**describe(release), "in_initrd": in_initrd(machine.root), "host": describe(host) if host else None}
