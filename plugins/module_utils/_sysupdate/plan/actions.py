"""The steps that a plan is a list of, and how they are shown."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Union

from ..state.installed import Inventory
from ..state.missing import Part
from ..state.target import Holding, Instance


@dataclass(frozen=True)
class Remove:
    holding: Holding
    instance: Instance


@dataclass(frozen=True)
class Acquire:
    """Writes and verifies a part under no final name. `spare` frees room if the file system runs full."""

    part: Part
    slot: Instance | None = None
    spare: tuple[Remove, ...] = ()


@dataclass(frozen=True)
class Name:
    """Gives an acquired part its final name, or the one in `renamed`."""

    part: Part
    slot: Instance | None
    renamed: str | None = None

    @property
    def name(self) -> str:
        return self.renamed or self.part.name


@dataclass(frozen=True)
class Stage:
    """Makes an acquired part pending. A slot is always `hidden` from systemd, and a file if that says so."""

    part: Part
    slot: Instance | None
    hidden: bool


@dataclass(frozen=True)
class Restage:
    """Hides an instance that is pending in systemd's form."""

    holding: Holding
    instance: Instance


@dataclass(frozen=True)
class Commit:
    """Gives a pending instance its final name, or any instance the one in `renamed`."""

    holding: Holding
    instance: Instance
    renamed: str | None = None

    @property
    def name(self) -> str:
        return self.renamed or self.instance.name


@dataclass(frozen=True)
class Seal:
    holding: Holding
    instance: Instance


@dataclass(frozen=True)
class Relink:
    """Points CurrentSymlink= at the real path `destination`, or with None removes it."""

    holding: Holding
    destination: str | None
    version: str | None = None


@dataclass(frozen=True)
class RepairTable:
    holding: Holding


Action = Union[Remove, Acquire, Name, Stage, Restage, Commit, Seal, Relink, RepairTable]


def holding_of(action: Action) -> Holding:
    return action.part.holding if isinstance(action, (Acquire, Name, Stage)) else action.holding


def report(action: Action) -> dict[str, Any]:
    holding = holding_of(action)
    version: str | None = None
    size = 0
    if isinstance(action, Acquire):
        verb, version, name, size = "acquire", action.part.version, action.part.payload.name, action.part.download_size
    elif isinstance(action, (Name, Stage)):
        verb, version, name = "stage" if isinstance(action, Stage) else "install", action.part.version, action.part.name
    elif isinstance(action, Relink):
        verb, version = "link" if action.destination else "unlink", action.version
        name = holding.transfer.target.current_symlink or ""
    elif isinstance(action, RepairTable):
        verb, name = "repair_table", holding.location
    else:
        verb = {Remove: "remove", Restage: "stage", Commit: "install", Seal: "seal"}[type(action)]
        version, name = action.instance.version or None, action.instance.name
    if isinstance(action, (Name, Commit)):
        name = action.name
    return {"action": verb, "transfer": holding.transfer.name, "version": version, "name": name, "bytes": size}


def diff(inventory: Inventory, actions: Sequence[Action]) -> list[dict[str, str]]:
    """One entry for each target that changes, listing what it holds."""
    entries = []
    for holding in inventory.holdings:
        before = {instance.name: _line(instance) for instance in holding.instances if instance.state != "empty"}
        if holding.link and holding.link.destination:
            before["link"] = _link_line(holding, holding.link.destination)
        if holding.table and holding.table.damaged:
            before["table"] = f"(the {holding.table.damaged} partition table is damaged)"
        after = dict(before)
        for action in actions:
            if holding_of(action) is holding:
                _show(action, after)
        if after != before:
            header = f"{holding.transfer.name}: {holding.location}"
            texts = ["".join(f"{line}\n" for line in sorted(lines.values())) for lines in (before, after)]
            entries.append({"before_header": header, "after_header": header, "before": texts[0], "after": texts[1]})
    return entries


def _show(action: Action, lines: dict[str, str]) -> None:
    if isinstance(action, Remove):
        lines.pop(action.instance.name, None)
    elif isinstance(action, Name):
        lines[action.part.name] = action.name
    elif isinstance(action, Stage):
        lines[action.part.name] = f"{action.part.name} (pending)"
    elif isinstance(action, Restage):
        lines[action.instance.name] = f"{action.instance.name} (pending, staged anew)"
    elif isinstance(action, Commit):
        lines[action.instance.name] = action.name
    elif isinstance(action, Seal):
        lines[action.instance.name] = action.instance.name
    elif isinstance(action, Relink) and action.destination:
        lines["link"] = _link_line(action.holding, action.destination)
    elif isinstance(action, (Relink, RepairTable)):
        lines.pop("link" if isinstance(action, Relink) else "table", None)


def _line(instance: Instance) -> str:
    if instance.state != "installed":
        return f"{instance.name} ({instance.state})"
    return instance.name + (" (writable)" if instance.unsealed else "")


def _link_line(holding: Holding, destination: str) -> str:
    return f"{holding.transfer.target.current_symlink} -> {os.path.basename(destination)}"
