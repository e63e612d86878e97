"""What all boot loaders have in common: the record on the ESP, the guard, and the extensions that a boot may lose."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.boot.entries import BootEntry
from ..._formats.versions import same_version
from ..._system.boot.partitions import find_esp
from ..._system.boot.pcrlock import sealed_disk_risk
from ..._system.os_release import os_release_fields
from ..._system.rollout_record import Record, Trial, read_record
from ..._sysupdate.update import UpdateState
from .. import extensions, guard
from ..protocol import GuardKind
from .interface import Activation


class Reboot(Activation):
    @property
    def running(self) -> str | None:
        return self.installation.installed.booted

    def read_record(self) -> Record:
        root = self._machine.root
        return read_record(root, self._options.selection.component, esp=find_esp(root))

    def choose_guard(self) -> tuple[GuardKind | None, str]:
        return guard.choose_guard(self._machine, self._options.guard, self._booted_entry(), self.installation)

    def against_unsealing(self) -> str | None:
        return sealed_disk_risk(self._machine.root) if self.installation.entry_targets else None

    def lost_extensions(self, version: str, renewed: Sequence[str]) -> list[str]:
        release = os_release_fields(self._machine)
        changes = {"VERSION_ID": version} if self.runs(release.get("VERSION_ID")) else {}
        directories = (*self.installation.directories, *renewed)
        return extensions.lost_at_boot(self._machine, {**changes, **self._options.next_release}, directories)

    def start(self, trial: Trial, record: Record) -> list[str]:
        machine = self._machine
        self.read()
        extensions.note_before_boot(machine, trial)
        guard.remove_guard(machine, trial.guard_files)
        guard.remove_logs(machine.root, record)
        trial.guard = self.choose_guard()[0]
        if trial.guard:
            trial.guard_files = guard.guard_files(machine, trial.guard, self._new_entry(trial))
            record.save()
            deadline, log = self._options.guard_deadline, guard.place_for_log(machine.root, record)
            guard.install_guard(machine, trial.guard_files, self._previous_entry(trial), deadline, log)
        self._boot_once(trial)
        return []

    def warn_of_mismatch(self, version: str) -> None:
        claimed = self.installation.installed.claimed
        if not same_version(claimed, self.running):
            self._machine.warn(f"it runs {version}, but its os-release says {claimed}")

    def require_way_back(self, trial: Trial) -> None:
        left = self.installation.transfers_with(trial.previous)
        if not self.runs(trial.previous) and (lost := [name for name in trial.parts if name not in left]):
            cause = f"{trial.previous} is no longer whole: nothing of it is left in {', '.join(lost)}"
            raise FleetError(ErrorCode.NO_FALLBACK, cause, hint="A rollout with rollout_version can fetch it again.")

    def go_back(self, trial: Trial) -> list[str]:
        if trial.previous:
            self._boot_previous(trial, trial.previous)
        guard.remove_guard(self._machine, trial.guard_files)
        if trial.previous and self.installation.has_links:
            self._try_update(UpdateState.PRESENT, trial.previous)
        return []

    def stay(self, trial: Trial) -> None:
        if self.installation.has_links:
            self._try_update(UpdateState.PRESENT, trial.version)
        self.confirm(trial, trial.version)

    def close_rejected(self, trial: Trial) -> None:
        # systemd may have marked the bad version good after all, on its way down.
        self.go_back(trial)

    @abstractmethod
    def _boot_once(self, trial: Trial) -> None:
        """Has the next boot start the new version, and any after it the previous one."""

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
