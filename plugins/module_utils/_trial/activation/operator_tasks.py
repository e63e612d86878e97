"""A boot loader that the operator's own tasks steer. The controller runs those between this module's steps."""

from __future__ import annotations

from ..._system.rollout_record import Trial
from .reboot import Reboot


class OperatorTasks(Reboot):
    def _boot_once(self, trial: Trial) -> None:
        """Left to rollout_boot_tasks."""

    def _boot_previous(self, trial: Trial, previous: str) -> None:
        """Left to rollout_boot_tasks."""
