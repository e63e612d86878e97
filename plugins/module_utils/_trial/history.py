"""Keeps the host's history in step with its trial. It comes after the step's own work, and may fail."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Sequence
from dataclasses import replace

from .._errors import FleetError
from .._formats.versions import has_version, same_version
from .._system.machine import Machine
from .._system.rollout_record import Record, Trial
from .._sysupdate.history import Entry, Verdict, read_beside, write_beside
from .activation.guard import place_for_log
from .protocol import Action, Reply, Request

_UNDECIDED = "it has no verdict yet"
_CUT_SHORT = "its run ended before the verdict"
_LONGEST_REASON = 300


def note_step(machine: Machine, request: Request, record: Record, reply: Reply) -> None:
    if not (trial := record.trial) or reply.found_changes or reply.inhibitors or reply.problems:
        return
    with contextlib.suppress(FleetError, OSError):
        reason = request.reason
        if reason and request.reboots and place_for_log(machine.root, record) != record.log_path:
            # What a check has printed must not be more open than the journal.
            reason = reason.partition(": ")[0]
        before = read_beside(record.path)
        if (after := _with_step(before, replace(request, reason=reason[:_LONGEST_REASON]), record, trial)) != before:
            write_beside(record.path, after)


def _with_step(entries: Sequence[Entry], request: Request, record: Record, trial: Trial) -> Sequence[Entry]:
    action, run = request.action, request.ticket.claimant.run if request.ticket else ""
    now, pair = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()), (trial.previous, trial.version)
    last = entries[-1] if entries else None
    is_last = last is not None and (last.from_version, last.to_version) == pair
    judged = Verdict.BAD if has_version(record.rejected, trial.version) else Verdict.UNKNOWN
    begun = Entry(now, run, *pair, Verdict.UNKNOWN, _UNDECIDED)

    if action is Action.APPLY:
        if not trial.state.is_undecided or (last and is_last and last.run == run):
            return entries
        return [*(replace(one, reason=_CUT_SHORT) if one.reason == _UNDECIDED else one for one in entries), begun]
    is_return = last is not None and (last.to_version, last.from_version) == pair
    if action is Action.REVERT:
        reason = request.reason or _cause_of_return(request, trial)
        if last and is_last and (last.run == run or last.verdict is not Verdict.GOOD):
            is_explained = last.reason not in (_UNDECIDED, "") and not request.reason
            return [*entries[:-1], replace(last, verdict=judged, reason=last.reason if is_explained else reason)]
        # A host that is only kept from booting a version has had no trial of it.
        if (last and is_return and last.run == run) or not same_version(request.running, trial.version):
            return entries
        return [*entries, Entry(now, run, trial.version, trial.previous, judged, reason)]
    if action is Action.REINSTATE and last:
        return [*entries[:-1], replace(last, verdict=Verdict.UNKNOWN, reason="its reboot did not come, so it stayed")]
    if trial.state.is_undecided or not (action is Action.FINALISE or request.finalise):
        return entries
    if same_version(request.running, trial.version):
        earlier, own = (entries[:-1], last) if last and is_last else (entries, begun)
        return [*earlier, replace(own, verdict=Verdict.GOOD, reason="it passed its checks")]
    return [*entries[:-1], replace(last, verdict=judged)] if last and (is_last or is_return) else entries


def _cause_of_return(request: Request, trial: Trial) -> str:
    if request.recall:
        return f"it was taken back from {trial.version} because the run was halted"
    return f"it was taken back from {trial.version}{' by order' if request.ban else ''}"
