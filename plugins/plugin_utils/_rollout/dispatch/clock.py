"""The one clock of a run. The steady one is the same in all of the controller's processes."""

from __future__ import annotations

import time

from ..fleet.state import Moment


class Clock:
    def steady(self) -> float:
        return time.monotonic()

    def now(self) -> Moment:
        return Moment(self.steady(), time.time())

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)
