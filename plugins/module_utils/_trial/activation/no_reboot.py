"""A version goes into service at once: extensions are merged anew, and units restarted."""

from __future__ import annotations

import contextlib

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import compare_versions
from ..._system.rollout_record import Record, Trial, read_record
from ..._system.services import has_manager, systemctl
from ..._sysupdate.update import UpdateState
from .. import extensions
from .interface import Activation


class NoReboot(Activation):
    @property
    def running(self) -> str | None:
        return self.installation.installed.current_version()

    def read_record(self) -> Record:
        return read_record(self._machine.root, self._options.selection.component, esp=None)

    def require_possible(self, version: str) -> None:
        if self._options.restart_units and not has_manager(self._machine.root):
            cause = f"{self._machine.root.path} is not a running system with systemd"
            raise FleetError(ErrorCode.INVALID_OPTION, f"rollout_restart_units is set, but {cause}")
        is_older = compare_versions(version, self.running or "") < 0
        if is_older and not (self.installation.has_links or self._options.going_back):
            cause = f"with no CurrentSymlink=, {version} cannot be current beside {self.running}"
            raise FleetError(ErrorCode.INVALID_OPTION, cause, hint="Use the rollback playbook.")

    def start(self, trial: Trial, record: Record) -> list[str]:
        return self._refresh(trial.version)

    def go_back(self, trial: Trial) -> list[str]:
        if trial.previous:
            self._try_update(UpdateState.PRESENT, trial.previous)
        # Where no link points at a version the newest one counts, and the next update would evict the good one.
        self._try_update(UpdateState.ABSENT, trial.version)
        return self._refresh(trial.previous)

    def _refresh(self, version: str | None) -> list[str]:
        self.read()
        try:
            skipped = extensions.refresh(
                self._machine, self._options.refresh, self._options.lock_timeout, self.installation
            )
            if units := self._options.restart_units:
                if not has_manager(self._machine.root):
                    return [f"{self._machine.root.path} has no service manager to restart units"]
                # A unit that failed too often on the bad version would refuse to start on the good one.
                with contextlib.suppress(FleetError):
                    systemctl(self._machine, "reset-failed", "--", *units)
                systemctl(self._machine, "restart", "--", *units)
        except FleetError as error:
            return [str(error)]
        return [f"with {version}, the extension {text}" for text in skipped]
