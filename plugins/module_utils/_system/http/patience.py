"""When a server that does send something is still too slow."""

from __future__ import annotations

from collections.abc import Callable

from .transport import DownloadError

# In bytes a second.
_STALLED, _SLOW = 30, 1 << 10
# An hour, with the default timeout.
_MOST_TIMEOUTS_BEHIND = 120


class Patience:
    """For one file, over all requests for it. Only the time spent waiting for the server counts.

    A connection that has all but stalled is dropped. A slow server is left if there is another, and otherwise put up
    with until the file is far behind. So the size of a file bounds the time that any server can hold a run.
    """

    def __init__(self, timeout: float, has_alternative: Callable[[], bool] = lambda: False) -> None:
        self._timeout, self._has_alternative = timeout, has_alternative
        self._behind = self._behind_here = self._waited = 0.0
        self._received = 0

    def turn_to_next(self) -> None:
        self._behind_here = 0

    def note_answer(self, seconds: float) -> None:
        self._waited, self._received = 0, 0
        self._fall_behind(seconds)

    def note_read(self, seconds: float, size: int, size_from_server: int) -> None:
        """`size_from_server` also has what other connections have brought meanwhile."""
        self._waited, self._received = self._waited + seconds, self._received + size
        self._fall_behind(seconds - size_from_server / _SLOW)

    def check(self) -> None:
        """Raises DownloadError."""
        if self._waited > self._timeout:
            if self._received < _STALLED * self._waited:
                raise DownloadError("the connection has all but stalled", is_transient=True)
            self._waited, self._received = 0, 0
        if self._behind_here > self._timeout and self._has_alternative():
            raise DownloadError("it sends less than 1 KiB a second", is_transient=True)
        if self._behind > _MOST_TIMEOUTS_BEHIND * self._timeout:
            hint = "On a line that is this slow, raise download_timeout."
            raise DownloadError("it has long been sending less than 1 KiB a second", is_transient=False, hint=hint)

    def _fall_behind(self, seconds: float) -> None:
        self._behind, self._behind_here = max(0, self._behind + seconds), max(0, self._behind_here + seconds)
