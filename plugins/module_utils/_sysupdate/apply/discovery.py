"""Steers systemd's discovery of root and /usr partitions, for kernels that do not name theirs.

Discovery takes the newest label that has no no-auto flag, so that flag is how a newer version is passed over.
"""

from __future__ import annotations

from dataclasses import replace

from ..._formats.disk.partition_types import NO_AUTO_FLAG
from ..._formats.versions import compare_versions
from ..._system.disk.table import rewrite_table
from ..state.booted import core
from ..state.installed import Installed
from ..state.instance import State


def make_discovered(installed: Installed, version: str, *, lock_timeout: float) -> None:
    """One write for each disk, so that a version's data and its hashes are never told apart."""
    targets = [target for target in core(installed.targets) if target.transfer.os_mount]
    for disk in dict.fromkeys(target.location for target in targets):
        changes = []
        for instance in (
            one for target in targets if target.location == disk for one in target.having(State.INSTALLED)
        ):
            order, partition = compare_versions(instance.version, version), instance.partition
            if partition and order >= 0:
                flags = partition.flags | NO_AUTO_FLAG if order else partition.flags & ~NO_AUTO_FLAG
                changes += [(partition, replace(partition, flags=flags))] if flags != partition.flags else []
        if changes:
            rewrite_table(disk, changes, lock_timeout=lock_timeout)
