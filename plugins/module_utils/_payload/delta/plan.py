"""Which requests fetch the missing frames soonest. Costs are in bytes: a wait counts as what the line could carry."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from dataclasses import dataclass

from ..network import Network
from ..servers import Server

Span = tuple[int, int]

LONGEST_SPAN = 256 << 10
# How much of a section may be fetched before it is needed.
READ_AHEAD = 12 << 20
# The headers of a request and its answer, and those of one part of an answer with several ranges.
REQUEST_BYTES = 600
_PART_BYTES = 120


@dataclass(frozen=True)
class Pace:
    """`wait` is what each request costs beyond its bytes, when all `connections` are busy."""

    connections: int
    ranges_per_request: int
    wait: float

    @property
    def gap(self) -> float:
        """Up to this size, fetching what lies between two spans is cheaper than another range."""
        share = (REQUEST_BYTES + self.wait) / self.ranges_per_request
        return share if self.ranges_per_request == 1 else share + _PART_BYTES


@dataclass(frozen=True)
class Request:
    """The `ranges` cover the `spans`, and the gaps that are fetched along."""

    spans: list[Span]
    ranges: list[Span]


def line_rate(network: Network, server: Server) -> float:
    return min(server.rate, network.options.bytes_per_second or server.rate)


def pace_of(server: Server, rate: float, connections: int) -> Pace:
    """Where no request has to wait, each has one range, as the headers of parts would only add to the bodies."""
    seconds = max(server.latency / connections, server.interval)
    return Pace(connections, server.ranges_per_request if seconds else 1, seconds * rate)


def take_request(spans: collections.deque[Span], pace: Pace) -> Request:
    """Takes from the left as much as one request should carry."""
    request = Request([], [])
    gap, room = pace.gap, READ_AHEAD // pace.connections
    while spans and room > 0:
        start, end = spans[0]
        if request.ranges and start - request.ranges[-1][1] <= gap:
            request.ranges[-1] = request.ranges[-1][0], end
        elif len(request.ranges) < pace.ranges_per_request:
            request.ranges.append((start, end))
        else:
            break
        request.spans.append(spans.popleft())
        room -= end - start
    return request


def take_sounding(spans: collections.deque[Span], size: float) -> Request:
    """One range of about this size, whatever its gaps. Small requests cannot show how fast a line is."""
    taken = [spans.popleft()]
    while spans and taken[-1][1] - taken[0][0] < size and spans[0][1] - taken[0][0] <= 2 * size:
        taken.append(spans.popleft())
    return Request(taken, [(taken[0][0], taken[-1][1])])


def cost_of(sections: Iterable[Iterable[Span]], pace: Pace) -> float:
    """Some requests wait while others fill the line, so the greater of the two counts. A full download waits once."""
    size = requests = 0
    for spans in map(collections.deque, sections):
        while spans:
            ranges = take_request(spans, pace).ranges
            size += REQUEST_BYTES + _PART_BYTES * (len(ranges) - 1) + sum(end - start for start, end in ranges)
            requests += 1
    return max(size, (requests - 1) * pace.wait)
