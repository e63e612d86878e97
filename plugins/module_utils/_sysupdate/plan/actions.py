"""The steps that a plan is a list of."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Union

from ..._system.files.lasting import require_changeable, require_seen_at_boot
from ..._system.files.root import Root
from ..._system.files.writable import require_writable
from ..state.instance import Instance, State
from ..state.new_instance import NewInstance
from ..state.targets.interface import Target


@dataclass(frozen=True)
class Remove:
    target: Target
    instance: Instance


@dataclass(frozen=True)
class Acquire:
    """Writes and verifies a part under no final name. `spare` frees room if the file system runs full.

    If it `needs_counter`, a kernel that turns out not to be able to keep its boot counter ends the run.
    """

    new: NewInstance
    slot: Instance | None = None
    spare: tuple[Remove, ...] = ()
    needs_counter: bool = False


@dataclass(frozen=True)
class Name:
    """Gives an acquired part its final name, or the one in `renamed`."""

    new: NewInstance
    slot: Instance | None
    renamed: str | None = None

    @property
    def name(self) -> str:
        return self.renamed or self.new.name


@dataclass(frozen=True)
class Stage:
    """Makes an acquired part pending. A slot is always `hidden` from systemd, and a file if that says so."""

    new: NewInstance
    slot: Instance | None
    hidden: bool


@dataclass(frozen=True)
class Restage:
    """Hides an instance that is pending in systemd's form."""

    target: Target
    instance: Instance


@dataclass(frozen=True)
class Commit:
    """Gives a pending instance its final name, or any instance the one in `renamed`."""

    target: Target
    instance: Instance
    renamed: str | None = None

    @property
    def name(self) -> str:
        return self.renamed or self.instance.name


@dataclass(frozen=True)
class Seal:
    target: Target
    instance: Instance


@dataclass(frozen=True)
class Relink:
    """Points CurrentSymlink= at the real path `destination`, or with None removes it."""

    target: Target
    destination: str | None
    version: str | None = None


@dataclass(frozen=True)
class RepairTable:
    target: Target


Action = Union[Remove, Acquire, Name, Stage, Restage, Commit, Seal, Relink, RepairTable]


def target_of(action: Action) -> Target:
    return action.new.target if isinstance(action, (Acquire, Name, Stage)) else action.target


def arrivals(actions: Sequence[Action]) -> list[tuple[str, Name | Commit]]:
    """The actions that install a part, each with its version."""
    return [
        (action.new.version if isinstance(action, Name) else action.instance.version, action)
        for action in actions
        if isinstance(action, Name) or (isinstance(action, Commit) and action.instance.state is State.PENDING)
    ]


def require_possible(root: Root, actions: Sequence[Action]) -> None:
    paths = set()
    for action in actions:
        target = target_of(action)
        if isinstance(action, Relink) and target.link:
            require_changeable(root, target.link.path)
        else:
            paths.add(target.location)
        if isinstance(action, Acquire):
            require_seen_at_boot(root, target.location, target.extension_kinds)
        if isinstance(action, (Stage, Restage)) and target.stage_record:
            paths.add(os.path.dirname(target.stage_record))
    for path in sorted(paths):
        require_writable(path)
