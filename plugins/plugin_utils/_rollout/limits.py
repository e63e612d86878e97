"""Whether one more host may be taken out of service, and whether too many have failed."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable

from .run_state import HostState, RunState
from .settings.run import Mode


def domain_limits(hosts: Iterable[HostState]) -> dict[str, int]:
    """The strictest of each domain's hosts."""
    limits: dict[str, int] = {}
    for place in (host.place for host in hosts):
        if place.domain is not None:
            limits[place.domain] = min(place.limit, limits.get(place.domain, place.limit))
    return limits


def most_at_work(run: RunState) -> int:
    share = run.settings.max_down
    return max(1, math.floor(share.of(len(run.hosts)))) if share else run.terms.forks


def budget_overrun(run: RunState) -> str | None:
    # A rollback is the way out of trouble, so hosts that were lost before it began must not stand in its way.
    counted = [host for host in run.hosts.values() if host.started or run.settings.mode is Mode.ROLLOUT]
    failures = sum(map(run.is_failure, counted))
    allowed = math.floor(run.settings.max_failures.of(len(run.hosts)))
    if failures <= allowed or run.settings.mode is Mode.STAGE:
        return None
    return f"{failures} host{'s' * (failures > 1)} failed, and rollout_max_failures allows {allowed}"


class Limits:
    """A sick host counts against a healthy neighbour, but not against a sick one, or none of them could be cured."""

    def __init__(self, run: RunState) -> None:
        hosts = run.hosts.values()
        self._most_at_work = most_at_work(run)
        self._at_work = sum(host.order is not None for host in hosts)
        # None stands for the whole fleet.
        self._limits: dict[str | None, int] = dict(domain_limits(hosts).items())
        if run.settings.max_down:
            self._limits[None] = self._most_at_work
        self._down: Counter[str | None] = Counter()
        self._sick: Counter[str | None] = Counter()
        for host in hosts:
            if host.down or host.sick:
                (self._down if host.down else self._sick).update(self._groups(host))

    @property
    def has_free_hands(self) -> bool:
        return self._at_work < self._most_at_work

    def obstacle(self, host: HostState) -> str:
        """Why the host cannot go down now, if it cannot."""
        for group in self._groups(host) if host.may_be_serving or not host.down else ():
            if self._down[group] - host.down + (0 if host.sick else self._sick[group]) >= self._limits[group]:
                what = "the fleet" if group is None else f"its failure domain {group!r}"
                return f"{what} has as many hosts down or unhealthy as are allowed"
        return ""

    def add_work(self, host: HostState, *, takes_down: bool) -> None:
        self._at_work += 1
        if takes_down and not host.down:
            self._down.update(self._groups(host))
            self._sick.subtract(self._groups(host) if host.sick else ())

    def _groups(self, host: HostState) -> list[str | None]:
        return [group for group in dict.fromkeys((host.place.domain, None)) if group in self._limits]
