"""Extensions in a rollout. Each function imports their code itself: a host compiles all that a step imports."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from .._sysext.definitions.kinds import KINDS
from .._system.machine import Machine
from .._system.mounts.mountinfo import read_mounts
from .._system.rollout_record import Trial
from .installation import Installation


def lost_at_boot(machine: Machine, release_changes: Mapping[str, Any], renewed: Sequence[str]) -> list[str]:
    if not _may_have_any(machine):
        return []
    from .._sysext import boot_losses as losses

    return [f"{loss.name} ({loss.reason})" for loss in losses.lost_at_boot(machine, release_changes, renewed)]


def note_before_boot(machine: Machine, trial: Trial) -> None:
    """One that has the old version in its name goes with that version."""
    if not _may_have_any(machine):
        trial.extensions, trial.unmerged = [], []
        return
    from .._sysext import boot_losses as losses

    old_version = re.compile(rf"[_-]{re.escape(trial.previous or '')}(?![0-9])")
    trial.extensions = [key for key in losses.lasting_merges(machine) if not old_version.search(key)]
    trial.unmerged = [loss.key for loss in losses.missing_after_boot(machine, ())]


def missing(machine: Machine, trial: Trial) -> list[str]:
    """What was not merged before the trial is not held against it."""
    if not (trial.extensions or _may_have_any(machine)):
        return []
    from .._sysext import boot_losses as losses

    return [
        f"the {loss.kind} {loss.name} is not merged: {loss.reason}"
        for loss in losses.missing_after_boot(machine, trial.extensions)
        if loss.key not in trial.unmerged
    ]


def refresh(machine: Machine, kinds: Sequence[str], lock_timeout: int, installation: Installation) -> list[str]:
    """Says which of the component's own extensions do not merge, and why."""
    from .._configure.merge import merge
    from .._sysext.info import InfoOptions, describe
    from .._sysext.options import MergeOptions
    from .._sysext.state.inspection import Status

    problems = []
    for kind in (KINDS[name] for name in kinds):
        if merge(machine, MergeOptions(kind, lock_timeout=lock_timeout), check_mode=False).skipped_extensions:
            problems += [
                f"{image.name} does not merge: {image.reason}"
                for image in describe(machine, InfoOptions(kind)).images
                if image.status in (Status.INCOMPATIBLE, Status.BROKEN) and installation.installs(image.resolved_path)
            ]
    return problems


def _may_have_any(machine: Machine) -> bool:
    directories = (path for kind in KINDS.values() for path in (*kind.search_paths, *kind.initrd_paths))
    return any(map(machine.root.names, directories)) or any(mount.is_merge for mount in read_mounts())
