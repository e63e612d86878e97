"""What the deciding code needs from the connection to a host."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol


class Unreachable(Exception):
    """The host did not answer, or stopped answering."""


class Remote(Protocol):
    """`step` and `shell` raise Unreachable. A step that fails on the host raises FleetError."""

    is_local: bool

    def step(self, step: str, timeout: int, **options: Any) -> dict[str, Any]:
        """One run of the module rollout_host."""

    def shell(self, command: str, timeout: int) -> tuple[int, str, str]:
        """The status, output and error output of a command. It needs no Python on the host."""

    def watching(self, command: str, interval: int, report: Callable[[str], None]) -> AbstractContextManager[None]:
        """Hands the output of `command` to `report` every `interval` seconds, while the block runs a step."""

    def say(self, text: str) -> None:
        """Prints a line about the host for the operator."""
