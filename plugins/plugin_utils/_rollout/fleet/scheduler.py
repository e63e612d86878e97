"""Decides which host does what, and when. `decide` is a pure function: it reads no clock, file or host."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

from ..host.goal import Errand, Goal
from ..planning.outcomes import GOALS, Outcome
from ..settings.run import Mode
from . import admission
from .events import Command, Event, RunEvent, RunTasks, Tell, Topic
from .limits import reason_to_halt
from .plan import waves_for
from .state import Host, Moment, Phase, RunState, Waiting, Wave, Working
from .turn import Turn

# In a fleet of more hosts, those that are updated first download last, so that their processes can stay.
_MOST_IN_ORDER = 64


def decide(run: RunState, events: Iterable[Event], now: Moment) -> tuple[RunState, list[Command]]:
    """Call it again after each event, and each second while `needs_time` says so."""
    turn = Turn(run, now)
    for event in events:
        turn.take(event)
    while _advance(turn):
        pass
    return turn.run, turn.commands


def needs_time(run: RunState) -> bool:
    """Whether the passing of time alone may change anything."""
    if run.phase in (Phase.PAUSE, Phase.SOAK) or run.rivals:
        return True
    tasks = (run.hosts[name].task for name in run.waves[run.wave - 1].hosts) if run.wave else ()
    return any(task.asked is not None if isinstance(task, Working) else task and task.not_before for task in tasks)


def _advance(turn: Turn) -> bool:
    """Returns whether there may be more to decide."""
    run = turn.run
    if run.phase not in (Phase.EXAMINE, Phase.PLANNED, Phase.START, Phase.LAST_NOTIFY, Phase.DONE):
        _judge(turn)
        _tidy(turn)
        _tell_of_halt(turn)
    return admission.answer_requests(turn) | _PHASES[run.phase](turn)


def _judge(turn: Turn) -> None:
    run, hosts = turn.run, turn.wave_hosts
    if run.returning:
        failures = (Outcome.FAILED, Outcome.UNREACHABLE)
        run.return_halted = run.return_halted or (
            turn.wave.taking_back and any(one.outcome in failures for one in hosts)
        )
        return
    run.halted = run.halted or reason_to_halt(run)
    good = (host for host in hosts if host.outcome is GOALS[run.settings.mode] and not (host.soak or host.task))
    run.proven = run.proven.union(host.release for host in good)


def _tidy(turn: Turn) -> None:
    """What an earlier run has left on a host is cleared away, and no host is left about to boot a bad version."""
    run = turn.run
    for host in list(run.hosts.values()):
        condition = host.condition
        if host.task or condition.is_lost or host.sighting.is_rival or not (condition.has_leftovers or run.condemned):
            continue
        upcoming = condition.next_version
        is_doomed = upcoming and not host.runs(upcoming) and (host.image, upcoming) in run.condemned
        is_doomed = is_doomed and host.account.finished is None and host.outcome is not Outcome.UNREACHABLE
        # A stage leaves a trial as it finds it.
        if (is_doomed or condition.has_leftovers) and not (run.settings.mode is Mode.STAGE and condition.is_unsettled):
            if not turn.limits.has_free_hands:
                return
            path = (upcoming,) if upcoming and is_doomed else ()
            turn.start(
                host, Goal(Errand.REST, condition.running, path, ban=bool(path) and run.settings.mode is Mode.ROLLBACK)
            )


def _tell_of_halt(turn: Turn) -> None:
    """At once, and not only when the hosts that are at work have ended."""
    run = turn.run
    if run.halted and not run.halt_told_in and run.phase in (Phase.BETWEEN_WAVES, Phase.WORK):
        run.halt_told_in = run.phase
        _run_tasks(turn, RunEvent.HALT, Phase.HALT_NOTIFY)


# Before and between waves


def _examine(turn: Turn) -> bool:
    """It takes no host out of service, so only the number of forks limits it."""
    hosts = list(turn.run.hosts.values())
    free = turn.run.terms.forks - sum(isinstance(host.task, Working) for host in hosts)
    for host, task in [(host, host.task) for host in hosts if isinstance(host.task, Waiting)][: max(0, free)]:
        turn.start(host, task.goal)
    return False


def _begin(turn: Turn) -> bool:
    _run_tasks(turn, RunEvent.START, Phase.START)
    return False


def _open_next_wave(turn: Turn) -> bool:
    run = turn.run
    if downloads := _due_downloads(turn):
        run.downloads, run.phase = (
            tuple(downloads if len(downloads) <= _MOST_IN_ORDER else downloads[::-1]),
            Phase.DOWNLOAD,
        )
        return True
    if run.wave == len(run.waves):
        return _plan_return(turn) or _finish(turn)
    run.wave, run.opened = run.wave + 1, turn.now.steady
    has_work = any(host.task and not admission.excuse_for(turn, host) for host in turn.wave_hosts)
    # Hosts in mid-trial cannot wait, and neither should those that are to leave a bad version.
    if not has_work or turn.wave.continues or turn.wave.taking_back:
        run.phase = Phase.WORK
    elif run.pause_due and run.settings.pause:
        turn.commands.append(Tell(Topic.PAUSE, run.wave))
        run.phase, run.until = Phase.PAUSE, turn.now.steady + run.settings.pause
    else:
        run.phase, run.until = Phase.PAUSE, turn.now.steady
    return True


def _due_downloads(turn: Turn) -> list[str]:
    """One that costs a host an old version waits until the new one has proved itself, and nothing else stops it."""
    run = turn.run
    is_stage, upcoming = run.settings.mode is Mode.STAGE, run.waves[run.wave :]
    if run.halted or (upcoming and upcoming[0].continues):
        return []

    def is_due(host: Host) -> bool:
        task = host.task
        if not isinstance(task, Waiting) or task.goal.is_staged or task.goal.errand is not Errand.UPDATE:
            return False
        stop = run.settings.stop_after_wave
        is_approved = not stop or host.course.waves_done + run.wave < stop
        return is_stage or not host.costs_room or (is_approved and (not run.canaries or host.release in run.proven))

    names = run.hosts if is_stage else (name for wave in upcoming for name in wave.hosts)
    return [name for name in names if is_due(run.hosts[name])]


def _download(turn: Turn) -> bool:
    run = turn.run
    busy = sum(host.is_at(Errand.STAGE) for host in run.hosts.values())
    free = max(0, (run.settings.parallel_downloads or run.terms.forks) - busy)
    chosen, run.downloads = ((), ()) if run.halted else (run.downloads[:free], run.downloads[free:])
    for host in map(run.hosts.__getitem__, chosen):
        if isinstance(task := host.task, Waiting):
            then = replace(task, goal=replace(task.goal, is_staged=True))
            turn.start(host, replace(task.goal, errand=Errand.STAGE), then=then)
    if busy or chosen:
        return False
    run.phase = Phase.BETWEEN_WAVES
    return True


def _after_pause(turn: Turn) -> bool:
    if turn.now.steady >= turn.run.until:
        _run_tasks(turn, RunEvent.GATE, Phase.GATE)
    return False


def _after_tasks(turn: Turn) -> bool:
    run, ended, turn.tasks_ended = turn.run, turn.tasks_ended, None
    if not ended:
        return False
    halts = {
        Phase.START: "the run cannot start",
        Phase.GATE: f"the gate before wave {run.wave} failed",
        Phase.WATCH: f"the soak of wave {run.wave} failed",
    }
    if ended.failure and run.phase in halts:
        run.halted, run.until = run.halted or f"{halts[run.phase]}: {ended.failure}", turn.now.steady
    elif ended.failure:
        run.warnings += (f"the notify tasks failed: {ended.failure}",)
    run.pause_due = run.pause_due and run.phase is not Phase.GATE
    following = {
        Phase.START: Phase.DONE if run.terms.is_check else Phase.BETWEEN_WAVES,
        Phase.GATE: Phase.WORK,
        Phase.WATCH: Phase.SOAK,
        Phase.NOTIFY: Phase.BETWEEN_WAVES,
        Phase.HALT_NOTIFY: run.halt_told_in,
    }
    run.phase = following.get(run.phase) or Phase.DONE
    return True


def _plan_return(turn: Turn) -> bool:
    run = turn.run
    if run.returning or not (run.halted and run.settings.revert_on_halt) or turn.is_anybody_working:
        return False
    run.returning, returning = True, []
    for host in list(run.hosts.values()):
        goal = host.course.recall
        if goal and host.outcome in (Outcome.UPDATED, Outcome.ALREADY_CURRENT):
            # The halt is a verdict on the version only where a host has given one.
            goal = replace(goal, ban=(host.image, goal.path[0]) in run.condemned)
            returning.append(turn.change(host, task=Waiting(goal)))
    run.waves += tuple(Wave(tuple(names), taking_back=True) for names in waves_for(run, returning, turn.now.wall).waves)
    return True


def _finish(turn: Turn) -> bool:
    if not turn.is_anybody_working and not turn.run.looking:
        _run_tasks(turn, RunEvent.END, Phase.LAST_NOTIFY)
    return False


# In a wave


def _work(turn: Turn) -> bool:
    run = turn.run
    decided = admission.admit(turn)
    if decided or turn.is_anybody_working:
        return decided
    if any(host.soak for host in turn.wave_hosts):
        turn.commands.append(Tell(Topic.SOAK, run.wave))
        run.until = turn.now.steady + run.settings.soak
        _run_tasks(turn, RunEvent.SOAK, Phase.WATCH)
        return False
    if admission.wait_for_room(turn):
        return False
    if admission.give_up_on_blocked(turn):
        return True
    hosts = turn.wave_hosts
    was_at_work = any(host.account.started is not None and host.outcome is not Outcome.NOT_ATTEMPTED for host in hosts)
    if was_at_work or any(host.outcome is Outcome.DEFERRED for host in hosts):
        turn.commands.append(Tell(Topic.WAVE_END, run.wave))
    if not was_at_work:
        run.phase = Phase.BETWEEN_WAVES
        return True
    run.pause_due = True
    _run_tasks(turn, RunEvent.WAVE, Phase.NOTIFY)
    return False


def _after_soak(turn: Turn) -> bool:
    if turn.now.steady < turn.run.until:
        return False
    for host in turn.wave_hosts:
        if host.soak:
            turn.change(host, task=Waiting(host.soak), soak=None)
    turn.run.phase = Phase.WORK
    return True


def _run_tasks(turn: Turn, event: RunEvent, phase: Phase) -> None:
    turn.run.phase = phase
    turn.commands.append(RunTasks(event))


_PHASES: dict[Phase, Callable[[Turn], bool]] = {
    Phase.EXAMINE: _examine,
    Phase.PLANNED: _begin,
    Phase.BETWEEN_WAVES: _open_next_wave,
    Phase.DOWNLOAD: _download,
    Phase.PAUSE: _after_pause,
    Phase.WORK: _work,
    Phase.SOAK: _after_soak,
    **dict.fromkeys(
        (Phase.START, Phase.GATE, Phase.WATCH, Phase.NOTIFY, Phase.HALT_NOTIFY, Phase.LAST_NOTIFY), _after_tasks
    ),
    Phase.DONE: lambda turn: False,
}
