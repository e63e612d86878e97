"""Which hosts of a wave start, and which of them may leave service once their neighbours have been looked at."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from ..host.goal import Errand, Goal
from ..planning.outcomes import Outcome, Result
from ..settings.run import Mode
from ..settings.windows import closed_windows
from .events import Admit, Look, Tell, Topic
from .state import Host, Sighting, Waiting, Wave, Working
from .turn import Turn

# How long a host that has asked for room waits for those that started with it, so that they share one look.
_GATHERING = 5
# How long, and at what intervals, a domain that another run has filled is looked at again.
RIVAL_PATIENCE, _RIVAL_INTERVAL = 120, 5


def admit(turn: Turn) -> bool:
    """Starts or passes over what hosts it can, and returns whether there was any."""
    run, hosts, decided = turn.run, turn.wave_hosts, False
    waiting = [(host, host.task) for host in hosts if isinstance(host.task, Waiting)]
    on_test = Counter(host.release for host in hosts if _is_moving(host) or host.soak)
    for host, task in waiting:
        goal, is_unproven = task.goal, _is_unproven(turn, host, task.goal)
        if goal.errand is Errand.WATCH:
            if turn.limits.has_free_hands:
                turn.start(host, goal)
                decided = True
            continue
        excuse = excuse_for(turn, host)
        # One that is out of service in mid-trial is finished whatever else holds, as its guard may be ticking.
        if task.is_bound:
            goal = replace(goal, path=goal.path[:1]) if excuse else goal
        elif excuse:
            pass_over(turn, host, excuse)
            decided = True
            continue
        elif (
            not turn.limits.has_free_hands
            or turn.now.steady < task.not_before
            or (is_unproven and on_test[host.release] >= run.canaries)
            or turn.limits.blockers(host)[0]
        ):
            continue
        on_test[host.release] += 1
        # A host that fails its checks anyway can prove a version, but cannot speak against it.
        is_canary = is_unproven and (not host.sickness or run.settings.mode is Mode.ROLLBACK)
        stop_wave = run.settings.stop_after_wave and host.course.waves_done + run.wave
        has_room = not host.domains and not task.is_bound
        goal = replace(goal, has_room=has_room, is_canary=is_canary, stop_wave=stop_wave, companions=len(hosts) - 1)
        turn.start(host, goal)
        decided = True
    return decided


def excuse_for(turn: Turn, host: Host) -> Result | None:
    """Why a host is not to start at all."""
    run, stop = turn.run, turn.run.settings.stop_after_wave
    if run.return_halted if run.returning else run.halted:
        return Result(Outcome.NOT_ATTEMPTED, "the run was halted")
    if stop and not run.returning and host.course.waves_done + run.wave > stop:
        return Result(Outcome.NOT_ATTEMPTED, f"the run stopped after wave {stop}, as it was asked to", is_spared=True)
    if windows := closed_windows(host.place.windows, turn.now.wall):
        return Result(Outcome.DEFERRED, f"it is outside its maintenance window ({windows})")
    return None


def pass_over(turn: Turn, host: Host, result: Result) -> None:
    if result.is_spared:
        turn.run.stopped_after = turn.run.settings.stop_after_wave
    turn.change(
        host, task=None, result=host.result.adding(f"not taken back: {result.reason}") if host.result else result
    )


def answer_requests(turn: Turn) -> bool:
    """A host gets its answer from looks that began after it had claimed. Returns whether any got one."""
    run, now = turn.run, turn.now.steady
    working = [(host, host.task) for host in run.hosts.values() if isinstance(host.task, Working)]
    asking = [(host, task, task.asked) for host, task in working if task.asked is not None]
    if not asking:
        return False
    coming = {
        domain
        for host, task in working
        if task.asked is None and task.holds_room and not task.goal.has_room
        for domain in host.domains
    }
    members: dict[str, list[Host]] = {}
    for host in (*run.hosts.values(), *run.outsiders.values()):
        if not host.condition.is_lost and not (isinstance(host.task, Working) and host.task.holds_room):
            for domain in host.domains:
                members.setdefault(domain, []).append(host)
    to_look, answered = {}, False
    for host, task, asked in asking:
        others = [one for domain in host.domains for one in members.get(domain, ()) if one.name != host.name]
        stale = [one for one in others if one.looked < asked]
        if stale and (coming.isdisjoint(host.domains) or now - asked >= _GATHERING):
            to_look.update({one.name: one for one in stale})
        if stale or any(one.name in run.looking for one in others):
            continue
        refusal = turn.limits.obstacle(host)
        is_turned_back = task.goal.errand is Errand.WATCH
        if not refusal and not is_turned_back and (run.return_halted if run.returning else run.halted):
            # What the look has found may have halted the run.
            refusal = "" if turn.wave.continues else "the run was halted"
        if refusal and is_turned_back and any(_is_leaving(turn, one) for one in turn.limits.blockers(host)[1]):
            continue
        goal = task.goal if refusal else replace(task.goal, has_room=True)
        turn.change(host, task=replace(task, goal=goal, asked=None, holds_room=not refusal))
        turn.commands.append(Admit(host.name, refusal))
        answered = True
    _look_at(turn, to_look.values())
    return answered


def wait_for_room(turn: Turn) -> bool:
    """Nothing is at work. Returns whether the hosts that are left may still get room, and looks again if so."""
    run, now, has_hope = turn.run, turn.now.steady, bool(turn.run.looking)
    for host in turn.wave_hosts:
        if not isinstance(host.task, Waiting):
            continue
        has_hope = has_hope or now < host.task.not_before
        for other in turn.limits.blockers(host)[1]:
            is_held = other.name in run.rivals and now - run.rivals[other.name] < RIVAL_PATIENCE
            is_stale = other.looked < run.opened and other.sighting != Sighting()
            if other.domains and not other.condition.is_lost and (is_held or is_stale):
                has_hope = True
                if is_stale or now - other.looked >= _RIVAL_INTERVAL:
                    if is_held and now - run.rivals.get(other.name, now) < 2 * _RIVAL_INTERVAL and not run.looking:
                        turn.commands.append(Tell(Topic.RIVAL, run.wave, f"{host.name}: {turn.limits.obstacle(host)}"))
                    _look_at(turn, [other])
    return has_hope


def give_up_on_blocked(turn: Turn) -> bool:
    """Only a later wave can make room for the hosts that are left. Returns whether there were any."""
    run = turn.run
    blocked = [(host, host.task) for host in turn.wave_hosts if isinstance(host.task, Waiting)]
    # What an earlier run has left of a drain or a trial may be all that stands in the way.
    if untidy := [
        (host, task) for host, task in blocked if host.condition.has_leftovers and not host.runs(task.goal.path[0])
    ]:
        for host, task in untidy:
            turn.start(host, Goal(Errand.REST), then=task)
        return True
    later = [run.hosts[name] for wave in run.waves[run.wave :] for name in wave.hosts] if blocked else []
    curable = {host.name for host in later if host.task and (host.counts_as_down or host.is_ailing)}
    moved = []
    for host, dummy in blocked:
        has_hope = any(other.name in curable for other in turn.limits.blockers(host)[1])
        if has_hope and not (host.is_ailing or host.counts_as_down or run.returning):
            moved.append(turn.change(host, account=replace(host.account, wave=len(run.waves) + 1)).name)
        else:
            pass_over(turn, host, Result(Outcome.NOT_ATTEMPTED, turn.limits.obstacle(host)))
    if moved:
        rest = replace(turn.wave, hosts=tuple(name for name in turn.wave.hosts if name not in moved))
        run.waves = (*run.waves[: run.wave - 1], rest, *run.waves[run.wave :], Wave(tuple(moved)))
    return bool(blocked)


def _look_at(turn: Turn, hosts: Iterable[Host]) -> None:
    if names := [turn.change(host, looked=turn.now.steady).name for host in hosts if host.name not in turn.run.looking]:
        turn.run.looking |= set(names)
        turn.commands.append(Look(tuple(names)))


def _is_moving(host: Host) -> bool:
    task = host.task
    return (isinstance(task, Working) and task.holds_room) or (task is not None and task.goal.errand is Errand.WATCH)


def _is_leaving(turn: Turn, host: Host) -> bool:
    """Whether it has room of this run's, which it will give back."""
    task = turn.run.hosts[host.name].task if host.name in turn.run.hosts else None
    return isinstance(task, Working) and task.holds_room and task.asked is None


def _is_unproven(turn: Turn, host: Host, goal: Goal) -> bool:
    run = turn.run
    is_first_move = goal.errand is (Errand.RETURN if run.settings.mode is Mode.ROLLBACK else Errand.UPDATE)
    return bool(run.canaries) and is_first_move and host.release not in run.proven
