"""How a run ends for each host, and what the hosts are to remember of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ....module_utils._formats.versions import has_version
from ....module_utils._system.rollout_record import Aim, Stop
from ..host.verdict import Verdict
from ..planning.outcomes import Outcome, Result
from .events import Finished
from .state import Condition, Host, RunState, Working


@dataclass(frozen=True)
class Memo:
    """The hosts that a run has spared remember how far it came, since the others may be left out of the next one.

    `version` has failed on the `canary`.
    """

    aim: Aim | None = None
    stop: Stop | None = None
    version: str | None = None
    canary: str | None = None


def interruption(host: Host, result: Result, now: float) -> Finished:
    """For a host whose steps have broken off. Its condition is the last that it told, less what was in doubt."""
    task, condition = host.task, host.condition
    holds_room = isinstance(task, Working) and task.holds_room
    if holds_room and condition.is_unsettled:
        result = replace(result, verdict=Verdict.UNKNOWN)
    is_lost = holds_room or result.outcome is Outcome.UNREACHABLE
    return Finished(host.name, now, replace(condition, is_lost=is_lost, has_leftovers=False, next_version=None), result)


def concluded(run: RunState) -> RunState:
    return replace(run, hosts={name: _concluded(run, host) for name, host in run.hosts.items()})


def _concluded(run: RunState, host: Host) -> Host:
    result, condition = host.result or Result(Outcome.NOT_ATTEMPTED, "the run ended before its turn"), host.condition
    if run.halted:
        result = replace(result, is_spared=False)
    if host.sighting.is_silent and result.outcome not in (Outcome.FAILED, Outcome.UNREACHABLE):
        was = f"it was {result.outcome.in_words}, but then {host.sighting.outage}"
        result = Result(Outcome.UNREACHABLE, was, verdict=result.verdict)
        condition = Condition(is_lost=True, is_drained=condition.is_drained)
    elif host.sickness and result.outcome in (Outcome.UPDATED, Outcome.ALREADY_CURRENT, Outcome.ROLLED_BACK):
        result = result.adding(f"it is unhealthy: {host.sickness}")
    if has_version(host.course.revoked, condition.running) and "revoked" not in result.reason:
        result = result.adding(f"it runs {condition.running}, which is revoked")
    if host.course.hold:
        result = result.adding(host.course.hold.problem)
    if condition.is_drained and "stays drained" not in result.reason:
        result = result.adding("it stays drained until a later run puts it back in service")
    return replace(host, task=None, result=result, condition=condition)


def memos(run: RunState) -> dict[str, Memo]:
    """For a concluded run. One that gets past a stop removes the notes of it."""
    if not run.settings.mode.tries_out:
        return {}
    failed = {host.release: host for host in run.hosts.values() if host.account.is_canary and run.is_failure(host)}
    found = {}
    for host in run.hosts.values():
        version, result = host.course.to_version, host.result
        if not version or not result or host.condition.is_lost or host.sighting.outage:
            continue
        is_spared = host.account.started is None and not host.runs(version)
        if is_spared and (canary := failed.get(host.release)):
            bad = canary.result.banned if canary.result else None
            # Hosts that share a canary may still have changes of their own.
            bad = version if bad and host.is_change else None if canary.is_change else bad
            found[host.name] = Memo(Aim(run.terms.claimant.run, version), None, bad, canary.name if bad else None)
        elif result.is_spared and run.stopped_after and host.release in run.proven and not host.course.notes_stop:
            found[host.name] = Memo(stop=Stop(version, run.stopped_after))
        elif (
            host.course.notes_stop and host.account.started is None and not (run.halted or run.settings.stop_after_wave)
        ):
            found[host.name] = Memo()
    return found
