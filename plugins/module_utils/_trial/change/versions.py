"""A change to another version of the OS or of a component, with the components that move along."""

from __future__ import annotations

from dataclasses import replace

from ..._errors import FleetError
from ..._formats.versions import compare_versions, same_version
from ..._system.machine import Machine
from ..._system.rollout_record import Move, Trial
from ..._sysupdate.options import Selection
from ..._sysupdate.state.instance import State
from ..._sysupdate.update import UpdateOptions, UpdateResult, UpdateState, update
from ..installation import Installation, read_installation
from ..protocol import Request
from .builds import Builds, StagedAnother
from .interface import Change, Fetched


class VersionChange(Change):
    """Among the names of components, None stands for the trial's own subject."""

    def __init__(self, machine: Machine, selection: Selection, request: Request) -> None:
        self._machine, self._selection, self._request = machine, selection, request
        self._components = {name: version for name, version in request.components.items() if version}
        self._versions: dict[str | None, str] = {None: request.version or "", **dict(self._components.items())}
        self.builds = Builds(request.build)

    def rehearse(self, state: UpdateState) -> list[UpdateResult]:
        """The subject's plan comes first."""
        return [self._update(name, state, version, check_mode=True) for name, version in self._versions.items()]

    def component_directories(self) -> list[str]:
        return [directory for name in self._components for directory in self._read(name).directories]

    def stage(self) -> Fetched:
        results = []
        for name, version in self._versions.items():
            try:
                results.append(self._update(name, UpdateState.STAGED, version))
            except StagedAnother:
                self._update(name, UpdateState.ABSENT, version)
                results.append(self._update(name, UpdateState.STAGED, version))
        return _sum(results)

    def plan(self, trial: Trial) -> None:
        """A move that a killed run has begun knows better where the component came from."""
        moves = dict(trial.components)
        for name, version in self._components.items():
            moves[name] = Move(moves[name].previous if name in moves else self._current(name), version)
        trial.components = {name: move for name, move in moves.items() if not same_version(move.previous, move.version)}

    def apply(self, trial: Trial) -> Fetched:
        return _sum([self._update(None, UpdateState.PRESENT, trial.version), *self._move_components(trial)])

    def has_moved_components(self, trial: Trial) -> bool:
        try:
            return any(same_version(self._current(name), move.version) for name, move in trial.components.items())
        except (FleetError, OSError):
            return True

    def revert(self, trial: Trial) -> None:
        for name, move in trial.components.items():
            self._go_to(name, move.previous)
            if compare_versions(move.version, move.previous or "") > 0:
                self._try(name, UpdateState.ABSENT, move.version)
        self._go_to(None, trial.previous)
        # Where no link points at a version the newest one counts, and the next update would evict the good one.
        if not self._request.reboots:
            self._try(None, UpdateState.ABSENT, trial.version)

    def reinstate(self, trial: Trial) -> None:
        self._move_components(trial)
        self._go_to(None, trial.version)

    def _move_components(self, trial: Trial) -> list[UpdateResult]:
        results = []
        for name, move in trial.components.items():
            results.append(self._update(name, UpdateState.PRESENT, move.version))
            # Where no link points at a version, the newest one counts.
            if move.previous and not same_version(self._current(name), move.version):
                self._update(name, UpdateState.ABSENT, move.previous)
        return results

    def _go_to(self, name: str | None, version: str | None) -> None:
        """Points the links at a version that is installed, and installs the parts of it that are staged."""
        try:
            found = self._read(name)
        except (FleetError, OSError) as error:
            self._machine.warn(f"{name or 'the host'} could not go to {version}: {error}")
            return
        if version and (found.links or any(one.find(version, State.PENDING) for one in found.installed.enabled)):
            self._try(name, UpdateState.PRESENT, version)

    def _try(self, name: str | None, state: UpdateState, version: str) -> None:
        try:
            wanted = UpdateOptions(self._selection_of(name), state, version, lock_timeout=self._request.lock_timeout)
            update(self._machine, wanted, check_mode=False, sets_next_boot=True, offline=True)
        except (FleetError, OSError) as error:
            self._machine.warn(f"{f'{name} ' if name else ''}{version} could not be made {state}: {error}")

    def _update(self, name: str | None, state: UpdateState, version: str, *, check_mode: bool = False) -> UpdateResult:
        wanted = UpdateOptions(self._selection_of(name), state, version, lock_timeout=self._request.lock_timeout)
        review = None if state is UpdateState.ABSENT else self.builds.review
        return update(self._machine, wanted, check_mode=check_mode, sets_next_boot=True, review=review)

    def _current(self, name: str) -> str | None:
        return self._read(name).installed.current_version()

    def _read(self, name: str | None) -> Installation:
        return read_installation(self._machine, self._selection_of(name))

    def _selection_of(self, name: str | None) -> Selection:
        return component_selection(self._selection, name) if name else self._selection


def component_selection(selection: Selection, name: str) -> Selection:
    return replace(selection, component=name, definitions=None, transfers=None)


def _sum(results: list[UpdateResult]) -> Fetched:
    return Fetched(any(one.changed for one in results), sum(one.bytes_downloaded for one in results))
