"""The way in which a version that is installed comes to run. Each way is a subclass in a file of its own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from ..._formats.versions import same_version
from ..._system.rollout_record import Record, Trial


class Activation(ABC):
    """What it tells is as `read` last found it. Each method that changes the host can be called again after a kill."""

    @abstractmethod
    def read(self) -> None: ...

    @property
    @abstractmethod
    def running(self) -> str | None:
        """The version that is in service."""

    @property
    @abstractmethod
    def next_version(self) -> str | None:
        """The one that a reboot would start. None if that is not known, or no reboot is involved."""

    def runs(self, version: str | None) -> bool:
        return same_version(self.running, version or None)

    @abstractmethod
    def versions(self) -> list[str]:
        """Those that are installed."""

    @abstractmethod
    def bad_versions(self) -> list[str]:
        """Those that the boot loader has marked bad."""

    @abstractmethod
    def parts_of(self, version: str | None) -> list[str]:
        """The transfers that hold it."""

    @abstractmethod
    def wrong_boot(self, trial: Trial) -> str:
        """How the running version was started in another way than the trial asked for, if it was."""

    @abstractmethod
    def did_not_boot(self, trial: Trial, record: Record) -> bool:
        """Whether there is evidence that the trial's version was tried, and none that it came up whole."""

    @abstractmethod
    def lost_trial(self, boot_id: str | None) -> Trial | None:
        """The trial that the host shows signs of, when its record is gone."""

    @abstractmethod
    def require_safe(self) -> None:
        """Raises if the host must not be switched to any version."""

    @abstractmethod
    def require_startable(self, version: str) -> None:
        """Raises if the version, as far as it is on the host, could not be started."""

    @abstractmethod
    def require_way_back(self, trial: Trial) -> None:
        """Raises if going back would leave the host worse off than staying."""

    @abstractmethod
    def note_before(self, trial: Trial) -> None:
        """Adds to a new trial what must be put back at its end."""

    @abstractmethod
    def hold_previous(self, trial: Trial) -> None:
        """Keeps the new version from becoming the default by being installed."""

    @abstractmethod
    def start(self, trial: Trial, record: Record, save: Callable[[], None]) -> list[str]:
        """Starts the version, or has the next boot try it. What it returns counts as a failed health check."""

    @abstractmethod
    def before_checks(self, trial: Trial) -> None:
        """Sees that the checks get the time that they need."""

    @abstractmethod
    def confirm(self, trial: Trial) -> None:
        """Makes the trial's version the one that stays."""

    @abstractmethod
    def go_back(self, trial: Trial) -> list[str]:
        """As `start`, for the previous version."""

    @abstractmethod
    def settle_previous(self, trial: Trial) -> None:
        """As `confirm`, for the previous version."""

    @abstractmethod
    def stay(self, trial: Trial) -> None:
        """Undoes `go_back` before the reboot that would have completed it."""
