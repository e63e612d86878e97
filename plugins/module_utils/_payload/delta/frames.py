"""Keeps the missing frames on their way. Each request is planned when it is sent, from what the line has shown."""

from __future__ import annotations

import collections
import heapq
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..._system.http.transport import MAX_CONNECTIONS, THROTTLED, DownloadError
from ..._system.threads import start_thread, try_thread
from ..fetch import combine_errors
from ..mirrors import Address
from ..network import Network
from ..servers import pause
from .plan import READ_AHEAD, Pace, Request, Span, cost_of, line_rate, pace_of, take_request, take_sounding
from .ranges import read_ranges

_NEAR_CONNECTIONS = 8
_SMALLEST_SOUNDING = 256 << 10


class WholeIsFasterError(Exception):
    """What is still missing would cost more than the payload."""


@dataclass(eq=False)
class _Section:
    """`ahead` counts the bytes that are on their way or have arrived. `awaited` is the span that the reader needs."""

    unrequested: collections.deque[Span]
    arrived: dict[int, bytes] = field(default_factory=dict)
    ahead: int = 0
    awaited: int = -1
    current: tuple[int, bytes] = (0, b"")

    @property
    def wants_request(self) -> bool:
        return bool(self.unrequested) and (self.ahead < READ_AHEAD or self.unrequested[0][0] == self.awaited)


class FrameSupply:
    """A setback starts a new round, after a pause. Requests of an earlier round that fail do not count again."""

    def __init__(
        self, network: Network, addresses: list[Address], sections: Sequence[list[Span]], highest_cost: float
    ) -> None:
        self._network = network
        self._addresses = list(addresses)
        self._sections = [_Section(collections.deque(spans)) for spans in sections]
        self._highest_cost = highest_cost
        self._connections = MAX_CONNECTIONS if network.server(addresses[0]).latency else _NEAR_CONNECTIONS
        lock = threading.Lock()
        self._arrival, self._work_to_do = threading.Condition(lock), threading.Condition(lock)
        self._errors: dict[Address, DownloadError] = {}
        self._error: BaseException | None = None
        self._round = self._fruitless_rounds = self._busy = 0
        self._is_pausing = self._is_closed = False
        self._judged_gap = self._sounded_rate = 0.0
        self._sounding: Request | None = None
        self.bytes_done = 0
        self.bytes_total = sum(end - start for spans in sections for start, end in spans)
        self._pace(addresses[0])
        start_thread(self._work)
        # There, more requests would only overtake each other, and a cut costs what has arrived before its turn.
        for _connection in range(0 if network.server(addresses[0]).is_serial else self._connections - 1):
            try_thread(self._work)

    def take(self, number: int, start: int, length: int) -> bytes:
        """The frames of each section must be taken in order."""
        section = self._sections[number]
        at, data = section.current
        if start >= at + len(data):
            with self._arrival:
                section.awaited = start
                while start not in section.arrived:
                    if self._error:
                        raise self._error
                    self._wake_worker()
                    self._arrival.wait()
                at, data = section.current = start, section.arrived.pop(start)
                section.ahead -= len(data)
                self._wake_worker()
        return data[start - at : start - at + length]

    def close(self) -> None:
        """The threads are not waited for: one may hang on a silent connection."""
        with self._arrival:
            self._is_closed = True
            self._work_to_do.notify_all()

    def _work(self) -> None:
        try:
            while turn := self._next_turn():
                self._fetch(*turn)
        except BaseException as error:
            with self._arrival:
                self._error, self._is_closed = self._error or error, True
                self._arrival.notify()

    def _can_request(self) -> bool:
        is_free = self._busy < self._connections and not self._is_pausing
        return is_free and any(section.wants_request for section in self._sections)

    def _wake_worker(self) -> None:
        if self._can_request():
            self._work_to_do.notify()

    def _next_turn(self) -> tuple[_Section, Address, Request, int] | None:
        with self._work_to_do:
            self._work_to_do.wait_for(lambda: self._is_closed or self._can_request())
            if self._is_closed:
                return None
            address = self._addresses[0]
            section = min((each for each in self._sections if each.wants_request), key=lambda each: each.ahead)
            request = self._plan(section, address)
            section.ahead += sum(end - start for start, end in request.spans)
            self._busy += 1
            self._wake_worker()
            return section, address, request, self._round

    def _plan(self, section: _Section, address: Address) -> Request:
        """While many round trips lie ahead, one request at a time sounds the line, until its rate stops rising."""
        server, pace = self._network.server(address), self._pace(address)
        rate = line_rate(self._network, server)
        is_long_way = len(section.unrequested) > 4 * pace.connections * pace.ranges_per_request
        if server.latency and is_long_way and not self._sounding and rate > 1.25 * self._sounded_rate:
            size = min(max(_SMALLEST_SOUNDING, 1.5 * rate * server.latency), READ_AHEAD / 2)
            self._sounding, self._sounded_rate = take_sounding(section.unrequested, size), rate
            return self._sounding
        return take_request(section.unrequested, pace)

    def _pace(self, address: Address) -> Pace:
        """Whenever requests have become much dearer, the rest is weighed against the payload again."""
        server = self._network.server(address)
        pace = pace_of(server, line_rate(self._network, server), self._connections)
        if pace.gap > 1.5 * self._judged_gap:
            self._judged_gap = pace.gap
            if cost_of((section.unrequested for section in self._sections), pace) > self._highest_cost:
                raise WholeIsFasterError
        return pace

    def _fetch(self, section: _Section, address: Address, request: Request, its_round: int) -> None:
        missing = dict(request.spans)
        failure = None
        self._network.server(address).wait()
        if self._is_closed:
            return
        try:
            rivals = list(self._addresses)
            for start, data in read_ranges(self._network, address, request, lambda: not self._is_closed, rivals):
                with self._arrival:
                    if missing.pop(start, None):
                        section.arrived[start] = data
                        self.bytes_done += len(data)
                        self._fruitless_rounds = 0
                    if start == section.awaited:
                        self._arrival.notify()
        except DownloadError as error:
            failure = error
        with self._arrival:
            self._busy -= 1
            if request is self._sounding:
                self._sounding = None
            if missing:
                section.ahead -= sum(end - start for start, end in missing.items())
                section.unrequested = collections.deque(heapq.merge(missing.items(), section.unrequested))
            if not failure or its_round != self._round or self._is_closed or not self._note_setback(address, failure):
                return
            attempt = self._fruitless_rounds
        pause(attempt)
        with self._arrival:
            self._is_pausing = False

    def _note_setback(self, address: Address, error: DownloadError) -> bool:
        """Returns whether to pause. Another place that has not failed yet is tried at once."""
        self._round += 1
        self._errors[address] = error
        self._network.note_failure(address, error)
        self._addresses.remove(address)
        if error.is_transient:
            self._addresses.append(address)
        if not self._addresses:
            raise combine_errors(self._errors)
        if error.status in THROTTLED:
            self._network.server(address).note_throttling(self._fruitless_rounds + 1)
            self._connections = max(1, self._connections // 4)
        elif self._addresses[0] not in self._errors:
            return False
        self._fruitless_rounds += 1
        if self._fruitless_rounds > self._network.options.retries:
            raise combine_errors(self._errors)
        self._network.on_retry(f"{address}: {error.message}")
        self._is_pausing = True
        return True
