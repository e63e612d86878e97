"""sysupdate_definition: one transfer or feature file, or a drop-in for one, below /etc."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import ErrorCode, FleetError
from .._system.files.config_files import ConfigTree, Special
from .._system.files.lock import host_lock
from .._system.machine import Machine
from .._values import Word, typed
from .definitions.catalog import Catalog
from .definitions.schema import (
    BOOLEAN,
    FEATURE_SETTINGS,
    FLAGS,
    MODE,
    NUMBER,
    PATTERNS,
    SETTINGS,
    TRANSFER_SETTINGS,
    VENDOR_FEATURE_SETTINGS,
    VERSION,
    VERSIONS,
    FileKind,
    Kind,
    plain_name,
    strictly,
)
from .definitions.transfer import build_transfer
from .definitions.writer import render_definition

_NOT_SETTINGS = ("name", "kind", "state", "component", "drop_in")


class DefinitionState(Word):
    PRESENT = "present"
    ABSENT = "absent"
    MASKED = "masked"


@dataclass(frozen=True)
class Definition:
    """`settings` are checked against the table of keys when they are written."""

    name: str
    kind: FileKind
    state: DefinitionState
    settings: Mapping[str, Any]
    component: str | None = None
    drop_in: str | None = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> Definition:
        kind, state = params.get("kind") or FileKind.TRANSFER, params.get("state") or DefinitionState.PRESENT
        name = plain_name(params.get("name"), "definition")
        if kind not in FileKind.choices() or state not in DefinitionState.choices():
            choices = f"kind is {' or '.join(FileKind)}, and state {' or '.join(DefinitionState)}"
            raise FleetError(ErrorCode.INVALID_OPTION, f"{name}: {choices}")
        settings = {option: value for option, value in params.items() if option not in _NOT_SETTINGS}
        return typed(cls, params, name=name, kind=FileKind(kind), state=DefinitionState(state), settings=settings)


@dataclass(frozen=True)
class DefinitionResult:
    path: str
    changed: bool
    diff: list[dict[str, str]]


def define(machine: Machine, definition: Definition, lock_timeout: float, *, check_mode: bool) -> DefinitionResult:
    with host_lock(machine.root, lock_timeout, check_mode=check_mode):
        path, tree = with_definition(machine, ConfigTree(machine.root), definition)
        path, diff = machine.root.resolve(path, follow=False), tree.apply(check_mode=check_mode)
        return DefinitionResult(path, bool(diff), diff)


def with_definition(machine: Machine, tree: ConfigTree, definition: Definition) -> tuple[str, ConfigTree]:
    """The file's path, and `tree` with the file as it is wanted."""
    kind, settings = definition.kind, definition.settings
    catalog = Catalog(machine, tree, component=definition.component)
    main_name = file_name = f"{definition.name.removesuffix(f'.{kind}')}.{kind}"
    if definition.drop_in:
        file_name = f"{main_name}.d/{plain_name(definition.drop_in, 'drop-in').removesuffix('.conf')}.conf"
    path = catalog.local_path(file_name)
    if definition.state is DefinitionState.MASKED:
        return path, tree.edited(catalog.masking(file_name))
    if definition.state is DefinitionState.ABSENT:
        return path, tree.edited({path: Special.ABSENT})

    is_drop_in = file_name != main_name
    if kind is FileKind.TRANSFER and not is_drop_in:
        _refuse_hiding_old_names(catalog, path)
        settings = _with_partition_type(settings)
    content = render_definition(settings, SETTINGS[kind], path, machine.warn, is_drop_in=is_drop_in)
    catalog.parse([(path, content)], strictly(SETTINGS[kind]))
    catalog = catalog.edited({path: content})
    # Read back with all its drop-ins, the file must be one that an update would accept.
    main_path = catalog.tree.find(catalog.directories, f".{kind}").get(main_name)
    if main_path and isinstance(main := catalog.tree.read(main_path), bytes) and main:
        if kind is FileKind.TRANSFER:
            build_transfer(main_name, main_path, catalog.read(main_path, TRANSFER_SETTINGS), (), machine.warn)
        else:
            catalog.read(main_path, VENDOR_FEATURE_SETTINGS)
    if "%" in str(settings.get("min_version") or ""):
        machine.warn(f"{path}: systemd 257 ignores a MinVersion= that has a specifier")
    return path, catalog.tree


def _refuse_hiding_old_names(catalog: Catalog, path: str) -> None:
    if old := [found for name, found in catalog.transfer_files().items() if name.endswith(".conf")]:
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            f"{path} would hide {', '.join(old)}: *.conf files count only where there is no *.transfer file",
            hint="Put the new transfer in a component.",
        )


def _with_partition_type(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """Left unsaid, the type is linux-generic by the manual, but any type at all in systemd 257."""
    target = settings.get("target")
    if not isinstance(target, Mapping) or target.get("match_partition_type"):
        return settings
    if target.get("type") == "partition" or (not target.get("type") and str(target.get("path")).startswith("/dev/")):
        return {**settings, "target": {**target, "match_partition_type": "linux-generic"}}
    return settings


def _option(kind: Kind) -> dict[str, Any]:
    # Ansible would turn the number 1.10 into the string 1.1, and split a pattern at a comma.
    if kind in (VERSION, VERSIONS, PATTERNS, FLAGS, MODE):
        return {"type": "raw"}
    if kind.repeat:
        return {"type": "list", "elements": "str"}
    if kind.choices:
        return {"type": "str", "choices": list(kind.choices)}
    return {"type": "bool" if kind is BOOLEAN else "int" if kind is NUMBER else "str"}


def _section(name: str) -> dict[str, Any]:
    settings = FEATURE_SETTINGS + TRANSFER_SETTINGS
    return {setting.option: _option(setting.kind) for setting in settings if setting.section == name}


SETTING_OPTIONS: dict[str, Any] = {
    **_section("Feature"),
    **_section("Transfer"),
    "source": {"type": "dict", "options": _section("Source")},
    "target": {"type": "dict", "options": _section("Target")},
}
