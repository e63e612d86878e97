"""The one clock of a run. The steady one is the same in all of the controller's processes."""

from __future__ import annotations

import time

from ..fleet.state import Moment

# It goes on while a laptop sleeps, so that a run knows when it was not watching. On a Mac the second one does.
_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class Clock:
    def steady(self) -> float:
        return time.clock_gettime(_STEADY)

    def now(self) -> Moment:
        return Moment(self.steady(), time.time())

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)
