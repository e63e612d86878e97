"""One turn of the scheduler: the run that it is changing, the commands so far, and how events change a host."""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import Any

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import has_version, same_version
from ..host.goal import Errand, Goal
from ..planning.outcomes import Outcome, Result
from ..settings.run import Mode
from .events import AsksRoom, Command, Event, Finished, Progress, Sighted, Start, TasksEnded, Yield
from .limits import Limits
from .state import Activity, Host, Moment, RunState, Sighting, Waiting, Wave, Working

_LONGEST_BACKOFF = 8
_MOVES = (Errand.UPDATE, Errand.RETURN)


class Turn:
    def __init__(self, run: RunState, now: Moment) -> None:
        self.run = replace(run, hosts=dict(run.hosts), outsiders=dict(run.outsiders))
        self.now, self.commands = now, list[Command]()
        self.tasks_ended: TasksEnded | None = None
        self._limits: Limits | None = None

    @property
    def limits(self) -> Limits:
        self._limits = self._limits or Limits(self.run)
        return self._limits

    @property
    def wave(self) -> Wave:
        return self.run.waves[self.run.wave - 1] if self.run.wave else Wave(())

    @property
    def wave_hosts(self) -> list[Host]:
        return [self.run.hosts[name] for name in self.wave.hosts]

    @property
    def is_anybody_working(self) -> bool:
        return any(isinstance(host.task, Working) for host in self.run.hosts.values())

    def change(self, host: Host, **changes: Any) -> Host:
        hosts = self.run.hosts if host.name in self.run.hosts else self.run.outsiders
        before, hosts[host.name] = hosts[host.name], replace(hosts[host.name], **changes)
        if self._limits:
            self._limits.update(before, hosts[host.name])
        return hosts[host.name]

    def start(self, host: Host, goal: Goal, *, then: Waiting | None = None) -> None:
        goal = replace(goal, was_sick=bool(host.sickness))
        account = host.account
        if goal.errand in _MOVES:
            started = self.now.steady if account.started is None else account.started
            account = replace(account, started=started, is_canary=account.is_canary or goal.is_canary)
        self.change(host, task=Working(goal, then, holds_room=goal.errand in _MOVES), account=account)
        self.commands.append(Start(host.name, goal))

    def take(self, event: Event) -> None:
        run = self.run
        if isinstance(event, TasksEnded):
            self.tasks_ended = event
            return
        host = run.hosts.get(event.host) or run.outsiders[event.host]
        if isinstance(event, Sighted):
            run.looking -= {host.name}
            self._sight(host, event.sighting)
        elif isinstance(event, Yield):
            account = host.account.warned(*event.warnings)
            downloaded = account.bytes_downloaded + event.bytes_downloaded
            is_changed, has_log = account.is_changed or event.is_changed, account.has_log or event.has_log
            account = replace(account, bytes_downloaded=downloaded, is_changed=is_changed, has_log=has_log)
            self.change(host, account=account)
        elif not isinstance(host.task, Working):
            return
        elif isinstance(event, Progress):
            task = replace(host.task, is_troubled=event.is_troubled, wait=event.wait)
            account = replace(host.account.turned_to(event.activity, event.at), guard=event.guard or host.account.guard)
            if task.goal.errand is Errand.EXAMINE:
                task, account = host.task, host.account
            self.change(host, task=task, condition=event.condition, account=account)
        elif isinstance(event, AsksRoom):
            self.change(host, task=replace(host.task, asked=self.now.steady, wait=None))
        else:
            self._finish(host, host.task, event)

    def _sight(self, host: Host, sighting: Sighting) -> None:
        # A host that has taken steps of its own since the look began knows better.
        if (isinstance(host.task, Working) and host.task.holds_room) or (host.account.finished or -1) > host.looked:
            return
        self.change(host, sighting=sighting)
        # One that is left out of this run and falls silent may well be in the reboot of another.
        was_there = not host.sighting.is_silent or host.name in self.run.rivals
        is_held = sighting.is_rival or (sighting.is_silent and was_there and host.name in self.run.outsiders)
        rivals = {name: since for name, since in self.run.rivals.items() if name != host.name}
        since = self.run.rivals.get(host.name, self.now.steady)
        self.run.rivals = {**rivals, host.name: since} if is_held else rivals

    def _finish(self, host: Host, task: Working, event: Finished) -> None:
        goal, run, result = task.goal, self.run, event.result
        account, condition = host.account.turned_to(None, event.at), event.condition
        if goal.errand not in (Errand.EXAMINE, Errand.STAGE) and account.started is not None:
            account = replace(account, finished=event.at)
        if condition.sickness and host.condition.sickness and goal.was_sick and not result:
            condition = replace(condition, sickness=host.condition.sickness)
        sighting = Sighting(event.rival, is_cordoned=host.sighting.is_cordoned, is_rival=bool(event.rival))
        host = self.change(host, account=account, condition=condition, sighting=sighting, task=task.then)
        if event.was_refused:
            # Two runs that have seen each other's claim must not try again at the same moment.
            backoff = 1 + zlib.crc32(f"{run.terms.claimant.run} {event.at}".encode()) % _LONGEST_BACKOFF
            delay = backoff if run.rivals else 0
            is_first = not any(span.activity in (Activity.REBOOT, Activity.WAY_BACK) for span in account.timeline)
            account = replace(account, started=None, finished=None, is_canary=False) if is_first else account
            waiting = Waiting(replace(goal, is_staged=True, is_canary=False), not_before=self.now.steady + delay)
            self.change(host, task=waiting, account=account)
        elif result:
            self._conclude(host, goal, result)
        elif goal.errand is Errand.STAGE and run.settings.mode is Mode.STAGE:
            self.change(host, task=None, result=Result(Outcome.STAGED))
        elif host.result:
            self.change(host, result=host.result.adding(event.remark))

    def _conclude(self, host: Host, goal: Goal, result: Result) -> None:
        run, course, soak = self.run, host.course, None
        if result.outcome is Outcome.UPDATED and not same_version(goal.path[-1], course.pinned):
            reason = f"it finished an earlier trial of {goal.path[-1]}; run again for {course.pinned}"
            result = replace(result, outcome=Outcome.DEFERRED, reason=reason)
        elif result.outcome is Outcome.UPDATED:
            origin = goal.path[-2] if goal.path[1:] else goal.origin
            recall = Goal(Errand.RETURN, origin, goal.path[-1:], recall=True)
            course = replace(course, recall=None if has_version(course.revoked, origin) else recall)
            soak = Goal(Errand.WATCH, origin, goal.path[-1:], is_canary=goal.is_canary) if run.settings.soak else None
        elif result.outcome is Outcome.ROLLED_BACK and host.runs_revoked:
            result = replace(result, outcome=Outcome.FAILED, error=result.error or ErrorCode.VERSION_REVOKED)
        elif goal.recall and host.result and result.outcome is Outcome.DEFERRED:
            result = host.result.adding(result.reason)
        if goal.recall and host.result and not result.verdict:
            result = replace(result, verdict=host.result.verdict)
        if result.banned:
            run.condemned |= {(host.image, result.banned)}
        if goal.errand is Errand.WATCH and result.outcome is Outcome.FAILED:
            result = replace(result, error=result.error or ErrorCode.UNHEALTHY)
        self.change(host, task=None, result=result, course=course, soak=soak)
