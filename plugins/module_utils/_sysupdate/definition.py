"""sysupdate_definition: one transfer or feature file, or a drop-in for one, below /etc."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import ErrorCode, FleetError
from .._system.files.config_files import ConfigTree
from .._system.files.planned import Special
from .._system.machine import Machine
from .._values import Word, typed
from .definitions.catalog import Catalog
from .definitions.schema import (
    BOOLEAN,
    FEATURE_SETTINGS,
    FEATURES,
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

    @property
    def main_name(self) -> str:
        return f"{self.name.removesuffix(f'.{self.kind}')}.{self.kind}"

    @property
    def file_name(self) -> str:
        drop_in = self.drop_in and plain_name(self.drop_in, "drop-in").removesuffix(".conf")
        return f"{self.main_name}.d/{drop_in}.conf" if drop_in else self.main_name

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> Definition:
        kind, state = params.get("kind") or FileKind.TRANSFER, params.get("state") or DefinitionState.PRESENT
        name = plain_name(params.get("name"), "definition")
        if kind not in FileKind.choices() or state not in DefinitionState.choices():
            choices = f"kind is {' or '.join(FileKind)}, and state {' or '.join(DefinitionState)}"
            raise FleetError(ErrorCode.INVALID_OPTION, f"{name}: {choices}")
        settings = {option: value for option, value in params.items() if option not in _NOT_SETTINGS}
        return typed(cls, params, name=name, kind=FileKind(kind), state=DefinitionState(state), settings=settings)


def path_of(machine: Machine, definition: Definition) -> str:
    catalog = Catalog(machine, ConfigTree(machine.root), component=definition.component)
    return machine.root.resolve(catalog.local_path(definition.file_name), follow=False)


def with_definitions(machine: Machine, tree: ConfigTree, definitions: Sequence[Definition]) -> ConfigTree:
    """`tree` with the files as they are wanted. What takes a look at all files is done once for each component."""
    written: dict[tuple[str | None, FileKind], list[Definition]] = {}
    has_transfer: set[str | None] = set()
    for definition in definitions:
        catalog = Catalog(machine, tree, component=definition.component)
        path = catalog.local_path(definition.file_name)
        if definition.state is DefinitionState.MASKED:
            tree = tree.edited(catalog.masking(definition.file_name))
        elif definition.state is DefinitionState.ABSENT:
            tree = tree.edited({path: Special.ABSENT})
        else:
            if (
                definition.kind is FileKind.TRANSFER
                and not definition.drop_in
                and catalog.component not in has_transfer
            ):
                _refuse_hiding_old_names(catalog, path)
                has_transfer.add(catalog.component)
            tree = tree.edited({path: _content(catalog, definition, path)})
            written.setdefault((catalog.component, definition.kind), []).append(definition)
    for (component, kind), group in written.items():
        _read_back(Catalog(machine, tree, component=component), kind, [one.main_name for one in group])
    return tree


def _content(catalog: Catalog, definition: Definition, path: str) -> bytes:
    kind, settings, warn = definition.kind, definition.settings, catalog.machine.warn
    if kind is FileKind.TRANSFER and not definition.drop_in:
        settings = _with_partition_type(settings)
    content = render_definition(settings, SETTINGS[kind], path, warn, is_drop_in=bool(definition.drop_in))
    catalog.parse([(path, content)], strictly(SETTINGS[kind]))
    if "%" in str(settings.get("min_version") or ""):
        warn(f"{path}: systemd 257 ignores a MinVersion= that has a specifier")
    return content


def _read_back(catalog: Catalog, kind: FileKind, names: Sequence[str]) -> None:
    """With all its drop-ins, each file must be one that an update would accept."""
    found = catalog.tree.find(catalog.directories, f".{kind}")
    catalog.require_within_limit(kind, len(found))
    for name in dict.fromkeys(names):
        path = found.get(name)
        if not (path and isinstance(main := catalog.tree.read(path), bytes) and main):
            continue
        if kind is FileKind.TRANSFER:
            build_transfer(name, path, catalog.read(path, TRANSFER_SETTINGS), {}, catalog.machine.warn)
        else:
            catalog.read(path, VENDOR_FEATURE_SETTINGS)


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
        return {"type": "list", "elements": "raw" if kind is FEATURES else "str"}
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
