"""Prints what happens in a run. The rollout's own callback asks for more of it."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from ansible.utils.display import Display

from .style import STYLE
from .terminal import plain

_CLEAR_LINE = "\r\x1b[K"
_LIVE_INTERVAL = 1


class Printer:
    def __init__(self, directory: str) -> None:
        self._progress = Path(directory, "progress")

    def say(self, text: str) -> None:
        if text:
            self._draw("")
            Display().display(text)

    def about(self, host: str, text: str, *, is_detail: bool = False) -> None:
        if STYLE.details or not is_detail:
            self.say(plain(f"{host}: {text}"))

    def progress_interval(self, asked: int) -> int:
        return min(asked, _LIVE_INTERVAL) if STYLE.live else asked

    def progress(self, host: str, text: str) -> None:
        """With no text, the host's download has ended."""
        if not STYLE.live:
            self.say(text and plain(f"{host}: {text}"))
            return
        self._progress.mkdir(exist_ok=True)
        own = self._progress / str(os.getpid())
        if text:
            own.write_text(plain(f"{host}: {text}"), encoding="utf-8", errors="replace")
        else:
            own.unlink(missing_ok=True)
        parts = []
        for path in self._progress.iterdir():
            with contextlib.suppress(FileNotFoundError):
                parts.append(path.read_text(encoding="utf-8", errors="replace"))
        self._draw("  ".join(sorted(parts)))

    @staticmethod
    def _draw(line: str) -> None:
        if STYLE.live:
            Display().display(_CLEAR_LINE + line[: Display().columns], newline=False, screen_only=True)
