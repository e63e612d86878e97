"""What a host's steps need of the world outside."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar

from ...module_utils._trial.protocol import Step

_R = TypeVar("_R")


class Unreachable(Exception):
    """The host did not answer, or stopped answering."""


class Remote(Protocol):
    """`step` and `shell` raise Unreachable. A step that fails on the host raises FleetError."""

    is_local: bool

    def step(self, step: Step, result: type[_R], timeout: int, **options: Any) -> _R:
        """One run of the module rollout_host."""

    def shell(self, command: str, timeout: int) -> tuple[int, str, str]:
        """The status, output and error output of a command. It needs no Python on the host."""

    def watching(self, command: str, interval: int, report: Callable[[str], None]) -> AbstractContextManager[None]:
        """Hands the output of `command` to `report` every `interval` seconds, while the block runs."""

    def after_reboot(self) -> None:
        """The host's Python may be another now."""


class Surroundings(Protocol):
    def now(self) -> float: ...

    def sleep(self, seconds: float) -> None: ...

    def say(self, text: str, *, is_detail: bool = False) -> None:
        """A line about the host for the operator. Details show only with the rollout's own callback."""

    def publish(self) -> None:
        """Tells the scheduler of the host's state."""
