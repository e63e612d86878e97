"""Reads a target as the kind that its Type= names. It is the one file that knows them all."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace

from ...._formats.versions import version_key
from ...._system.disk.block import attached_files
from ...._system.files.lasting import in_each_view
from ...._system.files.root import Root
from ...definitions.schema import TREE_TYPES, ResourceType
from ...definitions.transfer import Transfer
from ..instance import Instance, State
from ..locations import Listings
from .file import FileTarget
from .interface import Link, Target
from .partition import PartitionTarget
from .tree import TreeTarget

_TARGETS: dict[ResourceType, type[Target]] = {
    ResourceType.PARTITION: PartitionTarget,
    ResourceType.REGULAR_FILE: FileTarget,
    **dict.fromkeys(TREE_TYPES, TreeTarget),
}


def read_target(root: Root, transfer: Transfer, listings: Listings) -> Target:
    target = _TARGETS[transfer.target.type].read(root, transfer, listings)
    # Of two with one version, systemd drops the later first.
    ordered = sorted(target.instances, key=lambda instance: version_key(instance.version), reverse=True)[::-1]
    return replace(target, instances=tuple(ordered), link=_read_link(root, target))


def with_loop_devices(targets: Sequence[Target]) -> tuple[Target, ...]:
    """An image file is merged, or mounted in any other way, through a loop device."""
    loops = attached_files() if any(target.instances and not target.table for target in targets) else {}

    def with_loop(instance: Instance) -> Instance:
        with contextlib.suppress(FileNotFoundError):
            status = os.stat(instance.path)
            if instance.state is State.INSTALLED and (node := loops.get((status.st_dev, status.st_ino))):
                return replace(instance, merged=f"it is merged or mounted through {node}")
        return instance

    return tuple(
        replace(target, instances=tuple(map(with_loop, target.instances))) if loops and not target.table else target
        for target in targets
    )


def _read_link(root: Root, target: Target) -> Link | None:
    name = target.definition.current_symlink
    if not name:
        return None
    inside = os.path.join(root.inside(target.location), name)
    path = root.resolve(inside, follow=False)
    running, *beneath = in_each_view(root, path, lambda: _link_at(root, path))
    return replace(running, differs_at_boot=any(link != running and not link.blocked for link in beneath))


def _link_at(root: Root, path: str) -> Link:
    if not os.path.islink(path):
        return Link(path, None, blocked=os.path.lexists(path))
    written = os.path.join(os.path.dirname(root.inside(path)), os.readlink(path))
    return Link(path, root.resolve(written, follow=False), blocked=False)
