"""A cap on bytes a second, shared through a file by all processes of a run."""

from __future__ import annotations

import fcntl
import time
from dataclasses import dataclass

# It makes up for the time that sending the last piece took.
_CREDIT = 0.5


@dataclass(frozen=True)
class Cap:
    path: str
    rate: float

    def wait_for(self, size: int) -> None:
        """Books the next free stretch of the line, and returns at its end."""
        with open(self.path, "a+", encoding="ascii") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            now = time.monotonic()
            free_at = max(float(file.read() or now), now - _CREDIT) + size / self.rate
            file.truncate(0)
            file.write(repr(free_at))
        time.sleep(max(0, free_at - now))
