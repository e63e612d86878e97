"""A target that is the partitions of one type on a disk."""

from __future__ import annotations

from dataclasses import replace

from ...._errors import ErrorCode, FleetError
from ...._formats.disk.gpt import MAX_LABEL_UNITS, label_length
from ...._formats.disk.partition_types import unfinished_type
from ...._formats.patterns import match_first
from ...._system.disk.block import partition_user
from ...._system.disk.table import read_table
from ...._system.files.root import Root
from ...definitions.transfer import Transfer
from ..instance import Instance, State
from ..locations import Listings, locate_disk
from ..names import EMPTY_LABEL
from ..staged_slots import StagedSlots
from .interface import Target


class PartitionTarget(Target):
    @classmethod
    def read(cls, root: Root, transfer: Transfer, listings: Listings) -> Target:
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
                name, state = (
                    staged.final.label,
                    State.PENDING if staged.has_its_head(disk, partition) else State.PARTIAL,
                )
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
        return cls(
            transfer, disk, tuple(instances), table=table, stage_record=record.path, staged_for_others=tuple(others)
        )

    def check_name(self, name: str) -> None:
        if label_length(name) > MAX_LABEL_UNITS:
            raise FleetError(
                ErrorCode.LABEL_TOO_LONG,
                f"the label {name} has {label_length(name)} characters, and a partition table holds {MAX_LABEL_UNITS}",
                hint="Shorten the version or the target's MatchPattern=.",
            )

    def final_node(self, instance: Instance) -> str:
        return instance.node

    def identity(self, root: Root) -> str:
        return str(self.definition.match_partition_type)
