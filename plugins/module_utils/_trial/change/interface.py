"""What a trial changes on a host. How the change comes to run is another matter, that of an `Activation`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ..._system.rollout_record import Trial


@dataclass(frozen=True)
class Fetched:
    changed: bool = False
    bytes_downloaded: int = 0


class Change(ABC):
    """Each method can be called again after a kill."""

    @abstractmethod
    def stage(self) -> Fetched:
        """Fetches and verifies all that is needed, and puts none of it to use."""

    @abstractmethod
    def plan(self, trial: Trial) -> None:
        """Adds to the trial what `revert` will need to know."""

    @abstractmethod
    def apply(self, trial: Trial) -> Fetched:
        """Puts what is staged in its place."""

    @abstractmethod
    def has_moved_components(self, trial: Trial) -> bool:
        """Whether any that go with the OS are at their new version."""

    @abstractmethod
    def revert(self, trial: Trial) -> None:
        """Needs no repository. It goes on whatever fails, since what then runs is checked afterwards."""

    @abstractmethod
    def reinstate(self, trial: Trial) -> None:
        """Undoes `revert`."""


class HeldChange(Change):
    """One that stays provisional until its verdict, and of which a part can start only after the reboot."""

    @abstractmethod
    def activate(self, trial: Trial) -> Fetched:
        """Starts that part. What goes wrong for the change's own sake is added to the trial's `problems`."""

    @abstractmethod
    def before_checks(self, trial: Trial) -> None:
        """Raises if the change is no longer in effect."""

    @abstractmethod
    def confirm(self, trial: Trial) -> None:
        """Makes it last. `revert` still works afterwards."""
