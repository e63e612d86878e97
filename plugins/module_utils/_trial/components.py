"""The components that move with the OS, and go back with it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from .._errors import FleetError
from .._formats.versions import compare_versions, same_version
from .._system.machine import Machine
from .._system.rollout_record import Move
from .._sysupdate.update import UpdateResult, UpdateState
from .installation import Installation, read_installation, update_to
from .options import StepOptions
from .protocol import Component


class Components:
    def __init__(self, machine: Machine, options: StepOptions) -> None:
        self._machine, self._options = machine, options
        self._versions = {name: version for name, version in options.components.items() if version}

    def survey(self) -> dict[str, Component]:
        found = {name: self._read(name, offline=False) for name in self._options.components}
        return {name: Component(one.installed.current_version(), one.offered or ()) for name, one in found.items()}

    def directories(self) -> list[str]:
        return [directory for name in self._versions for directory in self._read(name).directories]

    def rehearse(self) -> list[UpdateResult]:
        return [self._update(name, UpdateState.PRESENT, to, check_mode=True) for name, to in self._versions.items()]

    def stage(self) -> list[UpdateResult]:
        return [self._update(name, UpdateState.STAGED, version) for name, version in self._versions.items()]

    def plan(self, begun: Mapping[str, Move]) -> dict[str, Move]:
        """A move that a killed run has `begun` knows better where the component came from."""
        moves = dict(begun)
        for name, version in self._versions.items():
            moves[name] = Move(begun[name].previous if name in begun else self._current(name), version)
        return {name: move for name, move in moves.items() if not same_version(move.previous, move.version)}

    def move(self, moves: Mapping[str, Move]) -> list[UpdateResult]:
        updates = []
        for name, move in moves.items():
            updates.append(self._update(name, UpdateState.PRESENT, move.version))
            # Where no link points at a version, the newest one counts.
            if move.previous and not same_version(self._current(name), move.version):
                self._update(name, UpdateState.ABSENT, move.previous)
        return updates

    def move_back(self, moves: Mapping[str, Move]) -> bool:
        """Returns whether any had to. The OS goes back whatever fails here, and its checks judge the result."""
        changed = False
        for name, move in moves.items():
            try:
                if not same_version(self._current(name), move.version):
                    continue
                changed = True
                if move.previous:
                    self._update(name, UpdateState.PRESENT, move.previous)
                if compare_versions(move.version, move.previous or "") > 0:
                    self._update(name, UpdateState.ABSENT, move.version)
            except (FleetError, OSError) as error:
                self._machine.warn(f"the component {name} could not go back from {move.version}: {error}")
        return changed

    def _current(self, name: str) -> str | None:
        return self._read(name).installed.current_version()

    def _read(self, name: str, *, offline: bool = True) -> Installation:
        return read_installation(self._machine, self._options_of(name).selection, offline=offline)

    def _update(self, name: str, state: UpdateState, version: str, *, check_mode: bool = False) -> UpdateResult:
        return update_to(self._machine, self._options_of(name), state, version, check_mode=check_mode)

    def _options_of(self, name: str) -> StepOptions:
        selection = replace(self._options.selection, component=name, definitions=None, transfers=None)
        return replace(self._options, selection=selection)
