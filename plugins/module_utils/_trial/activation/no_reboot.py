"""A version goes into service at once: extensions are merged anew, and units restarted."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import compare_versions
from ..._system.rollout_record import GuardKind, Record, Trial, TrialState
from ..._system.services import has_manager, systemctl
from ..protocol import Risk
from .installed import HostActivation


class NoReboot(HostActivation):
    @property
    def running(self) -> str | None:
        return self.installation.installed.current_version()

    @property
    def next_version(self) -> None:
        return None

    def require_possible(self, version: str) -> None:
        if self._request.restart_units and not has_manager(self._machine.root):
            cause = f"{self._machine.root.path} is not a running system with systemd"
            raise FleetError(ErrorCode.INVALID_OPTION, f"rollout_restart_units is set, but {cause}")
        is_older = compare_versions(version, self.running or "") < 0
        if is_older and not (self.installation.links or self._request.going_back):
            cause = f"with no CurrentSymlink=, {version} cannot be current beside {self.running}"
            raise FleetError(ErrorCode.INVALID_OPTION, cause, hint="Use the rollback playbook.")

    def lost_trial(self, boot_id: str | None) -> Trial | None:
        """Nothing tells whether the current version was ever checked, so it is, if there is one to go back to."""
        running, whole = self.running, self.installation.installed.whole_versions()
        older = [one for one in whole if compare_versions(one, running or "") < 0]
        return Trial(running, older[-1], TrialState.ARMING, boot_id) if running and older else None

    def start(self, trial: Trial, record: Record, save: Callable[[], None]) -> list[str]:
        return self._refresh(trial.version)

    def go_back(self, trial: Trial) -> list[str]:
        return self._refresh(trial.previous)

    def stay(self, trial: Trial) -> None:
        self._refresh(trial.version)

    def _refresh(self, version: str | None) -> list[str]:
        self.read()
        try:
            skipped = self._extensions.refresh(self._request.refresh, self._request.lock_timeout, self.installation)
            if units := self._request.restart_units:
                if not has_manager(self._machine.root):
                    return [f"{self._machine.root.path} has no service manager to restart units"]
                # A unit that failed too often on the bad version would refuse to start on the good one.
                with contextlib.suppress(FleetError):
                    systemctl(self._machine, "reset-failed", "--", *units)
                systemctl(self._machine, "restart", "--", *units)
        except FleetError as error:
            return [str(error)]
        return [f"with {version}, the extension {text}" for text in skipped]

    # There is no boot loader to ask or to steer, and no guard.

    def bad_versions(self) -> list[str]:
        return []

    def wrong_boot(self, trial: Trial) -> str:
        return ""

    def did_not_boot(self, trial: Trial, record: Record) -> bool:
        return False

    def risks(self, version: str, renewed: Sequence[str]) -> tuple[GuardKind | None, Mapping[Risk, str]]:
        return None, {}

    def require_safe(self) -> None: ...

    def require_startable(self, version: str) -> None: ...

    def require_entry(self, version: str) -> None: ...

    def require_way_back(self, trial: Trial) -> None: ...

    def warn_of_surprises(self) -> None: ...

    def note_before(self, trial: Trial) -> None: ...

    def hold_previous(self, trial: Trial) -> None: ...

    def before_checks(self, trial: Trial) -> None: ...

    def confirm(self, trial: Trial) -> None: ...

    def settle_previous(self, trial: Trial) -> None: ...
