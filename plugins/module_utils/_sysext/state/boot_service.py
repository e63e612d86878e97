"""The service that merges at boot: whether it will run, and with which settings."""

from __future__ import annotations

import enum
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._formats.exec_line import Command, split_commands
from ..._formats.text import parse_boolean
from ..._formats.unit_file import Assignment
from ..._system.files.root import Root
from ..._system.machine import Machine
from ..._system.services import has_manager, systemctl
from ..._system.systemd_release import kernel_options, systemd_release
from ..._system.units import Unit, Variable, enabling_links, read_config, read_environment, read_unit
from ..definitions.command_line import Invocation, Verb, parse_invocation
from ..definitions.kinds import Kind
from ..definitions.settings import DEFAULT_POLICY, Overrides, TracedSettings, parse_mutable_mode
from ..definitions.systemd_releases import HEEDS_KERNEL_SWITCH, READS_CONFIG_FILES, TAKES_MOUNT_OPTIONS

NEVER = "ConditionPathExists=!/"
START_KEYS = ("ExecStartPre", "ExecStart", "ExecStartPost")


class Service(enum.Enum):
    """It is UNKNOWN in a root that holds no systemd, where something else may merge, or if systemd does not answer."""

    ENABLED = enum.auto()
    UNKNOWN = enum.auto()
    DISABLED = enum.auto()
    SWITCHED_OFF = enum.auto()
    MASKED = enum.auto()
    ABSENT = enum.auto()

    def obstacle(self, kind: Kind) -> str | None:
        return {
            Service.DISABLED: f"{kind.service} is not enabled",
            Service.SWITCHED_OFF: f"systemd.{kind.name}= on the kernel command line turns {kind.service} off",
            Service.MASKED: f"{kind.service} is masked",
            Service.ABSENT: f"the host has no {kind.service}",
        }.get(self)


@dataclass(frozen=True)
class ServiceCommand:
    """It has no `invocation` if it runs another program."""

    line: Assignment
    command: Command
    invocation: Invocation | None


def service_state(machine: Machine, kind: Kind) -> Service:
    root = machine.root
    if is_switched_off(root, kind):
        return Service.SWITCHED_OFF
    unit = read_unit(root, kind.service)
    if not unit.path:
        return Service.UNKNOWN if systemd_release(root) is None else Service.ABSENT
    if unit.is_masked:
        return Service.MASKED
    if any(f"{line.key}={line.value}" == NEVER for line in unit.lines("Unit", "ConditionPathExists")):
        return Service.DISABLED
    if any(not link.startswith("/run/systemd/system/") for link in enabling_links(root, kind.service)):
        return Service.ENABLED
    # A line in another unit can pull it in too, and only the manager knows of those.
    question = ("show", "--value", "--property=WantedBy,RequiredBy,UpheldBy", kind.service)
    try:
        return Service.ENABLED if has_manager(root) and systemctl(machine, *question).strip() else Service.DISABLED
    except FleetError:
        return Service.UNKNOWN


def is_switched_off(root: Root, kind: Kind) -> bool:
    is_off = parse_boolean(kernel_options(root).get(f"systemd.{kind.name}", "")) is False
    return is_off and HEEDS_KERNEL_SWITCH.is_in(systemd_release(root))


def service_settings(machine: Machine, kind: Kind, unit: Unit, release: int | None) -> TracedSettings:
    """The command line wins over the environment, and that over sysext.conf or confext.conf."""
    traced = configured_settings(machine, kind) if READS_CONFIG_FILES.is_in(release) else TracedSettings.default(kind)
    environment = read_environment(machine.root, unit)
    merging = _merging_command(kind, unit, environment)
    if merging and merging.invocation:
        environment |= {
            name: Variable(value, merging.line.where) for name, value in merging.invocation.variables.items()
        }
    if mode := environment.get(name := kind.variable("MUTABLE_MODE")):
        traced = _with_mutable_mode(machine, traced, name, mode)
    if paths := environment.get(name := kind.variable("HIERARCHIES")):
        traced = traced.overridden(Overrides(hierarchies=_hierarchies(name, paths)), paths.where)
    options = environment.get(kind.variable("OVERLAYFS_MOUNT_OPTIONS"))
    if options and TAKES_MOUNT_OPTIONS.is_in(release):
        traced = traced.overridden(Overrides(mount_options=options.value), options.where)
    return traced.overridden(merging.invocation.flags, merging.line.where) if merging and merging.invocation else traced


