"""Changes the entry of a partition slot. Each change looks at the disk again first."""

from __future__ import annotations

from dataclasses import replace
from uuid import uuid4

from .._errors import FleetError
from .._formats.gpt import Partition, Table
from .._formats.partition_types import (
    GROW_FILE_SYSTEM_FLAG,
    NO_AUTO_FLAG,
    READ_ONLY_FLAG,
    defined_flags,
    unfinished_type,
)
from .._system.block import partition_user
from .._system.disk import read_table, require_unchanged, rewrite_table
from .holdings import Holding
from .names import EMPTY_LABEL
from .parts import Part


def require_free(holding: Holding, slot: Partition) -> None:
    _look_again(holding, _emptied(holding, slot))


def empty_slot(holding: Holding, slot: Partition, *, lock_timeout: float) -> None:
    """Only the label goes: the data stays, and can seed a delta."""
    current = _look_again(holding, slot)[1]
    rewrite_table(holding.location, [(current, _emptied(holding, current))], lock_timeout=lock_timeout)


def commit_slot(holding: Holding, slot: Partition, *, lock_timeout: float) -> None:
    current = _look_again(holding, slot)[1]
    installed = replace(current, type=holding.transfer.target.match_partition_type)
    rewrite_table(holding.location, [(current, installed)], lock_timeout=lock_timeout)


def label_slot(part: Part, slot: Partition, *, stage: bool, lock_timeout: float) -> None:
    table, current = _look_again(part.holding, _emptied(part.holding, slot))
    fields = part.fields
    flags = current.flags if fields.flags is None else fields.flags
    bits = {
        NO_AUTO_FLAG: fields.no_auto,
        GROW_FILE_SYSTEM_FLAG: fields.grow_file_system,
        READ_ONLY_FLAG: fields.read_only,
    }
    for bit, wanted in bits.items():
        if wanted is not None and bit & defined_flags(current.type):
            flags = flags | bit if wanted else flags & ~bit
    kind = unfinished_type(current.type, "pending") if stage else current.type
    labelled = replace(current, type=kind, uuid=fields.uuid or current.uuid, flags=flags, label=part.name)
    # An emptied slot keeps its UUID, and the initrd must not find that one instead.
    stale = [
        (other, replace(other, uuid=uuid4()))
        for other in table.partitions
        if other.uuid == labelled.uuid and other.label == EMPTY_LABEL and other != current
    ]
    rewrite_table(part.holding.location, [*stale, (current, labelled)], lock_timeout=lock_timeout)


def _emptied(holding: Holding, slot: Partition) -> Partition:
    return replace(slot, type=holding.transfer.target.match_partition_type, label=EMPTY_LABEL)


def _look_again(holding: Holding, expected: Partition) -> tuple[Table, Partition]:
    disk = holding.location
    table = read_table(disk)
    # This run may itself have given the slot a fresh UUID.
    uuid = next((entry.uuid for entry in table.partitions if entry.number == expected.number), expected.uuid)
    current = replace(expected, uuid=uuid)
    require_unchanged(table, current, disk)
    if user := partition_user(disk, current):
        raise FleetError("in_use", f"partition {current.number} of {disk} is in use: {user}", hint="Release it first.")
    return table, current
