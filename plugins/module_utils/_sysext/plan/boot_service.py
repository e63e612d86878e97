"""Plans the unit files that make the boot service repeat a merge."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from ..._errors import ErrorCode, FleetError
from ..._formats.exec_line import Command
from ..._system.files.planned import Link, Special, with_edits
from ..._system.files.root import Root
from ..._system.machine import Machine
from ..._system.mounts.merges import WRITE_DIRECTORIES
from ..._system.units import ADMIN_UNITS, Unit, enabling_links, read_environment, read_unit
from ..definitions.command_line import Verb, with_flags
from ..definitions.image_specs import ImageSpec, ImageState
from ..definitions.kinds import Kind
from ..definitions.settings import MutableMode, Overrides, Settings
from ..state.boot_service import (
    NEVER,
    START_KEYS,
    configured_settings,
    directory_triggers,
    service_commands,
    service_settings,
)
from ..state.own_drop_ins import OWN_SECTION, mask_drop_in, own_drop_ins, own_section, without_own_drop_ins
from ..state.settings import Choice
from .changes import Action, Change

_HEADER = "# Written by imagefleet.linux.sysext_configure. Changes here are overwritten."
_REFRESH_SOCKET = "systemd-sysupdate-notify-sysext.socket"


def plan_boot(machine: Machine, kind: Kind, choice: Choice, *, on: bool) -> tuple[list[Change], str | None]:
    """In the view in which the boot service starts. Returns its drop-ins, and the unit file that is to be enabled."""
    path, old_path = own_drop_ins(kind)
    vendor = read_unit(without_own_drop_ins(machine.root, kind), kind.service)
    if not vendor.path or vendor.is_masked:
        if on:
            problem = f"{vendor.path} is masked" if vendor.path else f"the host has no {kind.service}"
            machine.warn(f"{problem}, so the {kind.name} merge lasts only until the next boot")
        return [], None
    text = _winning_drop_in(machine.quiet, kind, vendor, choice, on=on)
    _warn_of_plain_refresh(machine, kind, choice.settings)
    return [_drop_in(kind, path, text), _drop_in(kind, old_path, None)], vendor.path if on else None


def plan_enabling(root: Root, kind: Kind, unit_file: str) -> list[Change]:
    link = f"sysinit.target.wants/{kind.service}"
    is_enabled = any(
        each.endswith(link) and not each.startswith("/run/") for each in enabling_links(root, kind.service)
    )
    return [] if is_enabled else [Change(Action.ENABLE, kind, f"{ADMIN_UNITS}/{link}", Link(unit_file))]


def plan_lasting_mask(spec: ImageSpec) -> list[Change]:
    """A mask in /run is gone after a reboot, so the service makes it again."""
    kind = spec.kind
    if not kind.search_paths[0].startswith("/run/"):
        return []
    mask = f"{kind.search_paths[0].removeprefix('/run/')}/{spec.name}"
    lines = [f"RuntimeDirectory={mask}", "RuntimeDirectoryPreserve=yes"] if spec.state is ImageState.MASKED else []
    return [_drop_in(kind, mask_drop_in(kind, spec.name), _text({"Service": lines}))]


def _drop_in(kind: Kind, path: str, text: str | None) -> Change:
    return (
        Change(Action.WRITE, kind, path, text.encode()) if text else Change(Action.REMOVE, kind, path, Special.ABSENT)
    )


def _winning_drop_in(machine: Machine, kind: Kind, vendor: Unit, choice: Choice, *, on: bool) -> str | None:
    """Each attempt is read back with the rest of the unit, so one that would lose is never written."""
    path, without = own_drop_ins(kind)[0], without_own_drop_ins(machine.root, kind)
    plain = service_settings(machine, kind, vendor, choice.release)
    usual, default = (each.as_overrides().given for each in (plain.settings, Settings.default(kind)))
    # A setting that would hold anyway is left out, as old releases of systemd know few flags.
    asked = Overrides(**{name: it for name, it in choice.asked.given.items() if not it == default[name] == usual[name]})
    # A policy from sysext.conf has to be passed on to a systemd that does not read that file.
    own = replace(
        asked,
        image_policy=asked.image_policy or (None if plain.settings.image_policy else choice.settings.image_policy),
    )
    variables = [f"Environment={kind.variable('MUTABLE_MODE')}={own.mutable}"] if own.mutable else []
    # Unlike the flag, the variable does not keep a systemd without mutable modes from merging. So it is tried first.
    for flags in (replace(own, mutable=None), own):
        text = _text(
            {
                "Unit": _conditions(vendor, choice.settings, on=on),
                "Service": [*variables, *_commands(machine.root, kind, vendor, flags)],
                OWN_SECTION: own_section(asked),
            }
        )
        unit = read_unit(with_edits(without, {path: (text or "").encode()}), kind.service)
        result = service_settings(machine, kind, unit, choice.release)
        found, wanted = (vars(each.spelt_out(kind)) for each in (result.settings, choice.settings))
        if not (lost := next((name for name in own.given if found[name] != wanted[name]), "")):
            return text
    # A later command line that merely lacks our flag is the origin of no setting.
    origin = vendor.lines("Service", "ExecStart")[-1].where if result.is_default(lost) else result.origins[lost]
    raise FleetError(
        ErrorCode.INVALID_UNIT,
        f"{origin} would make {lost} {found[lost]} at boot, and {os.path.basename(path)} cannot override that",
        hint="Take the setting out of that file, or give the file a name that sorts earlier.",
    )


def _warn_of_plain_refresh(machine: Machine, kind: Kind, settings: Settings) -> None:
    if enabling_links(machine.root, _REFRESH_SOCKET):
        plain = vars(configured_settings(machine.quiet, kind).settings)
        if names := [name for name, value in vars(settings).items() if value != plain[name]]:
            machine.warn(
                f"after each update, {_REFRESH_SOCKET} has systemd merge {kind.name}s anew without the boot service's "
                f"{' and '.join(names)}; disable that socket, or set what you can in /etc/systemd/{kind.name}.conf"
            )


def _conditions(vendor: Unit, settings: Settings, *, on: bool) -> list[str]:
    if not on:
        # The OS image may enable the service itself, so it is held back by a condition that never holds.
        return [NEVER]
    # The service must run for what was written to a mutable hierarchy, even once no extension is left.
    is_missing = (triggers := directory_triggers(vendor)) and WRITE_DIRECTORIES not in triggers
    is_needed = settings.mutable not in (MutableMode.NO, MutableMode.EPHEMERAL)
    return [f"ConditionDirectoryNotEmpty=|{WRITE_DIRECTORIES}"] if is_missing and is_needed else []


def _commands(root: Root, kind: Kind, vendor: Unit, flags: Overrides) -> Iterator[str]:
    """The vendor's own, with `flags` in each that merges."""
    environment = read_environment(root, vendor)
    values = {name: variable.value for name, variable in environment.items()}
    for key in (*START_KEYS, "ExecReload") if flags.given else ():
        found = list(service_commands(kind, vendor, key, environment))
        merging = [each for each in found if each.invocation and each.invocation.verb in (Verb.MERGE, Verb.REFRESH)]
        commands = [with_flags(kind, it.command, flags, values) if it in merging else it.command for it in found]
        if not found and key in ("ExecStart", "ExecReload"):
            commands = [with_flags(kind, Command((kind.program, Verb.REFRESH)), flags, values)]
        elif not merging:
            continue
        yield f"{key}="
        yield from (f"{key}={' '.join(command.words)}" for command in commands)


def _text(sections: Mapping[str, Sequence[str]]) -> str | None:
    lines = [line for name, settings in sections.items() if settings for line in (f"[{name}]", *settings)]
    return "\n".join([_HEADER, *lines, ""]) if lines else None
