"""A boot loader that the operator's own tasks steer. The controller runs those between the host's steps."""

from __future__ import annotations

import os

from ..._system.rollout_record import Record, Trial
from . import guard
from .reboot import Reboot


class OperatorTasks(Reboot):
    """Nothing is known of the loader, and all that would change it is left to rollout_boot_tasks."""

    @property
    def next_version(self) -> None:
        return None

    def did_not_boot(self, trial: Trial, record: Record) -> bool:
        """Only a guard's last words show that the version was started."""
        return any(map(os.path.exists, guard.saved_logs(self._machine.root, record)))

    def bad_versions(self) -> list[str]:
        return []

    def wrong_boot(self, trial: Trial) -> str:
        return ""

    def lost_trial(self, boot_id: str | None) -> None:
        return None

    def _against_fallback(self) -> str:
        return ""

    def require_safe(self) -> None: ...

    def require_entry(self, version: str) -> None: ...

    def warn_of_surprises(self) -> None: ...

    def note_before(self, trial: Trial) -> None: ...

    def hold_previous(self, trial: Trial) -> None: ...

    def _boot_once(self, trial: Trial) -> None: ...

    def _boot_previous(self, trial: Trial, previous: str) -> None: ...

    def _boot_always(self, trial: Trial) -> None: ...
