"""The steps that change a host. Each writes its record first or last, so that it can be run again after a kill."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

from .._errors import ErrorCode, FleetError
from .._formats.versions import has_version, same_version
from .._system.files import durable
from .._system.files.root import read_file
from .._system.machine import Machine, find_program
from .._system.services import has_manager
from .._sysupdate.update import UpdateState
from . import guard
from .activation.interface import Activation
from .health import failed_units, run_checks, units_in_state
from .installation import update_to
from .options import StepOptions
from .protocol import CommitResult, RejectResult, TrialResult, TrialState
from .record import Trial, boot_id

_LONGEST_LOG = 256 << 10


class TrialSteps:
    def __init__(self, machine: Machine, options: StepOptions, activation: Activation) -> None:
        self._machine, self._options, self._activation = machine, options, activation
        self._version = options.version
        self._record = activation.read_record()
        activation.read()

    def commit(self) -> CommitResult:
        """Makes the version the one that the next boot tries or, with no reboot, the one that runs."""
        activation = self._activation
        activation.require_safe()
        trial = self._begin(activation.running, TrialState.ARMING)
        self._record.rejected = self._rejected_but_this()
        self._record.save()
        # First, so that the new entry is never the default, not even between two steps.
        activation.hold_previous(trial)
        try:
            downloaded = update_to(self._machine, self._options, UpdateState.PRESENT, self._version).bytes_downloaded
            problems = activation.start(trial, self._record)
        except (FleetError, OSError):
            with contextlib.suppress(FleetError, OSError):
                activation.go_back(trial)
                self._save(trial, TrialState.CLOSED)
            raise
        self._save(trial, TrialState.OPEN)
        return CommitResult(activation.running, self._boot_id, problems, guard=trial.guard, bytes_downloaded=downloaded)

    def verify(self) -> TrialResult:
        trial, options = self._trial(), self._options
        if not self._activation.runs(self._version):
            return self._result()
        if problem := self._activation.wrong_boot(trial):
            return self._result([problem])
        self._activation.warn_of_mismatch(self._version)
        if trial.state in (TrialState.ARMING, TrialState.OPEN) and trial.guard and has_manager(self._machine.root):
            timers = guard.ticking_timers(self._machine)
            if not timers:
                self._machine.warn(f"its guard did not start on {self._version}")
            elif options.guard_extension:
                guard.extend_guard(self._machine, timers, options.guard_extension + options.guard_deadline)
        problems = run_checks(self._machine, options.checks, trial)
        if not problems and options.confirm:
            return self.confirm()
        return self.close() if not problems and options.close else self._result(problems)

    def confirm(self) -> TrialResult:
        trial = self._trial()
        if self._activation.runs(self._version):
            guard.stop_guard(self._machine)
            guard.remove_guard(self._machine, trial.guard_files)
            self._activation.confirm(trial, self._version)
            self._save(trial, TrialState.CLOSED if self._options.close else TrialState.CONFIRMED)
        return self._result()

    def reject(self) -> RejectResult:
        """Marks the version bad and goes back: at the next boot or, with no reboot, at once."""
        activation = self._activation
        trial = self._begin(self._options.previous, TrialState.REJECTED)
        log = self._failed_log(trial)
        activation.require_way_back(trial)
        self._record.rejected = [*self._rejected_but_this(), self._version]
        self._record.save()
        problems = activation.go_back(trial)
        durable.remove_file(self._record.log_path)
        return RejectResult(
            activation.running, self._boot_id, problems, log=log, wrong_boot=activation.wrong_boot(trial)
        )

    def close(self) -> TrialResult:
        trial = self._trial()
        if trial.state is TrialState.REJECTED:
            self._activation.close_rejected(trial)
        self._save(trial, TrialState.CLOSED)
        return self._result()

    def _begin(self, previous: str | None, state: TrialState) -> Trial:
        """What an unfinished trial noted of the host before it began stays true."""
        trial, running = self._record.trial, self._activation.running
        transfers = self._activation.installation.transfers_with(previous)
        if not trial or trial.state is TrialState.CLOSED or not has_version((trial.version, trial.previous), running):
            guard_files = trial.guard_files if trial else []
            trial = Trial(self._version, previous, state, self._boot_id, guard_files=guard_files, parts=transfers)
            trial.units = units_in_state(self._machine, "active")
            trial.failed_units = failed_units(self._machine)
            self._activation.note_before(trial)
        elif not same_version(trial.version, self._version):
            trial.version, trial.previous, trial.parts = self._version, previous, transfers
        if state is TrialState.ARMING:
            trial.boot_id = self._boot_id
        trial.state = state
        self._record.trial = trial
        return trial

    def _failed_log(self, trial: Trial) -> str:
        """From the guard if it ended the boot, else from the journal."""
        machine, journalctl = self._machine, find_program("journalctl")
        log = read_file(self._record.log_path, limit=64 * _LONGEST_LOG)
        if self._options.log_command:
            log = machine.run(["/bin/sh", "-c", f"exec 2>&1\n{self._options.log_command}"]).stdout
        elif not log and journalctl and has_manager(machine.root):
            boot = "0" if self._activation.runs(trial.version) else "-1"
            last_line = machine.run([journalctl, f"--boot={boot}", "--lines=1", "--output=json"]).stdout
            # A version that never got as far as the journal leaves the good boot before it as the last one.
            if boot == "0" or str(trial.boot_id).replace("-", "").encode() not in last_line:
                log = machine.run([journalctl, f"--boot={boot}", "--lines=2000", "--no-pager"]).stdout
        return (log or b"")[-_LONGEST_LOG:].decode(errors="replace")

    def _rejected_but_this(self) -> list[str]:
        return [version for version in self._record.rejected if not same_version(version, self._version)]

    def _trial(self) -> Trial:
        if not self._record.trial:
            raise FleetError(
                ErrorCode.INVALID_RECORD, f"{self._record.path} is gone: the two versions do not share its place"
            )
        return self._record.trial

    def _save(self, trial: Trial, state: TrialState) -> None:
        trial.state = state
        self._record.save()

    @property
    def _boot_id(self) -> str | None:
        return boot_id(self._machine.root)

    def _result(self, problems: Sequence[str] = ()) -> TrialResult:
        return TrialResult(self._activation.running, self._boot_id, problems)
