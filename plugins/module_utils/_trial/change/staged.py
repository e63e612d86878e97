"""A change to a version that the host has staged, or has had before. It is sent no code that downloads."""

from __future__ import annotations

from ..._errors import FleetError
from ..._formats.versions import compare_versions, same_version
from ..._payload.repositories import Repositories
from ..._system.files.lock import host_lock
from ..._system.rollout_record import Move, Trial
from ..._sysupdate.apply.outcome import carry_out
from ..._sysupdate.plan.wanted import UpdateState
from ..._sysupdate.state.instance import State
from .builds import StagedAnother
from .interface import Change, Fetched
from .plans import VersionPlans


class StagedChange(VersionPlans, Change):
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

    def _move_components(self, trial: Trial) -> list[Fetched]:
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
            self._update(name, state, version, offline=True)
        except (FleetError, OSError) as error:
            self._machine.warn(f"{f'{name} ' if name else ''}{version} could not be made {state}: {error}")

    def _update(self, name: str | None, state: UpdateState, version: str, *, offline: bool = False) -> Fetched:
        timeout = self._request.lock_timeout
        with host_lock(self._machine.root, timeout), self._downloader() as downloader:
            snapshot = self._snapshot(name, state, version, downloader)
            plan = self._plan(snapshot, state, version, offline=offline)
            outcome = carry_out(plan, snapshot, downloader, timeout, check_mode=False)
            return Fetched(outcome.changed, downloader.bytes_downloaded)

    def _downloader(self) -> Repositories:
        return Repositories(self._machine, self._selection.sources.download)

    def _current(self, name: str) -> str | None:
        return self._read(name).installed.current_version()


def _sum(results: list[Fetched]) -> Fetched:
    return Fetched(any(one.changed for one in results), sum(one.bytes_downloaded for one in results))
