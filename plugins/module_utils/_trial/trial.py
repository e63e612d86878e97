"""The steps that change a host. Each writes its record first or last, so that it can be run again after a kill."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace

from .._errors import ErrorCode, FleetError
from .._formats.versions import has_version, same_version
from .._system.files.root import read_file
from .._system.machine import Machine, find_program
from .._system.rollout_record import Record, Trial, boot_id
from .._system.services import has_manager
from .._sysupdate.update import UpdateState
from . import claims, guard
from .activation.interface import Activation
from .components import Components
from .health import failed_units, run_checks, units_in_state
from .installation import update_to
from .options import StepOptions
from .protocol import TrialResult, TrialState

_LONGEST_LOG = 256 << 10


class TrialSteps:
    def __init__(self, machine: Machine, options: StepOptions, activation: Activation, record: Record) -> None:
        self._machine, self._options, self._activation, self._record = machine, options, activation, record
        self._version = options.version
        self._components = Components(machine, options)

    def claim(self) -> TrialResult:
        """Every step claims the host. This one comes before the operator's tasks, and notes a drain."""
        if self._options.drain:
            claims.note_drain(self._record)
        return self._result()

    def commit(self) -> TrialResult:
        """Makes the version the one that the next boot tries or, with no reboot, the one that runs."""
        activation = self._activation
        activation.require_safe()
        trial = self._begin(activation.running, TrialState.ARMING)
        trial.components = self._components.plan(trial.components)
        self._record.forgive(self._version)
        self._record.save()
        # First, so that the new entry is never the default, not even between two steps.
        activation.hold_previous(trial)
        try:
            updates = [update_to(self._machine, self._options, UpdateState.PRESENT, self._version)]
            updates += self._components.move(trial.components)
            problems = activation.start(trial, self._record)
        except (FleetError, OSError):
            with contextlib.suppress(FleetError, OSError):
                self._take_back(trial)
            raise
        self._save(trial, TrialState.OPEN)
        downloaded = sum(one.bytes_downloaded for one in updates)
        return replace(self._result(problems), guard=trial.guard, bytes_downloaded=downloaded)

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
        if not self._activation.runs(self._version):
            return self._result()
        guard.stop_guard(self._machine)
        guard.remove_guard(self._machine, trial.guard_files)
        self._activation.confirm(trial, self._version)
        self._save(trial, TrialState.CONFIRMED)
        return self.close() if self._options.close else self._result()

    def reject(self) -> TrialResult:
        """Marks the version bad and goes back: at the next boot or, with no reboot, at once."""
        activation, record = self._activation, self._record
        trial = self._begin(self._options.previous, TrialState.REJECTED)
        log = self._failed_log(trial)
        activation.require_way_back(trial)
        record.forgive(self._version)
        record.rejected.append(self._version)
        if self._options.canary:
            record.failed_canaries[self._version] = self._options.canary
        record.save()
        had_new_components = self._components.move_back(trial.components)
        problems = activation.go_back(trial)
        guard.remove_logs(self._machine.root, record)
        wrong_boot = activation.wrong_boot(trial)
        if had_new_components and trial.boot_id != self._boot_id:
            wrong_boot = wrong_boot or "it started with the new components"
        return replace(self._result(problems), log=log, wrong_boot=wrong_boot)

    def withdraw(self) -> TrialResult:
        """Undoes a commit or a rejection whose reboot has not come, and holds nothing against either version."""
        trial, record = self._trial(), self._record
        if trial.boot_id != self._boot_id and trial.state is not TrialState.ARMING:
            return self._result()
        if trial.state is TrialState.REJECTED:
            self._components.move(trial.components)
            self._activation.stay(trial)
            record.forgive(trial.version)
            self._save(trial, TrialState.CLOSED)
        elif trial.is_open:
            self._take_back(trial)
        return replace(self._result(), withdrawn=True)

    def close(self) -> TrialResult:
        record = self._record
        if record.trial:
            if record.trial.state is TrialState.REJECTED:
                self._activation.close_rejected(record.trial)
            record.trial.state = TrialState.CLOSED
        if not self._options.keep_claim:
            record.claim = None
            record.drained = record.drained and not self._options.undrained
        record.save()
        return self._result()

    def _take_back(self, trial: Trial) -> None:
        self._record.withdrawn.append(trial.version)
        self._record.save()
        self._components.move_back(trial.components)
        self._activation.go_back(trial)
        self._save(trial, TrialState.CLOSED)

    def _begin(self, previous: str | None, state: TrialState) -> Trial:
        """What an unfinished trial noted of the host before it began stays true."""
        trial, running = self._record.trial, self._activation.running
        transfers = self._activation.installation.transfers_with(previous)
        if not trial or not trial.is_open or not has_version((trial.version, trial.previous), running):
            last, trial = trial, Trial(self._version, previous, state, self._boot_id, parts=transfers)
            trial.guard_files = last.guard_files if last else []
            if last and state is TrialState.REJECTED and same_version(last.version, self._version):
                # What came with the version leaves with it, in a later run too.
                trial.components = last.components
            trial.units = units_in_state(self._machine, "active")
            trial.failed_units = failed_units(self._machine)
            self._activation.note_before(trial)
        elif not same_version(trial.version, self._version):
            trial.version, trial.previous, trial.parts = self._version, previous, transfers
            trial.components = {} if state is TrialState.REJECTED else trial.components
        if state is TrialState.ARMING:
            trial.boot_id = self._boot_id
        trial.state = state
        self._record.trial = trial
        return trial

    def _failed_log(self, trial: Trial) -> str:
        """From the guard if it ended the boot, else from the journal."""
        machine, journalctl = self._machine, find_program("journalctl")
        saved = (read_file(path, limit=64 * _LONGEST_LOG) for path in guard.saved_logs(machine.root, self._record))
        log = next(filter(None, saved), None)
        if self._options.log_command:
            log = machine.run(["/bin/sh", "-c", f"exec 2>&1\n{self._options.log_command}"]).stdout
        elif not log and journalctl and has_manager(machine.root):
            boot = "0" if self._activation.runs(trial.version) else "-1"
            last_line = machine.run([journalctl, f"--boot={boot}", "--lines=1", "--output=json"]).stdout
            # A version that never got as far as the journal leaves the good boot before it as the last one.
            if boot == "0" or str(trial.boot_id).replace("-", "").encode() not in last_line:
                log = machine.run([journalctl, f"--boot={boot}", "--lines=2000", "--no-pager"]).stdout
        return (log or b"")[-_LONGEST_LOG:].decode(errors="replace")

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
