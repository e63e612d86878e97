"""Finds and reads the extension-release file in an extension's tree."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Mapping, Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.text import parse_boolean
from ..._system.files.root import Root
from ..._system.machine import Machine
from ..._system.os_release import ReleaseFile, read_release
from ..definitions.kinds import Kind
from .markers import Merged, merged_names

_PREFIX = "extension-release."
_STRICT_ATTRIBUTE = "user.extension-release.strict"
# systemd passes over these when it lists a directory.
_BACKUP = re.compile(
    r"(~|\.(bak|old|new|swp|rpm(new|save|orig)|dpkg-(old|new|tmp|dist|bak|backup|remove)|ucf-(new|old|dist)))$"
)


def read_extension_release(machine: Machine, kind: Kind, name: str) -> ReleaseFile:
    """`machine.root` is the extension's tree, so that no link in it leads to a file of the host."""
    expected = f"{kind.release_directory}/{_PREFIX}{name}"
    if release := read_release(machine, expected):
        return release
    found = _release_files(machine.root, kind)
    unversioned = _PREFIX + re.split("[_+]", name)[0]
    stand_ins = [path for path in found if _may_stand_in(machine.root.resolve(path, follow=False), unversioned)]
    if len(stand_ins) == 1 and (release := read_release(machine, stand_ins[0])):
        return release
    problem = f"it has no {expected}"
    if len(stand_ins) > 1:
        problem += f", and more than one file could stand in for it: {_file_names(stand_ins)}"
    elif found:
        problem += f", only {_file_names(found)}; the image and that file must have the same name"
        problem += ", as systemd takes the file for a backup" if all(map(_BACKUP.search, found)) else ""
    raise FleetError(ErrorCode.NO_EXTENSION_RELEASE, problem)


def has_extension_release(tree: Root, kind: Kind, name: str) -> bool:
    return os.path.isfile(tree.resolve(f"{kind.release_directory}/{_PREFIX}{name}"))


def manager_requests(release: Mapping[str, str]) -> dict[str, str]:
    """The fields that ask for a reload or a restart."""
    return {key: value for key, value in release.items() if key.startswith("EXTENSION_")}


def merged_requests(machine: Machine, kind: Kind, merges: Sequence[Merged]) -> dict[str, Mapping[str, str]]:
    """By name, from our record of the merge or else from the files that the host shows. The images may be gone."""
    found = {name: each for merged in merges if merged.record for name, each in merged.record.requests.items()}
    for name in merged_names(merges):
        if name not in found:
            with contextlib.suppress(FleetError, OSError):
                found[name] = manager_requests(read_extension_release(machine.quiet, kind, name).fields)
    return found


def _release_files(root: Root, kind: Kind) -> list[str]:
    directory = kind.release_directory
    return [f"{directory}/{name}" for name in root.names(directory) if name.startswith(_PREFIX)]


def read_attribute(path: str, attribute: str) -> str | None:
    try:
        return os.getxattr(path, attribute).decode(errors="replace")
    except OSError:
        return None


def _may_stand_in(path: str, unversioned: str) -> bool:
    if _BACKUP.search(path) or os.path.islink(path) or not os.path.isfile(path):
        return False
    strict = parse_boolean(read_attribute(path, _STRICT_ATTRIBUTE) or "")
    return strict is False or os.path.basename(path) == unversioned


def _file_names(paths: list[str]) -> str:
    return ", ".join(os.path.basename(path) for path in paths[:5])
