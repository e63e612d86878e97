"""What the ways to start a version have in common on a real host, and what the survey asks of each."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence

from ..._system.machine import Machine
from ..._system.rollout_record import GuardKind
from ..._sysupdate.options import Selection
from ..checks.extensions import Extensions
from ..installation import Installation, read_installation
from ..protocol import Request, Risk
from .interface import Activation


class HostActivation(Activation):
    installation: Installation

    def __init__(self, machine: Machine, selection: Selection, request: Request, extensions: Extensions) -> None:
        self._machine, self._selection, self._request, self._extensions = machine, selection, request, extensions

    def read(self) -> None:
        self.installation = read_installation(self._machine, self._selection)

    def versions(self) -> list[str]:
        return self.installation.versions

    def parts_of(self, version: str | None) -> list[str]:
        return self.installation.transfers_with(version)

    @abstractmethod
    def require_possible(self, version: str) -> None:
        """Raises if no rollout to the version can work, not even one that only stages it."""

    @abstractmethod
    def require_entry(self, version: str) -> None:
        """Raises if the version, which is installed, cannot be chosen."""

    @abstractmethod
    def warn_of_surprises(self) -> None:
        """Of what a trial would do differently from a plain reboot."""

    @abstractmethod
    def risks(self, version: str, renewed: Sequence[str]) -> tuple[GuardKind | None, Mapping[Risk, str]]:
        """With the guard that a trial would get. The extensions in the directories `renewed` are replaced too."""
