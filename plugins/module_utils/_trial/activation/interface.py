"""The way in which a version that is installed comes to run. Each way is a subclass in a file of its own."""

# ruff: noqa: B027

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from ..._errors import FleetError
from ..._formats.versions import same_version
from ..._system.machine import Machine
from ..._system.rollout_record import Record, Trial
from ..._sysupdate.update import UpdateState
from ..installation import Installation, read_installation, update_to
from ..options import StepOptions
from ..protocol import GuardKind


class Activation(ABC):
    """`installation` is the host as `read` last found it. Where a method is not abstract, most ways need nothing."""

    installation: Installation

    def __init__(self, machine: Machine, options: StepOptions) -> None:
        self._machine, self._options = machine, options

    @property
    @abstractmethod
    def running(self) -> str | None:
        """The version that is in service."""

    def runs(self, version: str | None) -> bool:
        return same_version(self.running, version or None)

    def read(self, *, offline: bool = True) -> None:
        self.installation = read_installation(self._machine, self._options.selection, offline=offline)

    @abstractmethod
    def read_record(self) -> Record:
        """From a place that both versions see."""

    # Before a trial. None of these changes the host.

    def bad_versions(self) -> list[str]:
        """Those that the boot loader has marked bad."""
        return []

    def warn_of_surprises(self) -> None:
        """Of what a trial would do differently from a plain reboot."""

    def require_possible(self, version: str) -> None:
        """Raises if no rollout to the version can work, not even one that only stages it."""

    def require_safe(self) -> None:
        """Raises if the host must not be switched to any version."""

    def require_startable(self, version: str) -> None:
        """Raises if the version, as far as it is on the host, could not be started."""

    def require_entry(self, version: str) -> None:
        """Raises if the version, which is installed, cannot be chosen."""

    def choose_guard(self) -> tuple[GuardKind | None, str]:
        """The guard that a trial would get or, with None, the reason that it lacks one."""
        return None, ""

    def against_fallback(self) -> str:
        """Why the running version cannot be counted on to follow a failed one, if it cannot."""
        return ""

    def against_unsealing(self) -> str | None:
        """Why the new version may not be able to unlock the host's disk."""
        return None

    def lost_extensions(self, version: str, renewed: Sequence[str]) -> list[str]:
        """The extensions in the directories `renewed` are replaced along with the version."""
        return []

    # In a trial. Each can be run again after a kill.

    def note_before(self, trial: Trial) -> None:
        """Adds to a new trial what must be put back at its end."""

    def hold_previous(self, trial: Trial) -> None:
        """Keeps the new version from becoming the default by being installed."""

    @abstractmethod
    def start(self, trial: Trial, record: Record) -> list[str]:
        """Starts the version, or has the next boot try it. What it returns counts as a failed health check."""

    def wrong_boot(self, trial: Trial) -> str:
        """How the running version was started in another way than the trial asked for, if it was."""
        return ""

    def warn_of_mismatch(self, version: str) -> None:
        """Where the running version calls itself by another name."""

    def confirm(self, trial: Trial, version: str) -> None:
        """Makes the version the one that stays."""

    def require_way_back(self, trial: Trial) -> None:
        """Raises if going back would leave the host worse off than staying."""

    @abstractmethod
    def go_back(self, trial: Trial) -> list[str]:
        """As `start`, for the previous version."""

    def stay(self, trial: Trial) -> None:
        """Undoes `go_back` before the reboot that would have completed it."""

    def close_rejected(self, trial: Trial) -> None:
        """The host is back on the previous version."""

    def _try_update(self, state: UpdateState, version: str) -> None:
        """The way back goes on whatever fails here. Which version then runs is checked afterwards."""
        try:
            update_to(self._machine, self._options, state, version)
        except (FleetError, OSError) as error:
            self._machine.warn(f"{version} could not be made {state}: {error}")
