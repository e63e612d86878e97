"""The record from which `systemd-sysupdate cleanup` finds the files whose definition has since gone."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence

from ..._system.files import durable
from ..._system.machine import Machine
from ..._system.systemd_release import systemd_release
from ..plan.actions import Action, arrivals, target_of

_DIRECTORY = "/var/lib/systemd/sysupdate/installdb"
_FIRST_SYSTEMD_WITH_CLEANUP = 262


def record_patterns(machine: Machine, component: str | None, actions: Sequence[Action]) -> None:
    """Each entry is a symlink to DIRECTORY/./PATTERN that is named after the hash of that text."""
    root = machine.root
    targets = (target_of(action) for version, action in arrivals(actions))
    entries = {
        f"{root.inside(target.location)}/./{pattern.text}"
        for target in targets
        for pattern in target.definition.match_pattern
        if not target.table
    }
    if not entries or (systemd_release(root) or 0) < _FIRST_SYSTEMD_WITH_CLEANUP:
        return
    directory = root.resolve(f"{_DIRECTORY}.{component}" if component else _DIRECTORY)
    try:
        for entry in sorted(entries):
            path = os.path.join(directory, hashlib.sha256(os.fsencode(entry)).hexdigest())
            if not os.path.islink(path):
                durable.write_symlink(path, entry)
    except OSError as error:
        machine.warn(f"systemd-sysupdate cleanup will not know of this update: {directory}: {error.strerror}")
