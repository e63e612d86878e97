"""A step's hold on the host's records, and the steps that need nothing else.

One run at a time has a host in its hands. Whether the run behind a claim still lives is for the next run's controller
to judge. If it does not, that run takes the host over by showing the stamp that it saw.
"""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from .._errors import FleetError
from .._formats.versions import has_version
from .._system.machine import Machine
from .._system.rollout_record import DECLARED, HeldClaim, Record, RecordFiles, TrialState
from .protocol import Claim, Obstacle, OpenTrial, Position, Reply, Request


def files_for(machine: Machine, component: str | None, request: Request, esp: str | None) -> RecordFiles:
    if request.is_change:
        return RecordFiles(machine, DECLARED, esp=esp, is_on_esp=False)
    return RecordFiles(machine, component, esp=esp, is_on_esp=request.reboots)


def position_of(
    records: Sequence[Record], boot_id: str | None, now: float, heartbeat: float | None, uptime: float | None
) -> Position:
    """The first record is the one at hand. The times are by the host's clock."""

    def silence(claim: HeldClaim) -> int:
        ages = [abs(now - moment) for moment in (claim.time, heartbeat) if moment is not None]
        # Nobody can give a sign of life to a host that is down, so a boot counts as one.
        return int(min([*ages, uptime] if uptime is not None and claim.boot_id != boot_id else ages))

    record, trial = records[0], records[0].trial
    claims = [Claim(one.claim.claimant, silence(one.claim)) for one in records if one.claim]
    on_trial = (one for one in records[1:] if one.trial and one.trial.is_open)
    busy = (one.subject for one in on_trial if one.drained or DECLARED in os.path.basename(one.path))
    return Position(
        boot_id=boot_id,
        trial=OpenTrial(
            trial.version, trial.previous, trial.state, trial.boot_id, trial.run, trial.guard, trial.applies
        )
        if trial and trial.is_open
        else None,
        claim=min(claims, key=lambda claim: claim.silence, default=None),
        last_run=record.last_run,
        rejected=tuple(record.rejected),
        drained=any(one.drained for one in records),
        busy_with=next(busy, None),
        is_lost=record.is_lost,
        unsaved=record.unsaved,
    )


class Ledger:
    """`record` is as `read` last found it, with the changes of this step."""

    record: Record

    def __init__(
        self,
        files: RecordFiles,
        request: Request,
        inhibitors: Callable[[], Sequence[str]],
        now: Callable[[], float] = time.time,
    ) -> None:
        self._files, self._request, self._inhibitors, self._now = files, request, inhibitors, now
        self._others: list[Record] = []
        self.boot_id = files.boot_id
        # What the step's own writes make of the ticket's stamp.
        self.expected = request.ticket.stamp if request.ticket else None

    def read(self) -> Record:
        self.record, self._others = self._files.read(), self._files.others()
        self._stamp = _stamp([self.record, *self._others])
        return self.record

    @property
    def other_trial(self) -> str | None:
        """What else of the host has a trial with no verdict."""
        return next((one.subject for one in self._others if one.trial and one.trial.state.is_undecided), None)

    def position(self) -> Position:
        records = [self.record, *self._others]
        position = position_of(records, self.boot_id, self._now(), *self._files.signs_of_life())
        return replace(position, stamp=self._stamp, esp=self._files.esp)

    def change(self, work: Callable[[], Reply | None], is_as_expected: Callable[[], bool] = lambda: True) -> Reply:
        """Claims the host and does the `work`, unless the host is no longer as the run saw it."""
        ticket = self._request.ticket
        try:
            with self._files.lock(self._request.lock_timeout):
                self.read()
                is_stale = ticket and (self._stamp, self.boot_id) != (self.expected, ticket.boot_id)
                if is_stale or not is_as_expected():
                    return Reply(self.position(), found_changes=True)
                if self._request.heed_inhibitors and (inhibitors := self._inhibitors()):
                    return Reply(self.position(), inhibitors=inhibitors)
                self._take_claim()
                reply = work() or Reply(Position())
                self.read()
        except (FleetError, OSError) as error:
            reply = Reply(Position(), error=Obstacle.of(error))
            self.read()
        return replace(reply, position=self.position(), changed=True)

    def save(self, *, must_last: bool = False) -> None:
        """Only what leads a host away from its version `must_last`. The way back does with a spare copy."""
        self._save(self.record, must_last=must_last)

    # The steps

    def claim(self) -> None:
        """Every step claims the host. This one comes before a look at its neighbours, and notes a drain."""
        record = self.record
        record.drained = record.drained or self._request.drain
        if record.trial and self._request.recall:
            record.trial.is_recalled = True
        self.save(must_last=not self._request.going_back)

    def close(self) -> None:
        """A trial whose verdict could not be carried out stays open, for the next run."""
        record = self.record
        if record.trial and (self._request.drop_trial or not record.trial.state.is_undecided):
            record.trial.state = TrialState.CLOSED
        record.claim, record.is_lost = None, False
        record.drained = record.drained and not self._request.undrained
        self.save()

    def note(self) -> Reply:
        """The canary may be dead, or left out of the next run, so the hosts that were spared remember its fate too."""
        request = self._request
        with self._files.lock(request.lock_timeout):
            record = self.read()
            if request.canary and request.version and not has_version(record.failed_canaries, request.version):
                record.failed_canaries[request.version] = request.canary
                record.note_company(request.version, request.company)
            record.aim, record.stop = request.aim or record.aim, request.stop
            self.save()
        return Reply(self.position(), changed=True)

    def _take_claim(self) -> None:
        ticket, record = self._request.ticket, self.record
        if not ticket or (record.claim and record.claim.claimant == ticket.claimant):
            return
        # A drain with no trial behind it is this run's to undo, whichever component it was for.
        inherited = [other for other in self._others if other.drained and not (other.trial and other.trial.is_open)]
        record.claim, record.last_run = HeldClaim(ticket.claimant, self._now(), self.boot_id), ticket.claimant.run
        record.drained = record.drained or bool(inherited)
        self.save()
        for other in self._others:
            if other in inherited or other.claim:
                other.drained, other.claim = other.drained and other not in inherited, None
                self._save(other, must_last=False)

    def _save(self, record: Record, *, must_last: bool) -> None:
        record.serial += 1
        try:
            self._files.write(record)
        except OSError as error:
            if must_last:
                raise
            self._files.write_spare(record, error)
        self.expected = _stamp([self.record, *self._others])


def _stamp(records: Sequence[Record]) -> str:
    """Release 1.1.0 counts no writes, so what its steps change is taken in as well."""
    marks = [
        (one.path, one.serial, one.last_run, bool(one.claim), one.trial and one.trial.state.value)
        for one in records
        if one.serial or one.last_run
    ]
    return hashlib.sha256(ascii(marks).encode()).hexdigest()[:20]
