"""Extensions in a rollout. Their code is large, so only a host that has some is sent it, with `merging.py`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..._sysext.definitions.kinds import KINDS
from ..._system.files.root import Root
from ..._system.machine import Machine
from ..._system.mounts.mountinfo import read_mounts
from ..._system.rollout_record import Trial
from ..installation import Installation


def has_extensions(root: Root) -> bool:
    directories = (path for kind in KINDS.values() for path in (*kind.search_paths, *kind.initrd_paths))
    return any(map(root.names, directories)) or any(mount.is_merge for mount in read_mounts())


class Extensions:
    """Those of a host that has none."""

    def __init__(self, machine: Machine) -> None:
        self._machine = machine

    def lost_at_boot(self, changes: Mapping[str, Any], renewed: Sequence[str], systemd: int | None) -> list[str]:
        return []

    def note_before_boot(self, trial: Trial) -> None:
        trial.extensions, trial.unmerged = [], []

    def missing(self, trial: Trial) -> list[str]:
        return [f"the {key.replace(':', ' ')} is not merged: its image is gone" for key in trial.extensions]

    def refresh(self, kinds: Sequence[str], lock_timeout: int, installation: Installation) -> list[str]:
        """Says which of the installation's own extensions do not merge, and why."""
        raise NotImplementedError("a step that merges is always sent with the code for it")
