"""Whether one more host may be taken out of service, and whether the run must halt."""

from __future__ import annotations

import math
from collections.abc import Iterable

from ..host.goal import Errand
from ..settings.run import Mode
from .state import Host, RunState, Working

_FLEET = "the fleet"
_MOST_NAMED = 3


def domain_limits(hosts: Iterable[Host]) -> dict[str, int]:
    """The strictest of each domain's hosts."""
    limits: dict[str, int] = {}
    for host in hosts:
        for domain, limit in host.domains.items():
            limits[domain] = min(limit, limits.get(domain, limit))
    return limits


def most_at_work(run: RunState) -> int:
    share = run.settings.max_down
    return max(1, math.floor(share.of(run.size))) if share else run.terms.forks


def reason_to_halt(run: RunState) -> str | None:
    if run.settings.mode is Mode.STAGE:
        return None
    hosts, is_rollout = run.hosts.values(), run.settings.mode.tries_out
    # A rollback is the way out of trouble, so hosts that were lost before it began must not stand in its way.
    failed = [host for host in hosts if (is_rollout or host.account.started is not None) and run.is_failure(host)]
    if canary := next((host.name for host in failed if host.account.is_canary), None):
        return f"the canary {canary} failed"
    sick = _sick_on_what_goes_out(run) if is_rollout else []
    for host in sick:
        is_well_elsewhere = any(
            one.image == host.image and one.runs(host.condition.running) and not one.sickness for one in hosts
        )
        if host.account.is_canary or host.course.was_canary or not is_well_elsewhere:
            problem = f"{host.name} has fallen sick on {host.condition.running}: {host.sickness}"
            return f"{problem}; mend it, or set rollout_retry_bad to go on all the same"
    failures = len({host.name for host in (*failed, *sick)})
    allowed = math.floor(run.settings.max_failures.of(run.size))
    if failures <= allowed:
        return None
    return f"{failures} host{'s' * (failures > 1)} failed, and rollout_max_failures allows {allowed}"


def _sick_on_what_goes_out(run: RunState) -> list[Host]:
    sick = [host for host in run.hosts.values() if host.sickness and not host.task]
    releases = {
        (host.image, host.course.to_version)
        for host in (run.hosts.values() if sick else ())
        if (goal := host.pending_goal) and goal.errand is Errand.UPDATE and not host.retries_bad
    }
    return [host for host in sick if any(host.image == image and host.runs(version) for image, version in releases)]


class Limits:
    """An ailing host counts against a healthy neighbour, but not against another, or none of them could be cured."""

    def __init__(self, run: RunState) -> None:
        self._run, self._most_at_work = run, most_at_work(run)
        self._at_work = sum(isinstance(host.task, Working) for host in run.hosts.values())
        everybody = (*run.hosts.values(), *run.outsiders.values())
        self._limits = domain_limits(everybody)
        if run.settings.max_down:
            self._limits[_FLEET] = self._most_at_work
        self._down: dict[str, dict[str, Host]] = {group: {} for group in self._limits}
        self._ailing: dict[str, dict[str, Host]] = {group: {} for group in self._limits}
        for host in everybody if self._limits else ():
            self._count(host)

    @property
    def has_free_hands(self) -> bool:
        return self._at_work < self._most_at_work

    def blockers(self, host: Host) -> tuple[str, list[Host]]:
        """The group that has no room for the host, if there is one, and those that fill it."""
        for group in self._groups(host):
            down, ailing = self._down[group], {} if host.is_ailing else self._ailing[group]
            if len(down) - (host.name in down) + len(ailing) >= self._limits[group]:
                return group, [one for one in (*down.values(), *ailing.values()) if one.name != host.name]
        return "", []

    def obstacle(self, host: Host) -> str:
        """Why the host cannot go down now, if it cannot."""
        group, others = self.blockers(host)
        if not group:
            return ""
        named = [f"{one.name}{self._why(one)}" for one in others[:_MOST_NAMED]]
        problem = f"{group} has as many hosts down or unhealthy as are allowed: {', '.join(named)}"
        if any(one.name in self._run.outsiders for one in others):
            return f"{problem}. Hosts that --limit leaves out count too, unless rollout_look_beyond_limit is false"
        return problem

    def update(self, before: Host, after: Host) -> None:
        self._at_work += isinstance(after.task, Working) - isinstance(before.task, Working)
        for group in self._groups(before):
            self._down[group].pop(before.name, None)
            self._ailing[group].pop(before.name, None)
        self._count(after)

    def _count(self, host: Host) -> None:
        if host.counts_as_down or host.is_ailing:
            for group in self._groups(host):
                (self._down if host.counts_as_down else self._ailing)[group][host.name] = host

    def _groups(self, host: Host) -> list[str]:
        return [*host.domains, *([_FLEET] if _FLEET in self._limits and host.name in self._run.hosts else [])]

    @staticmethod
    def _why(host: Host) -> str:
        sighting = host.sighting
        why = sighting.outage or sighting.sickness or ("its node is cordoned" if sighting.is_cordoned else "")
        return f" ({why})" if why else ""
