"""Finds and loads the transfers and features of one component."""

from __future__ import annotations

import contextlib
import functools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._formats.text import closest
from ..._system.files.config_files import ConfigTree
from ..._system.files.planned import Content, Special
from ..._system.files.root import Root
from ..._system.machine import Machine
from ..._system.os_release import os_release_fields
from ..options import Selection
from .host_specifiers import host_specifiers
from .parser import Reader, Values
from .schema import (
    COMPONENT_SETTINGS,
    TRANSFER_SETTINGS,
    VENDOR_FEATURE_SETTINGS,
    FileKind,
    Setting,
    plain_name,
    strictly,
)
from .transfer import Transfer, build_transfer
from .unread import UnreadFile, find_unread

MAX_DEFINITIONS = 1000
_SEARCH_PATH = ("/etc", "/run", "/usr/local/lib", "/usr/lib")
# systemd's own name for the drop-in that turns a feature or component on or off.
SWITCH_DROP_IN = "50-systemd-sysupdate-enabled.conf"


@dataclass(frozen=True)
class Feature:
    """`decided_by` is the file and line that sets Enabled=, if any does. `suggest_on` are a unit's conditions."""

    name: str
    path: str
    masked: bool = False
    decided_by: str | None = None
    description: str | None = None
    documentation: str | None = None
    app_stream: str | None = None
    enabled: bool = False
    suggest: bool | None = None
    suggest_on: tuple[str, ...] = ()


@dataclass(frozen=True)
class Component:
    """What sysupdate.NAME.component says, in the same way. The OS itself has no such file."""

    decided_by: str | None = None
    description: str | None = None
    documentation: tuple[str, ...] = ()
    enabled: bool = True
    suggest: bool | None = None
    suggest_on: tuple[str, ...] = ()