def configured_settings(machine: Machine, kind: Kind) -> TracedSettings:
    """Those of sysext.conf or confext.conf. A policy that cannot be read is an error, since it was meant to guard."""
    traced = TracedSettings.default(kind)
    for line in read_config(machine.root, f"{kind.name}.conf"):
        if (line.section, line.key) == (kind.config_section, "Mutable"):
            traced = _with_mutable_mode(machine, traced, line.key, Variable(line.value, line.where))
        elif (line.section, line.key) == (kind.config_section, "ImagePolicy"):
            policy = Overrides.parse({"image_policy": line.value or DEFAULT_POLICY}, f"{line.where}:")
            traced = traced.overridden(policy, line.where)
    return traced


def directory_triggers(unit: Unit) -> list[str]:
    """If there are any, the service runs only while one of these directories is not empty."""
    return [line.value[1:] for line in unit.lines("Unit", "ConditionDirectoryNotEmpty") if line.value.startswith("|")]


def service_commands(kind: Kind, unit: Unit, key: str, environment: Mapping[str, Variable]) -> Iterator[ServiceCommand]:
    values = {name: variable.value for name, variable in environment.items()}
    for line in unit.lines("Service", key):
        try:
            for command in split_commands(line.value):
                yield ServiceCommand(line, command, parse_invocation(kind, command, values))
        except ValueError as error:
            raise _not_understood(kind, line, str(error)) from error


def _merging_command(kind: Kind, unit: Unit, environment: Mapping[str, Variable]) -> ServiceCommand | None:
    """The one whose merge is there when the service has started."""
    commands = [each for key in START_KEYS for each in service_commands(kind, unit, key, environment)]
    merging = None
    for each in commands:
        verb = each.invocation and each.invocation.verb
        if verb is Verb.REFRESH or (verb is Verb.MERGE and not merging):
            merging = each
        elif verb is Verb.UNMERGE:
            merging = None
    if not merging and (starts := unit.lines("Service", "ExecStart")):
        raise _not_understood(kind, starts[-1], f"it does not run {kind.program} merge or refresh")
    return merging


def _with_mutable_mode(machine: Machine, traced: TracedSettings, name: str, found: Variable) -> TracedSettings:
    if not (mode := parse_mutable_mode(found.value)):
        machine.warn(f"{found.where}: {name}={found.value} is no mutable mode, and is ignored as systemd ignores it")
    return traced.overridden(Overrides(mutable=mode), found.where)


def _hierarchies(name: str, variable: Variable) -> tuple[str, ...]:
    paths = variable.value.split(":")
    for path in paths:
        if not path.startswith("/") or "%" in path or {"", ".", ".."} & set(path.removesuffix("/")[1:].split("/")):
            raise FleetError(
                ErrorCode.INVALID_UNIT,
                f"{variable.where}: {path!r} in {name} cannot be a hierarchy",
                hint="Give plain absolute paths other than /, with a colon between them.",
            )
    return tuple(dict.fromkeys(map(os.path.normpath, paths)))


def _not_understood(kind: Kind, line: Assignment, cause: str) -> FleetError:
    return FleetError(
        ErrorCode.INVALID_UNIT,
        f"{line.where}: cannot tell how {kind.service} merges from {line.key}={line.value}, because {cause}",
        hint=f"Let it run {kind.program} directly, if need be through a drop-in that comes later.",
    )
