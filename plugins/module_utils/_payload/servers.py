"""What a run has learnt about a server and the line to it, and the pauses between tries."""

from __future__ import annotations

import math
import random
import time
from dataclasses import dataclass

_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_RETRY_AFTER = 0.25, 30, 300
# Apache's default limit. That many also fit the 8 KiB that servers allow a header.
_MOST_RANGES = 200
# Below this, the time is that of the programs at both ends more than of the line.
_NEAR = 0.01


@dataclass
class Server:
    """Threads share it without a lock: the figures are estimates, and a lost update does no harm.

    `round_trip` is the shortest wait for an answer so far, and `rate` the most bytes that came in a second.
    `interval` is the pause that a request has cost on average, once the server has begun to turn some away.
    One that `is_serial` answers one request at a time.
    """

    round_trip: float = math.inf
    rate: float = 0
    interval: float = 0
    ranges_per_request: int = _MOST_RANGES
    is_serial: bool = False
    answers_since_pause: int = 0
    bytes_received: int = 0
    failed_at: float = 0
    not_before: float = 0

    @property
    def has_answered(self) -> bool:
        return self.round_trip < math.inf

    @property
    def latency(self) -> float:
        return self.round_trip if self.has_answered and self.round_trip > _NEAR else 0

    @property
    def time_to_wait(self) -> float:
        return max(0, self.not_before - time.monotonic())

    def note_answer(self, seconds: float) -> None:
        self.round_trip = min(self.round_trip, seconds)
        self.answers_since_pause += 1

    def note_delivery(self, size: int, seconds: float) -> None:
        """Data waits in buffers and then comes at once, so a very short time says little."""
        self.rate = max(self.rate, size / max(seconds, self.latency / 2, 2 * _NEAR))

    def note_failure(self) -> None:
        self.failed_at = time.monotonic()

    def note_retry_after(self, seconds: float) -> None:
        self.not_before = max(self.not_before, time.monotonic() + min(seconds, _LONGEST_RETRY_AFTER))

    def note_throttling(self, attempt: int) -> None:
        self.interval = max(_backoff(attempt), self.time_to_wait) / max(1, self.answers_since_pause)
        self.answers_since_pause = 0

    def wait(self) -> None:
        if seconds := self.time_to_wait:
            time.sleep(seconds)


def pause(attempt: int) -> None:
    """The jitter keeps a fleet from coming back all at once."""
    time.sleep(_backoff(attempt) * random.uniform(0.75, 1))


def _backoff(attempt: int) -> float:
    return float(min(_FIRST_PAUSE * 2 ** min(attempt - 1, 20), _LONGEST_PAUSE))
