"""Cuts a fleet into waves. Pure, and linear in the number of hosts."""

from __future__ import annotations

import itertools
import math
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from ..settings.amounts import Amount


@dataclass(frozen=True)
class Member:
    """Hosts with no `domain` share no limit. Hosts of different `rank` share no wave, and the lower goes first."""

    name: str
    domain: str | None = None
    image: str = ""
    rank: tuple[int, ...] = ()
    is_sick: bool = False


@dataclass(frozen=True)
class Plan:
    """`canaries` is how many hosts of each image go first."""

    waves: list[list[str]]
    canaries: int


def plan_waves(members: Sequence[Member], sizes: Sequence[Amount], room: Mapping[str, int]) -> Plan:
    """Sizes are upper bounds and the last one repeats. `room` is how many hosts of each domain a wave may take."""
    waiting = sorted(members, key=lambda member: member.rank)
    rooms = {one.domain: len(members) if one.domain is None else max(1, room[one.domain]) for one in members}
    counts = [max(1, math.ceil(size.of(len(members)))) for size in sizes]
    upcoming = itertools.chain(counts, itertools.repeat(counts[-1]))
    # A first wave of "100%" is no trial run.
    canaries = 0 if sizes[0] == Amount(Fraction(100), True) else next(upcoming)

    first = _pick_canaries(waiting, canaries, room)
    taken = set(first)
    waves = [first] if first else []
    for peers in (group for rank, group in itertools.groupby(waiting, key=lambda member: member.rank)):
        waves += _spread([member for member in peers if member.name not in taken], upcoming, rooms)
    return Plan(waves, canaries)


def _pick_canaries(members: Sequence[Member], count: int, room: Mapping[str, int]) -> list[str]:
    """Healthy hosts whose domain has room beside its sick ones. Others go first only where an image has none such."""
    first = [member for member in members if member.rank == members[0].rank]
    sick = Counter(member.domain for member in members if member.is_sick)
    fit = [one for one in first if not one.is_sick and (one.domain is None or room[one.domain] > sick[one.domain])]
    fit_images = {member.image for member in fit}
    images: Counter[str] = Counter()
    domains: Counter[str | None] = Counter()
    picked = []
    for member in (*fit, *(member for member in first if member.image not in fit_images)):
        has_room = member.domain is None or domains[member.domain] < max(1, room[member.domain])
        if images[member.image] < count and has_room:
            picked.append(member.name)
            images[member.image] += 1
            domains[member.domain] += 1
    return picked


def _spread(members: Sequence[Member], sizes: Iterator[int], rooms: Mapping[str | None, int]) -> Iterator[list[str]]:
    """Takes hosts from the domains in turn, so that every domain shrinks at the same pace."""
    queues: dict[str | None, deque[str]] = {}
    for member in members:
        queues.setdefault(member.domain, deque()).append(member.name)
    turns = deque(queues)
    while turns and (size := next(sizes, 0)):
        wave: list[str] = []
        taken: Counter[str | None] = Counter()
        full: deque[str | None] = deque()
        while turns and len(wave) < size:
            domain = turns.popleft()
            wave.append(queues[domain].popleft())
            taken[domain] += 1
            if queues[domain]:
                (turns if taken[domain] < rooms[domain] else full).append(domain)
        turns.extend(full)
        yield wave
