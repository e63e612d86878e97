"""What the target of one transfer holds now."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace

from ..._formats.disk.gpt import Partition, Table
from ..._formats.disk.partition_types import unfinished_type
from ..._formats.patterns import match_first
from ..._formats.versions import version_key
from ..._system.disk.block import partition_node, partition_user
from ..._system.disk.table import read_table
from ..._system.files.root import Root
from ..._system.files.trees import is_sealed, mount_within
from ..._system.files.writable import free_space, nearest_existing
from ..._system.mounts.mountinfo import is_on_fat
from ..definitions.schema import TREE_TYPES
from ..definitions.transfer import Transfer
from .locations import locate_directory, locate_disk, scan
from .names import EMPTY_LABEL, PARTIAL_PREFIX, PENDING_PREFIX, PENDING_PREFIXES, TEMPORARY_PREFIX
from .staged_slots import StagedSlot, StagedSlots


@dataclass(frozen=True)
class Instance:
    """One version in a target, or a slot or leftover, which has no version.

    `state` is "installed", "pending", "partial", "empty" or "leftover". `name` is the final name or label.
    `path` is the real path of the file, or of the disk. `size` is the room it takes.
    A slot that is `staged` on our record has the label `_empty`, and `name` is the one that it will get.
    """

    version: str
    name: str
    state: str
    path: str
    size: int = 0
    partition: Partition | None = None
    used_by: str | None = None
    unsealed: bool = False
    staged: StagedSlot | None = None

    @property
    def place(self) -> tuple[str, int]:
        """The same for all transfers that see this instance."""
        return self.path, self.partition.number if self.partition else 0

    @property
    def node(self) -> str:
        return partition_node(self.path, self.partition.number) if self.partition else self.path

    @property
    def is_pending_for_systemd(self) -> bool:
        """Whether it has the type or name by which systemd 260 and later know what they have acquired."""
        has_its_form = not self.staged if self.partition else os.path.basename(self.path).startswith(PENDING_PREFIX)
        return self.state == "pending" and has_its_form

    def is_version(self, version: str | None) -> bool:
        return bool(version and self.version) and version_key(self.version) == version_key(version or "")


@dataclass(frozen=True)
class Link:
    """CurrentSymlink=. `destination` is a real path. `blocked` says that something else has the link's name."""

    path: str
    destination: str | None
    blocked: bool


@dataclass(frozen=True)
class Holding:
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

    def having(self, *states: str) -> list[Instance]:
        return [instance for instance in self.instances if instance.state in states]

    def find(self, version: str | None, *states: str) -> Instance | None:
        return next((instance for instance in self.having(*states) if instance.is_version(version)), None)

    def matches(self, name: str) -> bool:
        return match_first(self.transfer.target.match_pattern, name) is not None

    def final_node(self, instance: Instance) -> str:
        return instance.node if instance.partition else os.path.join(self.location, instance.name)

    def linked(self) -> Instance | None:
        destination = self.link.destination if self.link else None
        return next((instance for instance in self.having("installed") if instance.node == destination), None)


def read_holding(root: Root, transfer: Transfer) -> Holding:
    holding = _read_disk(root, transfer) if transfer.target.type == "partition" else _read_directory(root, transfer)
    # Of two with one version, systemd drops the later first.
    ordered = sorted(holding.instances, key=lambda instance: version_key(instance.version), reverse=True)[::-1]
    return replace(holding, instances=tuple(ordered), link=_read_link(root, holding))


def _read_disk(root: Root, transfer: Transfer) -> Holding:
    target = transfer.target
    disk = locate_disk(root, target)
    table = read_table(disk)
    states = {unfinished_type(target.match_partition_type, state): state for state in ("partial", "pending")}
    states[target.match_partition_type] = "installed"
    record = StagedSlots(root)
    instances, others = [], []
    for partition in table.partitions:
        if partition.type not in states:
            continue
        name, state = partition.label, states[partition.type]
        if staged := record.find(table, partition):
            name, state = staged.final.label, "pending" if staged.has_its_head(disk, partition) else "partial"
        fields = match_first(target.match_pattern, name) if name != EMPTY_LABEL else None
        slot = Instance("", name, state, disk, partition.size, partition, staged=staged)
        if fields:
            instances.append(replace(slot, version=fields.version, used_by=partition_user(disk, partition)))
        elif staged and state == "pending":
            others.append(slot)
        elif partition.label == EMPTY_LABEL:
            # A slot is free only once it has its own type back.
            state = "empty" if partition.type == target.match_partition_type else "partial"
            user = partition_user(disk, partition)
            instances.append(Instance("", EMPTY_LABEL, state, disk, partition.size, partition, user))
    return Holding(
        transfer, disk, tuple(instances), table=table, stage_record=record.path, staged_for_others=tuple(others)
    )


def _read_directory(root: Root, transfer: Transfer) -> Holding:
    target = transfer.target
    directory = locate_directory(root, target)
    wants_tree = target.type in TREE_TYPES
    instances = []
    for name, entry in scan(directory, target.match_pattern):
        final_name, state = _state_by_name(name)
        size = entry.stat().st_blocks * 512
        fields = match_first(target.match_pattern, final_name)
        if state == "leftover":
            instances.append(Instance("", name, state, entry.path, size))
        elif fields and (entry.is_dir() if wants_tree else entry.is_file()):
            if transfer.is_boot_entry and not entry.stat().st_size and is_on_fat(directory):
                # The power was cut while it got its name.
                state = "partial"
            mount = mount_within(entry.path) if wants_tree else None
            wants_seal = wants_tree and (fields.read_only if target.read_only is None else target.read_only)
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
    return Holding(transfer, directory, tuple(instances), file_system=file_system, free_space=free_space(directory))


def _state_by_name(name: str) -> tuple[str, str]:
    directory, base = os.path.split(name)
    for prefix in PENDING_PREFIXES:
        if base.startswith(prefix):
            return os.path.join(directory, base.removeprefix(prefix)), "pending"
    if base.startswith((TEMPORARY_PREFIX, PARTIAL_PREFIX)):
        return name, "leftover"
    return ("", "foreign") if base.startswith(".#") else (name, "installed")


def _read_link(root: Root, holding: Holding) -> Link | None:
    name = holding.transfer.target.current_symlink
    if not name:
        return None
    inside = os.path.join(root.inside(holding.location), name)
    path = root.resolve(inside, follow=False)
    if not os.path.islink(path):
        return Link(path, None, blocked=os.path.lexists(path))
    written = os.path.join(os.path.dirname(root.inside(path)), os.readlink(path))
    return Link(path, root.resolve(written, follow=False), blocked=False)
