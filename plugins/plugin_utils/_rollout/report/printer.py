"""Prints what happens in a run. The rollout's own callback asks for more of it."""

from __future__ import annotations

from ansible.utils.display import Display

from ..._text import plain
from .style import STYLE

_CLEAR_LINE = "\r\x1b[K"
_LIVE_INTERVAL = 1


def progress_interval(asked: int) -> int:
    return min(asked, _LIVE_INTERVAL) if STYLE.live else asked


class Printer:
    def __init__(self) -> None:
        self._downloads: dict[str, str] = {}

    def say(self, text: str) -> None:
        if text:
            self._draw("")
            Display().display(text)

    def about(self, host: str, text: str, *, is_detail: bool = False) -> None:
        if text and (STYLE.details or not is_detail):
            self.say(plain(f"{host}: {text}"))

    def progress(self, host: str, text: str) -> None:
        """With no text, the host's download has ended."""
        if not STYLE.live:
            self.about(host, text)
            return
        self._downloads[host] = text and plain(f"{host}: {text}")
        self._draw("  ".join(sorted(filter(None, self._downloads.values()))))

    @staticmethod
    def _draw(line: str) -> None:
        if STYLE.live:
            Display().display(_CLEAR_LINE + line[: Display().columns], newline=False, screen_only=True)
