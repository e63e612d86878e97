"""How a plan is shown: as the `actions` and `kept` of a result, and as a diff."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

from ..._values import Word
from ..state.installed import Installed
from ..state.instance import Instance, State
from ..state.targets.interface import Target
from .actions import Acquire, Action, Commit, Name, Relink, Remove, RepairTable, Restage, Seal, Stage, target_of


class Verb(Word):
    REMOVE = "remove"
    ACQUIRE = "acquire"
    STAGE = "stage"
    INSTALL = "install"
    SEAL = "seal"
    LINK = "link"
    UNLINK = "unlink"
    REPAIR_TABLE = "repair_table"


@dataclass(frozen=True)
class ActionReport:
    action: Verb
    transfer: str
    version: str | None
    name: str
    bytes: int = 0


@dataclass(frozen=True)
class KeptInstance:
    """One that stays although its transfer is disabled."""

    transfer: str
    version: str
    name: str
    reason: str


def report(action: Action) -> ActionReport:
    target = target_of(action)
    transfer = target.transfer.name
    if isinstance(action, Acquire):
        new = action.new
        return ActionReport(Verb.ACQUIRE, transfer, new.version, new.payload.name, new.download_size)
    if isinstance(action, Stage):
        return ActionReport(Verb.STAGE, transfer, action.new.version, action.new.name)
    if isinstance(action, Name):
        return ActionReport(Verb.INSTALL, transfer, action.new.version, action.name)
    if isinstance(action, Commit):
        return ActionReport(Verb.INSTALL, transfer, action.instance.version, action.name)
    if isinstance(action, Relink):
        verb = Verb.LINK if action.destination else Verb.UNLINK
        return ActionReport(verb, transfer, action.version, target.definition.current_symlink or "")
    if isinstance(action, RepairTable):
        return ActionReport(Verb.REPAIR_TABLE, transfer, None, target.location)
    verb = {Remove: Verb.REMOVE, Restage: Verb.STAGE, Seal: Verb.SEAL}[type(action)]
    return ActionReport(verb, transfer, action.instance.version or None, action.instance.name)


def kept_instances(installed: Installed) -> list[KeptInstance]:
    return [
        KeptInstance(target.transfer.name, instance.version, instance.name, reason)
        for target in installed.targets
        for instance in target.having(State.INSTALLED, State.PENDING)
        if not target.transfer.enabled and (reason := installed.protection(target, instance))
    ]


def diff(installed: Installed, actions: Sequence[Action]) -> list[dict[str, str]]:
    """One entry for each target that changes, listing what it holds."""
    entries = []
    by_transfer: dict[str, list[Action]] = {}
    for action in actions:
        by_transfer.setdefault(target_of(action).transfer.name, []).append(action)
    for target in installed.targets:
        before = {instance.name: _line(instance) for instance in target.instances if instance.state is not State.EMPTY}
        if target.link and target.link.destination:
            before["link"] = _link_line(target, target.link.destination)
        if target.table and target.table.damaged:
            before["table"] = f"(the {target.table.damaged} partition table is damaged)"
        after = dict(before)
        for action in by_transfer.get(target.transfer.name, ()):
            _show(action, after)
        if after != before:
            header = f"{target.transfer.name}: {target.location}"
            texts = ["".join(f"{line}\n" for line in sorted(lines.values())) for lines in (before, after)]
            entries.append({"before_header": header, "after_header": header, "before": texts[0], "after": texts[1]})
    return entries


def _show(action: Action, lines: dict[str, str]) -> None:
    if isinstance(action, Remove):
        lines.pop(action.instance.name, None)
    elif isinstance(action, Name):
        lines[action.new.name] = action.name
    elif isinstance(action, Stage):
        lines[action.new.name] = f"{action.new.name} (pending)"
    elif isinstance(action, Restage):
        lines[action.instance.name] = f"{action.instance.name} (pending, staged anew)"
    elif isinstance(action, Commit):
        lines[action.instance.name] = action.name
    elif isinstance(action, Seal):
        lines[action.instance.name] = action.instance.name
    elif isinstance(action, Relink) and action.destination:
        lines["link"] = _link_line(action.target, action.destination)
    elif isinstance(action, (Relink, RepairTable)):
        lines.pop("link" if isinstance(action, Relink) else "table", None)


def _line(instance: Instance) -> str:
    if instance.state is not State.INSTALLED:
        return f"{instance.name} ({instance.state})"
    return instance.name + (" (writable)" if instance.unsealed else "")


def _link_line(target: Target, destination: str) -> str:
    return f"{target.definition.current_symlink} -> {os.path.basename(destination)}"
