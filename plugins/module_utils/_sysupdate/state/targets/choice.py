"""Reads a target as the kind that its Type= names. It is the one file that knows them all."""

from __future__ import annotations

import os
from dataclasses import replace

from ...._formats.versions import version_key
from ...._system.files.lasting import in_each_view
from ...._system.files.root import Root
from ...definitions.schema import TREE_TYPES, ResourceType
from ...definitions.transfer import Transfer
from .file import FileTarget
from .interface import Link, Target
from .partition import PartitionTarget
from .tree import TreeTarget

_TARGETS: dict[ResourceType, type[Target]] = {
    ResourceType.PARTITION: PartitionTarget,
    ResourceType.REGULAR_FILE: FileTarget,
    **dict.fromkeys(TREE_TYPES, TreeTarget),
}


def read_target(root: Root, transfer: Transfer) -> Target:
    target = _TARGETS[transfer.target.type].read(root, transfer)
    # Of two with one version, systemd drops the later first.
    ordered = sorted(target.instances, key=lambda instance: version_key(instance.version), reverse=True)[::-1]
    return replace(target, instances=tuple(ordered), link=_read_link(root, target))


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
