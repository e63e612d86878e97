"""What all boot loaders have in common: the guard, and what a boot may lose."""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.boot.entries import BootEntry
from ..._formats.versions import same_version
from ..._system.boot.pcrlock import sealed_disk_risk
from ..._system.os_release import os_release_fields
from ..._system.rollout_record import GuardKind, Record, Trial, TrialState
from ..._system.services import has_manager
from ..protocol import Action, Risk
from . import guard, sealing
from .installed import HostActivation
from .stub import systemd_of


class Reboot(HostActivation):
    @property
    def running(self) -> str | None:
        return self.installation.installed.booted

    def require_possible(self, version: str) -> None:
        """A boot can start any version."""

    def risks(self, version: str, renewed: Sequence[str]) -> tuple[GuardKind | None, Mapping[Risk, str]]:
        root, (kind, unguarded), risks = self._machine.root, self._choose_guard(), {}
        if cause := self._against_fallback():
            risks[Risk.NO_FALLBACK] = f"it has no way to fall back: {cause}"
        if unguarded:
            risks[Risk.NO_GUARD] = f"it cannot come back by itself if {version} has no network: {unguarded}"
        if lost := self._lost_extensions(version, renewed, systemd_of(self.installation, version)):
            risks[Risk.LOST_EXTENSIONS] = lost
        if self.installation.entry_targets and (sealed := sealed_disk_risk(root)):
            risks[Risk.SEALED_DISK] = sealed
        elif kind is GuardKind.CREDENTIALS and (sealed := sealing.against_credentials(root)):
            risks[Risk.SEALED_DISK] = f"with rollout_guard: credentials it may not unlock its disk, as {sealed}"
        return kind, risks

    def require_startable(self, version: str) -> None:
        """Which systemd a version brings is known only once its kernel is staged."""
        request, release = self._request, systemd_of(self.installation, version)
        is_staging = request.action is Action.STAGE and not request.staging
        if is_staging and release and Risk.LOST_EXTENSIONS not in request.tolerate:
            # What the survey did not object to is not held against the version now.
            lost = self._lost_extensions(version, (), release)
            if lost and lost != self._lost_extensions(version, (), None):
                hint = f"To go ahead all the same, add {Risk.LOST_EXTENSIONS} to rollout_tolerate."
                raise FleetError(ErrorCode.ROLLOUT_RISK, lost, hint=hint)

    def require_way_back(self, trial: Trial) -> None:
        left = self.parts_of(trial.previous)
        if not self.runs(trial.previous) and (lost := [name for name in trial.parts if name not in left]):
            cause = f"{trial.previous} is no longer whole: nothing of it is left in {', '.join(lost)}"
            raise FleetError(ErrorCode.NO_FALLBACK, cause, hint="A rollout with rollout_version can fetch it again.")

    def start(self, trial: Trial, record: Record, save: Callable[[], None]) -> list[str]:
        machine = self._machine
        self.read()
        self._extensions.note_before_boot(trial)
        guard.remove_guard(machine, trial.guard_files)
        guard.remove_logs(machine.root, record)
        trial.guard = self._choose_guard()[0]
        if trial.guard:
            trial.guard_files = guard.guard_files(machine, trial.guard, self._new_entry(trial))
            save()
            deadline, log = self._request.guard_deadline, guard.place_for_log(machine.root, record)
            guard.install_guard(machine, trial.guard_files, self._previous_entry(trial), deadline, log)
        self._boot_once(trial)
        return []

    def before_checks(self, trial: Trial) -> None:
        machine, request, claimed = self._machine, self._request, self.installation.installed.claimed
        if not same_version(claimed, self.running):
            machine.warn(f"it runs {self.running}, but its os-release says {claimed}")
        if trial.state in (TrialState.ARMING, TrialState.OPEN) and trial.guard and has_manager(machine.root):
            if not (timers := guard.ticking_timers(machine)):
                machine.warn(f"its guard did not start on {self.running}")
            elif request.guard_extension:
                guard.extend_guard(machine, timers, request.guard_extension + request.guard_deadline)

    def confirm(self, trial: Trial) -> None:
        # A guard that stayed would reboot a version that is the default again and again, so it goes first.
        guard.stop_guard(self._machine)
        guard.remove_guard(self._machine, trial.guard_files)
        self._boot_always(trial)

    def go_back(self, trial: Trial) -> list[str]:
        try:
            if trial.previous:
                self._boot_previous(trial, trial.previous)
        except (FleetError, OSError):
            # Marking a version bad writes to the ESP. Holding on to the previous one need not.
            with contextlib.suppress(FleetError, OSError):
                self.hold_previous(trial)
            raise
        guard.remove_guard(self._machine, trial.guard_files)
        return []

    def settle_previous(self, trial: Trial) -> None:
        # systemd may have marked the bad version good after all, on its way down.
        self.go_back(trial)

    def stay(self, trial: Trial) -> None:
        self._boot_always(trial)

    def _choose_guard(self) -> tuple[GuardKind | None, str]:
        return guard.choose_guard(self._machine, self._request.guard, self._booted_entry(), self.installation)

    def _lost_extensions(self, version: str, renewed: Sequence[str], systemd: int | None) -> str:
        """The fields of os-release that name the running version are taken to follow it."""
        release = os_release_fields(self._machine)
        changes = {key: version for key in ("VERSION_ID", "IMAGE_VERSION") if self.runs(release.get(key))}
        directories = (*self.installation.directories, *renewed)
        lost = self._extensions.lost_at_boot({**changes, **self._request.next_release}, directories, systemd)
        return f"on {version} these extensions would stop merging: {'; '.join(lost)}" if lost else ""

    @abstractmethod
    def _against_fallback(self) -> str:
        """Why the running version cannot be counted on to follow a failed one, if it cannot."""

    @abstractmethod
    def _boot_once(self, trial: Trial) -> None:
        """Has the next boot start the new version, and any after it the previous one."""

    @abstractmethod
    def _boot_always(self, trial: Trial) -> None:
        """Marks the new version good, and has every boot start it."""

    @abstractmethod
    def _boot_previous(self, trial: Trial, previous: str) -> None:
        """Marks the new version bad, and has every boot start the previous one."""

    # A guard of credentials lies beside a unified kernel image, so it needs a loader that can name these entries.

    def _booted_entry(self) -> BootEntry | None:
        return None

    def _new_entry(self, trial: Trial) -> BootEntry | None:
        return None

    def _previous_entry(self, trial: Trial) -> BootEntry | None:
        return None
