"""The plans that take the OS or a component, and the components that move along, to a version. It changes nothing."""

from __future__ import annotations

from dataclasses import replace

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import is_valid_version
from ..._payload.repositories import Repositories
from ..._system.files.lock import host_lock
from ..._system.machine import Machine
from ..._sysupdate.definitions.catalog import selected_catalog
from ..._sysupdate.options import Rules, Selection
from ..._sysupdate.plan.actions import require_possible
from ..._sysupdate.plan.safeguards import plan_warnings
from ..._sysupdate.plan.wanted import Plan, UpdateState, plan_state
from ..._sysupdate.state.snapshot import Snapshot
from ..installation import Installation, read_installation
from ..protocol import Request
from .builds import Builds


class VersionPlans:
    """Among the names of components, None stands for the trial's own subject."""

    def __init__(self, machine: Machine, selection: Selection, request: Request) -> None:
        self._machine, self._selection, self._request = machine, selection, request
        self._components = {name: version for name, version in request.components.items() if version}
        self._versions: dict[str | None, str] = {None: request.version or "", **dict(self._components.items())}
        self.builds = Builds(request.build)

    def rehearse(self, state: UpdateState) -> list[Plan]:
        """The subject's plan comes first."""
        machine, plans = self._machine, []
        for name, version in self._versions.items():
            with (
                host_lock(machine.root, self._request.lock_timeout, check_mode=True),
                Repositories(machine, self._selection.sources.download) as repositories,
            ):
                snapshot = self._snapshot(name, state, version, repositories)
                # The way forward must not lead to a revoked version, be it installed.
                snapshot.recalls.require_not_revoked(version, snapshot.installed)
                plans.append(plan := self._plan(snapshot, state, version))
            for warning in plan_warnings(plan.installed, plan.actions, plan.completes):
                machine.warn(warning)
        return plans

    def component_directories(self) -> list[str]:
        return [directory for name in self._components for directory in self._read(name).directories]

    def _snapshot(self, name: str | None, state: UpdateState, version: str, repositories: Repositories) -> Snapshot:
        if not is_valid_version(version):
            raise FleetError(ErrorCode.INVALID_OPTION, f"{version!r} is not a valid version")
        selection, rules = self._selection_of(name), Rules(in_rollout=True, takes_back=state is UpdateState.ABSENT)
        return Snapshot(selected_catalog(self._machine, selection), repositories, selection, rules=rules)

    def _plan(self, snapshot: Snapshot, state: UpdateState, version: str, *, offline: bool = False) -> Plan:
        plan = plan_state(snapshot, state, version, offline=offline)
        if not offline and state is not UpdateState.ABSENT:
            self.builds.review(snapshot, plan)
        require_possible(self._machine.root, plan.actions)
        return plan

    def _read(self, name: str | None) -> Installation:
        return read_installation(self._machine, self._selection_of(name))

    def _selection_of(self, name: str | None) -> Selection:
        return component_selection(self._selection, name) if name else self._selection


def component_selection(selection: Selection, name: str) -> Selection:
    return replace(selection, component=name, definitions=None, transfers=None)