class Catalog:
    """The definition files of the host itself, of one component, or of a directory given as `definitions`."""

    def __init__(
        self, machine: Machine, tree: ConfigTree, *, component: str | None = None, definitions: str | None = None
    ) -> None:
        self.machine = machine
        self.component = plain_name(component, "component") if component else None
        self._host_tree = self.tree = tree
        self.is_hosts_own = not definitions
        self._listed: dict[str, frozenset[str]] = {}
        self.directories = [
            f"{base}/sysupdate.{component}.d" if component else f"{base}/sysupdate.d" for base in _SEARCH_PATH
        ]
        if definitions:
            if not os.path.isdir(definitions):
                raise FleetError(ErrorCode.INVALID_OPTION, f"definitions {definitions} is not a directory")
            self.tree, self.directories = ConfigTree(Root("/")), [os.path.abspath(definitions)]

    @functools.cached_property
    def os_release(self) -> Mapping[str, str]:
        return os_release_fields(self.machine)

    def edited(self, edits: Mapping[str, Content]) -> Catalog:
        tree = self.tree.edited(edits)
        is_same = self.is_hosts_own and tree.planned.edits == self.tree.planned.edits
        return self if is_same else Catalog(self.machine, tree, component=self.component)

    def masking(self, name: str) -> dict[str, Content]:
        path = self.local_path(name)
        if self.tree.read(path) not in (Special.ABSENT, Special.MASK, b""):
            raise FleetError(
                ErrorCode.INVALID_OPTION,
                f"masking would overwrite the definition in {path}",
                hint="Remove it first, with sysupdate_definition and state: absent.",
            )
        return {path: Special.MASK}

    def local_path(self, name: str) -> str:
        """Where the administrator's own file of this name goes."""
        return f"{self.directories[0]}/{name}"

    def components(self) -> list[str]:
        listed = ((base, name) for base in _SEARCH_PATH for name in self._host_tree.names(base))
        names = {name for base, name in listed if name.startswith("sysupdate.") and self._is_real(base, name)}
        found = (re.fullmatch(r"sysupdate\.(.+)(?<!\.component)\.d", name) for name in names)
        return sorted(match[1] for match in found if match)

    def features(self) -> Mapping[str, Feature]:
        return self._features

    @functools.cached_property
    def _features(self) -> dict[str, Feature]:
        features, files = {}, self.tree.find(self.directories, ".feature")
        self.require_within_limit(FileKind.FEATURE, len(files))
        for file_name, path in files.items():
            name = file_name.removesuffix(".feature")
            if self._is_masked(path):
                features[name] = Feature(name, path, masked=True)
            else:
                features[name] = Feature(name, path, **_switch(self.read(path, VENDOR_FEATURE_SETTINGS), "Feature"))
        return features

    @functools.cached_property
    def own_component(self) -> Component:
        """Its drop-ins count even where there is no main file."""
        if not self.component:
            return Component()
        mains = [f"{base}/sysupdate.{self.component}.component" for base in _SEARCH_PATH]
        main = next((path for path in mains if self.tree.read(path) is not Special.ABSENT), mains[0])
        return Component(**_switch(self.read(main, COMPONENT_SETTINGS, _SEARCH_PATH), "Component"))

    def require_enabled(self) -> None:
        if not self.own_component.enabled:
            raise FleetError(
                ErrorCode.COMPONENT_DISABLED,
                f"the component {self.component} is turned off by {self.own_component.decided_by}",
                hint="Turn it on with the role variable sysupdate_components.",
            )

    def sibling(self, component: str | None) -> Catalog:
        """Another component of the same host. What is wrong with its files is not this run's to report."""
        return Catalog(self.machine.quiet, self._host_tree, component=component)

    def transfer_files(self) -> dict[str, str]:
        """The older *.conf names count only where there is no *.transfer file."""
        for suffix in (".transfer", ".conf"):
            found = self.tree.find(self.directories, suffix)
            if files := {name: path for name, path in found.items() if not self._is_masked(path)}:
                return files
        return {}

    def transfers(self, inline: Sequence[Any] | None = None) -> list[Transfer]:
        switches = self._switches()
        if inline is not None:
            self.require_within_limit(FileKind.TRANSFER, len(inline))
            loaded = [self._read_inline(number, options) for number, options in enumerate(inline, 1)]
        else:
            files = self.transfer_files()
            self.require_within_limit(FileKind.TRANSFER, len(files))
            loaded = [(name, path, self.read(path, TRANSFER_SETTINGS)) for name, path in files.items()]
        if len({name for name, path, values in loaded}) < len(loaded):
            raise FleetError(ErrorCode.INVALID_OPTION, "two entries of transfers have the same name")
        for file in self._unread_files:
            self.machine.warn(str(self._unread_error(file)))
        transfers = [build_transfer(name, path, values, switches, self.machine.warn) for name, path, values in loaded]
        for transfer, (_name, _path, values) in zip(transfers, loaded):
            if name := transfer.undefined_feature:
                option = "requisite_features" if name in transfer.requisite_features else "features"
                hint = f"Did you mean {meant[0]}?" if (meant := closest(name, switches)) else "To remove them, mask it."
                self.machine.warn(
                    f"{values.places['Transfer', option]}: there is no feature {name}, so it counts as off, "
                    f"but its files are kept. {hint}"
                )
        return transfers

    def unread(self, *, only_features: bool = False) -> FleetError | None:
        """The error for a file that was plainly meant as a definition, and is not read."""
        files = (file for file in self._unread_files if not only_features or ".feature" in file.right_path)
        return next(map(self._unread_error, files), None)

    def readable_transfers(self) -> list[Transfer]:
        """One bad file does not hide what the others define."""
        switches, transfers = {}, []
        with contextlib.suppress(FleetError, OSError):
            switches = self._switches()
        for name, path in self.transfer_files().items():
            with contextlib.suppress(FleetError, OSError):
                values = self.read(path, TRANSFER_SETTINGS)
                transfers.append(build_transfer(name, path, values, switches, self.machine.warn))
        return transfers

    def read(self, path: str, settings: Sequence[Setting], directories: Sequence[str] = ()) -> Values:
        folder = f"{os.path.basename(path)}.d"
        drop_in_directories = [
            f"{one}/{folder}" for one in directories or self.directories if folder in self._names(one)
        ]
        paths = [path, *self.tree.find(drop_in_directories, ".conf").values()]
        contents = [(self.tree.root.resolve(path, follow=False), self.tree.read(path)) for path in paths]
        return self.parse([(origin, data if isinstance(data, bytes) else b"") for origin, data in contents], settings)

    def parse(self, files: Sequence[tuple[str, bytes]], settings: Sequence[Setting]) -> Values:
        return Reader(settings, host_specifiers(self.machine.root, self.os_release), self.machine.warn).read(files)

    def require_within_limit(self, kind: FileKind, count: int) -> None:
        if count > MAX_DEFINITIONS:
            owner = f"the component {self.component}" if self.component else "the OS"
            raise FleetError(
                ErrorCode.LIMIT_EXCEEDED, f"{owner} has {count} {kind}s, and the limit is {MAX_DEFINITIONS}"
            )

    def nothing_defined(self) -> FleetError:
        components = ", ".join(name for name in self.components() if name != self.component)
        return FleetError(
            ErrorCode.NO_TRANSFERS,
            f"no transfer is defined in {', '.join(map(self.tree.root.resolve, self.directories))}",
            hint=f"Set component to one of those found: {components}." if components else "Add a *.transfer file.",
        )

    def _read_inline(self, number: int, options: Any) -> tuple[str, str | None, Values]:
        from .writer import render_definition

        if not isinstance(options, Mapping):
            raise FleetError(ErrorCode.INVALID_OPTION, f"entry {number} of transfers is not a mapping")
        name = plain_name(options.get("name", f"inline-{number}"), "transfer").removesuffix(".transfer")
        origin = f"inline transfer {name}"
        settings = {key: value for key, value in options.items() if key != "name"}
        text = render_definition(settings, TRANSFER_SETTINGS, origin, self.machine.warn)
        return f"{name}.transfer", None, self.parse([(origin, text)], strictly(TRANSFER_SETTINGS))

    def _names(self, directory: str) -> frozenset[str]:
        if directory not in self._listed:
            self._listed[directory] = frozenset(self.tree.names(directory))
        return self._listed[directory]

    def _switches(self) -> dict[str, bool]:
        return {name: feature.enabled for name, feature in self.features().items()}

    @functools.cached_property
    def _unread_files(self) -> list[UnreadFile]:
        return list(find_unread(self.tree, self.directories))

    def _unread_error(self, file: UnreadFile) -> FleetError:
        place, name = self.tree.root.resolve(file.path, follow=False), os.path.basename(file.right_path)
        cure = "Mend it" if file.path == file.right_path else f"Call it {name}"
        # The vendor's directory is read-only.
        aside = "add .disabled to its name" if file.path.startswith(self.directories[0]) else None
        aside = aside or f"make an empty {self.local_path(file.right_path.split('.d/', 1)[1])}"
        return FleetError(
            ErrorCode.INVALID_DEFINITION,
            f"{place} is not read, here or by systemd, because {file.cause}",
            hint=f"{cure}. If it is not meant to count, {aside}.",
        )

    def _is_masked(self, path: str) -> bool:
        return self.tree.read(path) in (Special.MASK, b"")

    def _is_real(self, base: str, name: str) -> bool:
        path = self._host_tree.root.resolve(f"{base}/{name}", follow=False)
        return not os.path.lexists(path) or (os.path.isdir(path) and not os.path.islink(path))


def _switch(values: Values, section: str) -> dict[str, Any]:
    settings = values.frozen(section)
    conditions = [settings.pop(option) for option in list(settings) if option.startswith("suggest_on_")]
    return {**settings, "suggest_on": sum(conditions, ()), "decided_by": values.places.get((section, "enabled"))}


def selected_catalog(machine: Machine, selection: Selection) -> Catalog:
    if selection.definitions and selection.component:
        raise FleetError(ErrorCode.INVALID_OPTION, "definitions and component cannot be given together")
    return Catalog(machine, ConfigTree(machine.root), component=selection.component, definitions=selection.definitions)
