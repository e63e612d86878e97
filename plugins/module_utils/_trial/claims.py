"""One run at a time has a host in its hands.

The claim is in the host's record. Whether the run behind it still lives is for the next run's controller to judge. If
it does not, that run takes the host over by showing the stamp that its survey saw.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import time
from collections.abc import Iterable

from .._formats.versions import has_version
from .._system.files.lock import host_lock
from .._system.inhibitors import shutdown_inhibitors
from .._system.machine import Machine
from .._system.rollout_record import HeldClaim, Record, boot_id, other_records
from .activation.interface import Activation
from .options import StepOptions
from .protocol import HEARTBEAT, Claim, Objection


class LeftAlone(Exception):
    def __init__(self, objection: Objection, reason: str) -> None:
        super().__init__(reason)
        self.objection = objection


def take_claim(machine: Machine, options: StepOptions, activation: Activation) -> Record:
    """Returns the host's record, or raises LeftAlone before any change."""
    claimant, record = options.claimant, activation.read_record()
    if not claimant or (record.claim and record.claim.claimant == claimant):
        _require_as_expected(machine, options, activation)
        return record
    with host_lock(machine.root, options.lock_timeout):
        record = activation.read_record()
        others = other_records(machine.root, record)
        if stamp(record, others) != options.stamp:
            if claim := newest_claim(machine, (record, *others)):
                raise LeftAlone(Objection.CLAIMED, claim.in_words())
            if record.last_run != claimant.run:
                raise _work_of_other_run(record)
        _require_as_expected(machine, options, activation)
        record.claim, record.last_run = HeldClaim(claimant, time.time(), boot_id(machine.root)), claimant.run
        record.save()
        for other in others:
            # A drain with no trial behind it is this run's to undo, whichever component it was for.
            inherited = other.drained and not (other.trial and other.trial.is_open)
            if inherited:
                note_drain(record)
            if inherited or other.claim:
                other.drained, other.claim = other.drained and not inherited, None
                other.save()
    return record


def note_drain(record: Record) -> None:
    record.drained = True
    record.save()


def stamp(record: Record, others: Iterable[Record]) -> str:
    runs = [record.last_run, *(one.claim.claimant.run for one in (record, *others) if one.claim)]
    return hashlib.sha256(ascii((record.trial, record.rejected, runs)).encode()).hexdigest()


def newest_claim(machine: Machine, records: Iterable[Record]) -> Claim | None:
    claims = [Claim(one.claim.claimant, _silence(machine, one.claim)) for one in records if one.claim]
    return min(claims, key=lambda claim: claim.silence, default=None)


def _work_of_other_run(record: Record) -> LeftAlone:
    trial = record.trial
    if trial and trial.is_open:
        return LeftAlone(Objection.CLAIMED, f"another run has begun a trial of {trial.version} on it")
    if trial and has_version(record.rejected, trial.version):
        return LeftAlone(Objection.REJECTED_BY_OTHER, f"another run has taken it back from {trial.version} meanwhile")
    return LeftAlone(Objection.FINISHED_BY_OTHER, "another run has dealt with it meanwhile")


def _silence(machine: Machine, claim: HeldClaim) -> int:
    """Nobody can give a sign of life to a host that is down, so a boot counts as one."""
    now = time.time()
    ages = [abs(now - claim.time)]
    with contextlib.suppress(OSError):
        ages.append(abs(now - os.stat(machine.root.resolve(HEARTBEAT)).st_mtime))
    if claim.boot_id != boot_id(machine.root) and (uptime := machine.root.read("/proc/uptime")):
        ages.append(float(uptime.split()[0]))
    return int(min(ages))


def _require_as_expected(machine: Machine, options: StepOptions, activation: Activation) -> None:
    if options.expected is not None and not activation.runs(options.expected):
        raise LeftAlone(Objection.MOVED, f"something else has moved it to {activation.running} since the survey")
    if options.heed_inhibitors and (inhibitors := shutdown_inhibitors(machine.root)):
        raise LeftAlone(Objection.INHIBITED, f"its reboot is inhibited by {' and '.join(inhibitors)}")
