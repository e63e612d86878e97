"""Decides for the whole fleet: which hosts go next, and when to stop."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import datetime, timezone

from .report.terminal import describe_wave
from .run_state import GOAL_BY_MODE, HostRecord, RunRecord, Store
from .settings import RunSettings
from .waves import Member, plan_waves
from .windows import parse_window

_FAILURES = ("failed", "unreachable", "rolled_back")


class Conductor:
    def __init__(self, run: RunRecord, store: Store, settings: RunSettings, say: Callable[[str], None]) -> None:
        self._run, self._store, self._settings, self._say = run, store, settings, say

    def plan(self) -> None:
        """Hosts that an earlier run left in mid-trial form the first wave: they are out of service already."""
        hosts = self._store.hosts(self._run.hosts)
        self._count_failures(hosts)
        if self._settings.mode == "stage":
            return
        pending = [host for host in hosts if not host.outcome]
        if resumed := [host.name for host in pending if host.down]:
            self._run.waves.append(resumed)
        self._run.canaries = self._add_waves([host for host in pending if not host.down], hosts)
        self._number(hosts)

    def plan_return(self) -> None:
        """After a halt, adds waves that take back the hosts that this run updated."""
        run = self._run
        self.close_wave()
        run.first_return_wave = len(run.waves) + 1
        if not (run.halted and self._settings.revert_on_halt):
            return
        hosts = self._store.hosts(run.hosts)
        updated = [host for host in hosts if host.outcome == "updated"]
        for host in updated:
            host.start_at, host.survey["trial"] = "return", None
        self._add_waves(updated, hosts)
        self._store.save(*updated)

    def next_turn(self, wave: int) -> list[str]:
        """The hosts of `wave` that are to work now. It is asked again after each turn, until it names none."""
        run = self._run
        if run.open_wave != wave:
            self._open_wave(wave)
        elif soaking := self._soak():
            return soaking
        self._settle_turn()
        run.turn, run.soaked = self._admit(), False
        if not run.turn:
            self.close_wave()
        return run.turn

    def close_wave(self) -> None:
        """Also called from outside the wave, in case Ansible dropped every host of it."""
        run = self._run
        if run.open_wave is None:
            return
        self._settle_turn()
        hosts = self._store.hosts(run.waves[run.open_wave - 1])
        if any(host.started or host.outcome == "deferred" for host in hosts):
            self._say(describe_wave(run, run.open_wave, hosts))
            run.pause_due = any(host.started for host in hosts)
        run.open_wave, run.waiting = None, []

    @property
    def _returning(self) -> bool:
        return self._run.first_return_wave is not None

    def _add_waves(self, pending: Sequence[HostRecord], hosts: Sequence[HostRecord]) -> int:
        now = datetime.now(timezone.utc)
        members = [Member(host.name, host.domain, host.image, bool(closed_windows(host, now))) for host in pending]
        lost = Counter(host.domain for host in hosts if host.domain is not None and host.down and host.outcome)
        plan = plan_waves(members, self._settings.waves, self._settings.max_down_per_domain, lost)
        self._run.waves += plan.waves
        blocked = set(plan.blocked)
        for host in pending:
            if host.name in blocked:
                self._pass_over(host, "not_attempted", self._full_domain(host))
        return plan.canaries

    def _number(self, hosts: Sequence[HostRecord]) -> None:
        numbers = {name: number for number, wave in enumerate(self._run.waves, 1) for name in wave}
        for host in hosts:
            host.wave = numbers.get(host.name)
        self._store.save(*hosts)

    def _open_wave(self, wave: int) -> None:
        run = self._run
        self.close_wave()
        if wave == 1:
            # Staging came after the plan, and may have lost hosts.
            self._count_failures(self._store.hosts(run.hosts))
        run.open_wave, run.waiting = wave, list(run.waves[wave - 1])
        if run.pause_due and self._settings.pause and not run.halted:
            self._say(f"Pausing for {self._settings.pause} seconds before wave {wave}.")
            time.sleep(self._settings.pause)
        run.pause_due = False

    def _soak(self) -> list[str]:
        run = self._run
        if run.soaked or not self._settings.soak:
            return []
        hosts = [host for host in self._store.hosts(run.turn) if host.outcome == "updated"]
        if hosts:
            self._say(f"Soaking for {self._settings.soak} seconds; then the health checks run again.")
            time.sleep(self._settings.soak)
        for host in hosts:
            host.start_at, host.outcome = "soak", None
        self._store.save(*hosts)
        run.soaked = True
        return [host.name for host in hosts]

    def _admit(self) -> list[str]:
        run = self._run
        now = datetime.now(timezone.utc)
        hosts = [host for host in self._store.hosts(run.waiting) if self._returning or not host.outcome]
        admitted: list[HostRecord] = []
        busy: Counter[str | None] = Counter()
        canaries: Counter[str] = Counter()
        run.waiting = []
        for host in hosts:
            unproven = bool(run.canaries) and host.image not in run.proven_images and not self._returning
            # A host in mid-trial is finished whatever else holds: its guard may be ticking.
            must_finish = host.down and host.survey["trial"] is not None
            room = self._room(host)
            if not must_finish and (run.return_halted if self._returning else run.halted):
                self._pass_over(host, "not_attempted", "the run was halted")
            elif not must_finish and (windows := closed_windows(host, now)):
                self._pass_over(host, "deferred", f"it is outside its maintenance window ({windows})")
            elif not host.down and room <= 0:
                self._pass_over(host, "not_attempted", self._full_domain(host))
            elif not host.down and (busy[host.domain] >= room or (unproven and canaries[host.image] >= run.canaries)):
                run.waiting.append(host.name)
            else:
                host.canary = host.canary or unproven
                admitted.append(host)
                busy[host.domain] += 1
                canaries[host.image] += 1
        for host in admitted:
            host.companions = len(admitted) - 1
            if self._returning:
                host.outcome = None
                host.explain("taken back because the run was halted")
        self._store.save(*hosts)
        return [host.name for host in admitted]

    def _room(self, host: HostRecord) -> float:
        if host.domain is None:
            return math.inf
        return self._settings.max_down_per_domain - self._run.down.get(host.domain, 0)

    def _full_domain(self, host: HostRecord) -> str:
        return f"its failure domain {host.domain!r} has as many hosts down as are allowed"

    def _pass_over(self, host: HostRecord, outcome: str, reason: str) -> None:
        if self._returning:
            host.explain(f"not taken back: {reason}")
        else:
            host.end(outcome, reason)
            self._count_down(host)

    def _settle_turn(self) -> None:
        run = self._run
        hosts = self._store.hosts(run.turn)
        run.turn = []
        for host in hosts:
            if not host.outcome:
                end_lost_host(host)
                self._store.save(host)
            self._count_down(host)
            if self._returning:
                run.return_halted = run.return_halted or host.outcome != "rolled_back"
            elif self._is_failure(host):
                run.failures += 1
                if host.canary:
                    run.halted = run.halted or f"the canary {host.name} failed"
            elif host.outcome == GOAL_BY_MODE[self._settings.mode] and host.image not in run.proven_images:
                run.proven_images.append(host.image)
        self._check_budget()

    def _count_failures(self, hosts: Sequence[HostRecord]) -> None:
        self._run.failures, self._run.down = sum(map(self._is_failure, hosts)), {}
        for host in hosts:
            if host.outcome:
                self._count_down(host)
        self._check_budget()

    def _count_down(self, host: HostRecord) -> None:
        if host.down and host.domain is not None:
            self._run.down[host.domain] = self._run.down.get(host.domain, 0) + 1

    def _is_failure(self, host: HostRecord) -> bool:
        return host.outcome in _FAILURES and host.outcome != GOAL_BY_MODE[self._settings.mode]

    def _check_budget(self) -> None:
        run = self._run
        allowed = math.floor(self._settings.max_failures.of(len(run.hosts)))
        if run.failures > allowed and not run.halted and self._settings.mode != "stage":
            count = "1 host" if run.failures == 1 else f"{run.failures} hosts"
            run.halted = f"{count} failed, and rollout_max_failures allows {allowed}"


def closed_windows(host: HostRecord, now: datetime) -> str:
    """The host's windows in words, if it has some and none is open."""
    windows = [parse_window(window, host.timezone) for window in host.windows]
    return "" if any(window.is_open(now) for window in windows) else "; ".join(map(str, windows))


def end_lost_host(host: HostRecord) -> None:
    """Ansible drops a host from the play when a task of the operator's cannot reach it."""
    where = f" during its {host.todo[0].partition(':')[0]} tasks" if host.todo else ""
    host.down = True
    host.end("unreachable", f"Ansible lost the host, or was stopped,{where}" if where else "Ansible lost the host")
