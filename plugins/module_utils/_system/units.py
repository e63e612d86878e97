"""Units as the service manager would load them, read from their files. So no manager needs to run."""

from __future__ import annotations

import contextlib
import fnmatch
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._errors import ErrorCode, FleetError
from .._formats.exec_line import split_assignments, split_words, unquote
from .._formats.os_release import fields_for_systemd
from .._formats.unit_file import Assignment, parse_unit_file
from .files.root import Root
from .systemd_release import kernel_command_line

ADMIN_UNITS = "/etc/systemd/system"
# The highest precedence first, as in systemd.unit(5).
UNIT_DIRECTORIES = (
    "/etc/systemd/system.control",
    "/run/systemd/system.control",
    "/run/systemd/generator.early",
    ADMIN_UNITS,
    "/etc/systemd/system.attached",
    "/run/systemd/system",
    "/run/systemd/system.attached",
    "/run/systemd/generator",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
    "/run/systemd/generator.late",
)
_CONFIG_DIRECTORIES = ("/etc/systemd", "/run/systemd", "/usr/local/lib/systemd", "/usr/lib/systemd")
_TYPE = re.compile(r"\.(service|socket|target|device|mount|automount|swap|timer|path|slice|scope)$")
_SETENV = "systemd.setenv="
_DEPENDENCIES = (".wants", ".requires", ".upholds")


class Variable(NamedTuple):
    value: str
    where: str


@dataclass(frozen=True)
class Unit:
    """`path` is that of the unit file within the root, or None. `assignments` go on through all drop-ins."""

    path: str | None
    is_masked: bool
    assignments: tuple[Assignment, ...]

    def lines(self, section: str, key: str) -> list[Assignment]:
        return _since_reset(self.assignments, section, key)


def read_unit(root: Root, name: str) -> Unit:
    directories = list(filter(root.is_directory, UNIT_DIRECTORIES))
    path = next((f"{each}/{name}" for each in directories if root.has(f"{each}/{name}")), None)
    stem, dummy, unit_type = name.rpartition(".")
    prefixes = [f"{stem[: end + 1]}.{unit_type}" for end in reversed(range(len(stem))) if stem[end] == "-"]
    folders = [f"{each}/{owner}.d" for each in directories for owner in (name, *prefixes)]
    folders += [f"{each}/{unit_type}.d" for each in directories]
    paths = [*filter(None, [path]), *_drop_ins(root, folders)]
    assignments = tuple(line for each in paths for line in read_assignments(root, each))
    is_masked = path is not None and not (root.is_file(path) and root.read(path))
    return Unit(path, is_masked, assignments)


def unit_files(root: Root) -> set[str]:
    return {name for directory in UNIT_DIRECTORIES for name in root.names(directory)}


def file_names(unit: str) -> tuple[str, str]:
    """What a unit's file may be called: as systemctl completes the name, and as its template."""
    name = unit if _TYPE.search(unit) else f"{unit}.service"
    return name, re.sub(r"@.*\.", "@.", name)


def read_config(root: Root, name: str) -> list[Assignment]:
    """A file such as system.conf, with its drop-ins."""
    mains = [f"{directory}/{name}" for directory in _CONFIG_DIRECTORIES]
    paths = [main for main in mains if root.has(main)][:1] + _drop_ins(root, [f"{main}.d" for main in mains])
    return [line for path in paths for line in read_assignments(root, path)]


def read_assignments(root: Root, path: str) -> tuple[Assignment, ...]:
    data = root.read(path) if root.is_file(path) else None
    return parse_unit_file(data or b"", root.resolve(path, follow=False), strict=False).assignments


def enabling_links(root: Root, name: str) -> list[str]:
    """The links that make another unit pull this one in. A link to /dev/null cancels those of lower precedence."""
    links: dict[str, list[str]] = {}
    for directory in UNIT_DIRECTORIES:
        for folder in root.names(directory):
            if folder.endswith(_DEPENDENCIES) and root.has(link := f"{directory}/{folder}/{name}"):
                links.setdefault(folder, []).append(link)
    null = root.resolve("/dev/null")
    return [link for found in links.values() if root.resolve(found[0]) != null for link in found]


def read_environment(root: Root, unit: Unit) -> dict[str, Variable]:
    """What the commands of a service get, in the order of systemd.exec(5)."""
    variables: dict[str, Variable] = {}

    def add(values: Mapping[str, str], where: str) -> None:
        variables.update({name: Variable(value, where) for name, value in values.items()})

    for line in _since_reset(read_config(root, "system.conf"), "Manager", "DefaultEnvironment"):
        add(split_assignments(_words(line)), line.where)
    options = [word.removeprefix(_SETENV) for word in _kernel_words(root) if word.startswith(_SETENV)]
    add(split_assignments(options), "the kernel command line")
    for line in unit.lines("Service", "Environment"):
        add(split_assignments(_words(line)), line.where)
    for line in unit.lines("Service", "EnvironmentFile"):
        for path in _environment_files(root, line):
            add(fields_for_systemd(root.read(path) or b""), root.resolve(path))
    unset = {word for line in unit.lines("Service", "UnsetEnvironment") for word in _words(line)}
    return {name: found for name, found in variables.items() if not unset & {name, f"{name}={found.value}"}}


def _since_reset(assignments: Sequence[Assignment], section: str, key: str) -> list[Assignment]:
    """An empty value takes back all that came before."""
    lines: list[Assignment] = []
    for line in assignments:
        if (line.section, line.key) == (section, key):
            lines = [*lines, line] if line.value else []
    return lines


def _drop_ins(root: Root, folders: Sequence[str]) -> list[str]:
    """The first folder that has a name wins, and the names set the order."""
    found: dict[str, str] = {}
    for folder in folders:
        for name in root.names(folder):
            if name.endswith(".conf") and not name.startswith("."):
                found.setdefault(name, f"{folder}/{name}")
    return [found[name] for name in sorted(found)]


def _environment_files(root: Root, line: Assignment) -> Iterator[str]:
    pattern = line.value.removeprefix("-").replace("%E", "/etc").replace("%t", "/run").replace("%S", "/var/lib")
    directory, name = os.path.split(pattern)
    names = fnmatch.filter(root.names(directory), name) if os.path.isabs(pattern) else []
    paths = [path for each in names if os.path.isfile(root.resolve(path := f"{directory}/{each}"))]
    if not paths and not line.value.startswith("-") and os.path.isabs(pattern):
        raise FleetError(
            ErrorCode.INVALID_UNIT,
            f"{line.where}: the service cannot start, because its EnvironmentFile={pattern} does not exist",
            hint="Create the file, or put - before its path.",
        )
    yield from paths


def _words(line: Assignment) -> list[str]:
    try:
        return [unquote(word).replace("%%", "%") for word in split_words(line.value)]
    except ValueError as error:
        raise FleetError(ErrorCode.INVALID_UNIT, f"{line.where}: {line.key}= cannot be read: {error}") from error


def _kernel_words(root: Root) -> list[str]:
    with contextlib.suppress(ValueError):
        return [unquote(word) for word in split_words(kernel_command_line(root))]
    return []
