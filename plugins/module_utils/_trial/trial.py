"""The steps that read what runs, or change it. Each can be taken again after a kill.

They know neither what changes, which is a `Change`, nor how it comes to run, which is an `Activation`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace

from .._errors import ErrorCode, FleetError
from .._formats.versions import compare_versions, has_version, same_version, sort_versions
from .._system.rollout_record import Record, Trial, TrialState
from .activation.interface import Activation
from .change.interface import Change, HeldChange
from .checks.health import Health
from .ledger import Ledger
from .protocol import Position, Reply, Request, Running


class TrialSteps:
    def __init__(self, request: Request, ledger: Ledger, activation: Activation, health: Health) -> None:
        self._request, self._ledger, self._activation, self._health = request, ledger, activation, health

    def look(self) -> Reply:
        self._ledger.read()
        return self._with_running(Reply(Position()))

    def stage(self, change: Change) -> Reply:
        """It makes nothing run, so it needs no claim."""
        fetched = change.stage()
        self._activation.read()
        if not self._request.going_back:
            self._activation.require_startable(self._version)
        return replace(self.look(), bytes_downloaded=fetched.bytes_downloaded, changed=fetched.changed)

    def apply(self, change: Change) -> Reply:
        """Makes the version the one that the next boot tries or, with no reboot, the one that runs."""

        def work() -> Reply:
            request, record, activation = self._request, self._record, self._activation
            activation.require_safe()
            trial = self._begin(activation.running, TrialState.ARMING)
            trial.run = request.ticket.claimant.run if request.ticket else None
            trial.boot_id, trial.problems, trial.stale_boot = self._ledger.boot_id, [], None
            trial.is_canary, trial.is_recalled, trial.build = bool(request.canary), False, dict(request.build)
            trial.applies = request.applies
            change.plan(trial)
            # All that the way back needs is in the record before anything changes.
            record.forgive(trial.version)
            self._excuse_passed_over(trial)
            record.aim, record.stop = request.aim, request.stop
            self._ledger.save(must_last=True)
            # First, so that the new entry is never the default, not even between two steps.
            activation.hold_previous(trial)
            fetched = change.apply(trial)
            trial.problems = activation.start(trial, record, lambda: self._ledger.save(must_last=True))
            trial.state = TrialState.OPEN
            self._ledger.save(must_last=True)
            return Reply(Position(), bytes_downloaded=fetched.bytes_downloaded)

        return self._change(work, runs_as_expected=True)

    def activate(self, change: HeldChange) -> Reply:
        """Once the version runs."""

        def work() -> Reply:
            try:
                return Reply(Position(), bytes_downloaded=change.activate(self._trial).bytes_downloaded)
            finally:
                self._ledger.save()

        return self._change(work, runs_as_expected=True)

    def check(self, change: HeldChange | None = None) -> Reply:
        """Where none of the operator's tasks come between, it goes on to finalise and to close."""
        request = self._request
        reply = self._change(lambda: None, runs_as_expected=True) if request.ticket else self.look()
        if reply.error or reply.found_changes or not self._activation.runs(request.running):
            return replace(reply, found_changes=not reply.error)
        trial = self._record.trial or Trial(request.running or "", None, TrialState.CLOSED)
        problems = [wrong] if (wrong := self._wrong_boot(trial)) else trial.problems if trial.is_open else []
        if not problems:
            self._activation.before_checks(trial)
            if change:
                change.before_checks(trial)
            problems = self._health.problems(request.health_checks, trial)
        if problems or not request.finalise:
            return replace(reply, problems=problems)
        # Another run may have had the host during the checks. What is not done here is asked for again.
        return replace(self.finalise(change), error=None, found_changes=False)

    def finalise(self, change: HeldChange | None = None) -> Reply:
        """Makes the version that runs the one that stays."""

        def work() -> None:
            request, record, trial = self._request, self._record, self._trial
            if trial.state in (TrialState.RETURNING, TrialState.RETURNED):
                try:
                    self._activation.settle_previous(trial)
                    trial.state = TrialState.RETURNED
                finally:
                    self._note_verdict(trial)
                    self._ledger.save()
            else:
                if change:
                    change.confirm(trial)
                self._activation.confirm(trial)
                trial.state = TrialState.CONFIRMED
                record.forgive(trial.version)
                self._ledger.save()
            if request.close:
                self._ledger.close()

        return self._change(work, runs_as_expected=True)

    def revert(self, change: Change) -> Reply:
        """Goes back: at the next boot or, with no reboot, at once. It needs no free space and no repository."""

        def work() -> None:
            request, record, activation = self._request, self._record, self._activation
            trial = self._begin(request.previous, TrialState.RETURNING)
            activation.require_way_back(trial)
            trial.is_recalled, record.stop = trial.is_recalled or request.recall, None
            if trial.components and trial.boot_id != self._ledger.boot_id and change.has_moved_components(trial):
                trial.stale_boot = self._ledger.boot_id if request.reboots else None
            record.aim = request.aim or record.aim
            self._excuse_passed_over(trial)
            self._note_verdict(trial)
            self._save_if_possible()
            change.revert(trial)
            trial.problems = activation.go_back(trial)
            self._save_if_possible()

        reply = self._change(work, runs_as_expected=self._request.running is not None)
        trial = self._ledger.record.trial
        if reply.found_changes or reply.inhibitors or not trial:
            return reply
        return replace(reply, log=self._health.log(self._record, trial, self._activation.runs(trial.version)))

    def reinstate(self, change: Change) -> Reply:
        """Undoes a revert whose reboot has not come."""

        def work() -> None:
            trial = self._trial
            change.reinstate(trial)
            self._activation.stay(trial)
            trial.state = TrialState.CONFIRMED
            self._record.forgive(trial.version)
            self._ledger.save()

        return self._change(work, runs_as_expected=True)

    def _change(self, work: Callable[[], Reply | None], *, runs_as_expected: bool = False) -> Reply:
        def is_as_expected() -> bool:
            self._read_host()
            return not runs_as_expected or self._activation.runs(self._request.running)

        return self._with_running(self._ledger.change(work, is_as_expected))

    def _read_host(self) -> None:
        self._activation.read()
        record = self._record
        if record.is_lost and not record.trial:
            record.trial = self._activation.lost_trial(self._ledger.boot_id)

    def _with_running(self, reply: Reply) -> Reply:
        self._read_host()
        activation, trial = self._activation, self._record.trial
        running = Running(activation.running, activation.next_version, support_end=self._health.support_end())
        if trial and trial.is_open:
            # With no reboot, a change can cut its own step off.
            was_started = trial.state is TrialState.OPEN or (
                trial.state is TrialState.ARMING and not self._request.reboots
            )
            did_not_boot = was_started and activation.did_not_boot(trial, self._record)
            running = replace(running, wrong_boot=self._wrong_boot(trial), did_not_boot=did_not_boot)
        return replace(reply, position=replace(self._ledger.position(), running=running))

    def _wrong_boot(self, trial: Trial) -> str:
        is_stale = trial.is_open and trial.stale_boot is not None and trial.stale_boot == self._ledger.boot_id
        return self._activation.wrong_boot(trial) or ("it started with the new components" if is_stale else "")

    def _begin(self, previous: str | None, state: TrialState) -> Trial:
        """What an undecided trial noted of the host before it began stays true."""
        activation, version = self._activation, self._version
        last = trial = self._record.trial
        if not (
            trial and trial.state.is_undecided and has_version((trial.version, trial.previous), activation.running)
        ):
            trial = Trial(version, previous, state, self._ledger.boot_id, parts=activation.parts_of(previous))
            trial.guard_files, trial.failed_units = last.guard_files if last else [], self._health.failed_units()
            if last and state is TrialState.RETURNING and same_version(last.version, version):
                # What came with the version leaves with it, in a later run too.
                trial.components, trial.run, trial.is_recalled = last.components, last.run, last.is_recalled
            activation.note_before(trial)
        elif not same_version(trial.version, version):
            trial.version, trial.previous, trial.parts = version, previous, activation.parts_of(previous)
            trial.components = {} if state is TrialState.RETURNING else trial.components
        trial.state = state
        self._record.trial = trial
        return trial

    def _excuse_passed_over(self, trial: Trial) -> None:
        """The boot menu calls bad the version that is left, and all that are newer than the one to boot."""
        marked, oldest = (
            self._activation.bad_versions(),
            sort_versions([trial.version, trial.previous or trial.version])[0],
        )
        newer = (one for one in self._activation.versions() if compare_versions(one, oldest) > 0)
        for version in (trial.version, *(one for one in newer if not has_version(marked, one))):
            self._record.excuse(version)

    def _note_verdict(self, trial: Trial) -> None:
        if self._request.ban:
            self._record.ban(trial.version)
            self._record.note_company(trial.version, self._request.company)
            if self._request.canary:
                self._record.failed_canaries[trial.version] = self._request.canary

    def _save_if_possible(self) -> None:
        with contextlib.suppress(OSError):
            self._ledger.save()

    @property
    def _record(self) -> Record:
        return self._ledger.record

    @property
    def _version(self) -> str:
        if not self._request.version:
            raise FleetError(ErrorCode.INVALID_OPTION, f"the step {self._request.action} needs a version")
        return self._request.version

    @property
    def _trial(self) -> Trial:
        if not self._record.trial:
            cause = f"{self._record.path} is gone: the two versions do not share its place"
            raise FleetError(ErrorCode.INVALID_RECORD, cause)
        return self._record.trial
