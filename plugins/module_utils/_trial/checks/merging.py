"""The extensions of a host that has some. Each method imports their code itself: a host compiles all that it loads."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from ..._system.rollout_record import Trial
from .extensions import Extensions, has_extensions


class BootedExtensions(Extensions):
    def lost_at_boot(self, changes: Mapping[str, Any], renewed: Sequence[str], systemd: int | None) -> list[str]:
        if not has_extensions(self._machine.root):
            return []
        from ..._sysext import boot_losses

        losses = boot_losses.lost_at_boot(self._machine, changes, renewed, systemd)
        return [f"{loss.name} ({loss.reason})" for loss in losses]

    def note_before_boot(self, trial: Trial) -> None:
        """One that has the old version in its name goes with that version."""
        from ..._sysext import boot_losses

        old_version = re.compile(rf"[_-]{re.escape(trial.previous or '')}(?![0-9])")
        trial.extensions = [key for key in boot_losses.lasting_merges(self._machine) if not old_version.search(key)]
        trial.unmerged = [loss.key for loss in boot_losses.missing_after_boot(self._machine, ())]

    def missing(self, trial: Trial) -> list[str]:
        """What was not merged before the trial is not held against it."""
        from ..._sysext import boot_losses

        return [
            f"the {loss.kind} {loss.name} is not merged: {loss.reason}"
            for loss in boot_losses.missing_after_boot(self._machine, trial.extensions)
            if loss.key not in trial.unmerged
        ]
