"""What the target of one transfer holds now."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace

from ..._formats.disk.gpt import Table
from ..._formats.disk.partition_types import unfinished_type
from ..._formats.patterns import match_first
from ..._formats.versions import version_key
from ..._system.disk.block import partition_user
from ..._system.disk.table import read_table
from ..._system.files.root import Root
from ..._system.files.trees import is_sealed, mount_within
from ..._system.files.writable import free_space, nearest_existing
from ..._system.mounts.mountinfo import is_on_fat
from ..definitions.schema import TREE_TYPES
from ..definitions.transfer import TargetDefinition, Transfer
from .instance import Instance, State
from .locations import locate_directory, locate_disk, scan
from .names import EMPTY_LABEL, PARTIAL_PREFIX, PENDING_PREFIXES, TEMPORARY_PREFIX
from .staged_slots import StagedSlots


@dataclass(frozen=True)
class Link:
    """CurrentSymlink=. `destination` is a real path. `blocked` says that something else has the link's name."""

    path: str
    destination: str | None
    blocked: bool


@dataclass(frozen=True)
class Target:
    """`location` is the real path of the directory or disk. `instances` are oldest first.

    For a disk, `stage_record` is the file that a stage would be recorded in.
    """

    transfer: Transfer
    location: str
    instances: tuple[Instance, ...]
    link: Link | None = None
    table: Table | None = None
    file_system: int = 0
    free_space: int = 0
    stage_record: str | None = None
    staged_for_others: tuple[Instance, ...] = ()

    @property
    def definition(self) -> TargetDefinition:
        return self.transfer.target

    def having(self, *states: State) -> list[Instance]:
        return [instance for instance in self.instances if instance.state in states]

    def find(self, version: str | None, *states: State) -> Instance | None:
        return next((instance for instance in self.having(*states) if instance.is_version(version)), None)

    def matches(self, name: str) -> bool:
        return match_first(self.definition.match_pattern, name) is not None

    def final_node(self, instance: Instance) -> str:
        return instance.node if instance.partition else os.path.join(self.location, instance.name)

    def linked(self) -> Instance | None:
        destination = self.link.destination if self.link else None
        return next((instance for instance in self.having(State.INSTALLED) if instance.node == destination), None)


def read_target(root: Root, transfer: Transfer) -> Target:
    target = _read_disk(root, transfer) if transfer.target.type == "partition" else _read_directory(root, transfer)
    # Of two with one version, systemd drops the later first.
    ordered = sorted(target.instances, key=lambda instance: version_key(instance.version), reverse=True)[::-1]
    return replace(target, instances=tuple(ordered), link=_read_link(root, target))


def _read_disk(root: Root, transfer: Transfer) -> Target:
    definition = transfer.target
    disk = locate_disk(root, definition)
    table = read_table(disk)
    states = {
        unfinished_type(definition.match_partition_type, state): state for state in (State.PARTIAL, State.PENDING)
    }
    states[definition.match_partition_type] = State.INSTALLED
    record = StagedSlots(root)
    instances, others = [], []
    for partition in table.partitions:
        if partition.type not in states:
            continue
        name, state = partition.label, states[partition.type]
        if staged := record.find(table, partition):
            name, state = staged.final.label, State.PENDING if staged.has_its_head(disk, partition) else State.PARTIAL
        fields = match_first(definition.match_pattern, name) if name != EMPTY_LABEL else None
        slot = Instance("", name, state, disk, partition.size, partition, staged=staged)
        if fields:
            instances.append(replace(slot, version=fields.version, used_by=partition_user(disk, partition)))
        elif staged and state is State.PENDING:
            others.append(slot)
        elif partition.label == EMPTY_LABEL:
            # A slot is free only once it has its own type back.
            state = State.EMPTY if partition.type == definition.match_partition_type else State.PARTIAL
            user = partition_user(disk, partition)
            instances.append(Instance("", EMPTY_LABEL, state, disk, partition.size, partition, user))
    return Target(
        transfer, disk, tuple(instances), table=table, stage_record=record.path, staged_for_others=tuple(others)
    )


def _read_directory(root: Root, transfer: Transfer) -> Target:
    definition = transfer.target
    directory = locate_directory(root, definition)
    wants_tree = definition.type in TREE_TYPES
    instances = []
    for name, entry in scan(directory, definition.match_pattern):
        final_name, state = _state_by_name(name)
        size = entry.stat().st_blocks * 512
        fields = match_first(definition.match_pattern, final_name)
        if state is State.LEFTOVER:
            instances.append(Instance("", name, state, entry.path, size))
        elif fields and (entry.is_dir() if wants_tree else entry.is_file()):
            if transfer.is_boot_entry and not entry.stat().st_size and is_on_fat(directory):
                # The power was cut while it got its name.
                state = State.PARTIAL
            mount = mount_within(entry.path) if wants_tree else None
            wants_seal = wants_tree and (fields.read_only if definition.read_only is None else definition.read_only)
            instances.append(
                Instance(
                    fields.version,
                    final_name,
                    state,
                    entry.path,
                    size,
                    used_by=f"{mount} is mounted" if mount else None,
                    unsealed=bool(wants_seal) and is_sealed(entry.path) is False,
                )
            )
    file_system = os.stat(nearest_existing(directory)).st_dev
    return Target(transfer, directory, tuple(instances), file_system=file_system, free_space=free_space(directory))


def _state_by_name(name: str) -> tuple[str, State]:
    directory, base = os.path.split(name)
    for prefix in PENDING_PREFIXES:
        if base.startswith(prefix):
            return os.path.join(directory, base.removeprefix(prefix)), State.PENDING
    if base.startswith((TEMPORARY_PREFIX, PARTIAL_PREFIX)):
        return name, State.LEFTOVER
    return "" if base.startswith(".#") else name, State.INSTALLED


def _read_link(root: Root, target: Target) -> Link | None:
    name = target.definition.current_symlink
    if not name:
        return None
    inside = os.path.join(root.inside(target.location), name)
    path = root.resolve(inside, follow=False)
    if not os.path.islink(path):
        return Link(path, None, blocked=os.path.lexists(path))
    written = os.path.join(os.path.dirname(root.inside(path)), os.readlink(path))
    return Link(path, root.resolve(written, follow=False), blocked=False)
