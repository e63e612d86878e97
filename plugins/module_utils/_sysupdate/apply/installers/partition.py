"""Installs into a slot. Each change to the table or to the record of staged slots looks at the disk again first."""

from __future__ import annotations

import contextlib
import functools
import os
from dataclasses import dataclass, field, replace
from uuid import UUID, uuid4

from ...._errors import ErrorCode, FleetError
from ...._formats.disk.gpt import Partition, Table
from ...._formats.disk.partition_types import GROW_FILE_SYSTEM_FLAG, NO_AUTO_FLAG, READ_ONLY_FLAG, defined_flags
from ...._formats.versions import compare_versions
from ...._payload.values import Destination, Written
from ...._system.disk.block import partition_user
from ...._system.disk.table import read_table, require_unchanged, rewrite_table
from ...._system.disk.zero import zero_range
from ...._system.files.digest import hash_range, sparse_digest
from ...._system.files.writable import nearest_existing
from ...._system.mounts.mountinfo import is_in_memory
from ...._system.systemd_release import systemd_release
from ...plan.actions import Acquire, Commit, Name, Remove, Restage, Stage
from ...state.instance import Instance, State
from ...state.names import EMPTY_LABEL
from ...state.new_instance import NewInstance
from ...state.staged_slots import HEAD_SIZE, FinalEntry, SlotId, StagedSlot, StagedSlots
from ...state.targets.interface import Target
from .interface import Installer

_FIRST_SYSTEMD_TO_SKIP_EMPTY = 258


@dataclass
class PartitionInstaller(Installer):
    _written: dict[tuple[str, int], Written] = field(default_factory=dict)

    def acquire(self, action: Acquire) -> None:
        new, slot, disk = action.new, _partition(action.slot), action.new.target.location
        # The slot must be free, and no boot may find what is about to be written there.
        current = _look_again(new.target, _emptied(new.target, slot))[1]
        if (shielded := self._shielded(new.target, current)) != current:
            self._rewrite(new.target, [(current, shielded)])
        written = self.receipts.written(new.target, new.name)
        if not written or not self.receipts.vouch_for(new, disk, slot):
            written = self._download(
                new, Destination(disk, slot.offset, slot.size, f"partition {slot.number} of {disk}")
            )
        _fill_with_zeros(new.target, slot, written.size)
        self._written[disk, slot.number] = written

    def name(self, action: Name) -> None:
        self._label(action.new.target, *self._acquired(action))

    def stage(self, action: Stage) -> None:
        table, slot, final = self._acquired(action)
        written = self._written[action.new.target.location, slot.number]
        self._record(action.new.target, table, slot, final, written, action.new.payload.sha256)

    def restage(self, action: Restage) -> None:
        """Moves a slot from the pending type to the record. If its hash is unknown, it is taken as it stands."""
        target = action.target
        table, current = _look_again(target, _partition(action.instance))
        written = self.receipts.written(target, action.instance.name)
        written = written or Written(current.size, sparse_digest(target.location, current.offset, current.size))
        emptied = self._shielded(target, _emptied(target, current))
        source = self.receipts.source(target, action.instance.name)
        self._record(target, table, emptied, _pending_entry(target, current), written, source)
        self._rewrite(target, [(current, emptied)])

    def commit(self, action: Commit) -> None:
        """A slot that is not staged on the record has the pending type."""
        target, staged = action.target, action.instance.staged
        table, current = _look_again(target, _partition(action.instance))
        # All of it was hashed for the plan, but other parts may have been downloaded since.
        if staged and not staged.has_its_head(target.location, current):
            raise FleetError(
                ErrorCode.TARGET_CHANGED,
                f"partition {current.number} of {target.location} was written by another program during this run",
                hint="Stop the other program, such as systemd-sysupdate.timer, and run again.",
            )
        # An older release or systemd may have staged it.
        if written := staged or self.receipts.written(target, action.instance.name):
            _fill_with_zeros(target, current, written.size)
        self._label(target, table, current, staged.final if staged else _pending_entry(target, current))

    def remove(self, action: Remove) -> None:
        """The data stays, and can seed a delta."""
        target = action.target
        table, current = _look_again(target, _partition(action.instance))
        if current == _emptied(target, current):
            StagedSlots(self.machine.root).forget(table, current)
        else:
            # Or a record that outlived its commit would count again.
            with contextlib.suppress(OSError):
                StagedSlots(self.machine.root).forget(table, current)
            self._rewrite(target, [(current, self._shielded(target, _emptied(target, current)))])

    def discard(self, new: NewInstance, *, keep_data: bool) -> None:
        """The slot is still labelled empty."""

    def _acquired(self, action: Name | Stage) -> tuple[Table, Partition, FinalEntry]:
        target = action.new.target
        table, slot = _look_again(target, _emptied(target, _partition(action.slot)))
        return table, slot, _final_entry(action.new, slot)

    def _shielded(self, target: Target, slot: Partition) -> Partition:
        """An older systemd discovers the partition with the highest label, and `_empty` is higher than `debian_7`.

        The flag no-auto prevents that. It is set only where it must be, because systemd-sysupdate would keep it.
        """
        if not defined_flags(slot.type) & NO_AUTO_FLAG or self._skips_empty_slots:
            return slot
        is_outranking = any(
            compare_versions(other.label, EMPTY_LABEL) <= 0
            for other in (target.table.partitions if target.table else ())
            if other.type == slot.type and other.number != slot.number
            if other.label != EMPTY_LABEL and not other.flags & NO_AUTO_FLAG
        )
        return replace(slot, flags=slot.flags | NO_AUTO_FLAG) if is_outranking else slot

    @functools.cached_property
    def _skips_empty_slots(self) -> bool:
        return (systemd_release(self.machine.root) or 0) >= _FIRST_SYSTEMD_TO_SKIP_EMPTY

    def _record(
        self, target: Target, table: Table, slot: Partition, final: FinalEntry, written: Written, source: str | None
    ) -> None:
        head = hash_range(target.location, slot.offset, min(written.size, HEAD_SIZE))
        record = StagedSlots(self.machine.root)
        record.add(StagedSlot(SlotId.of(table, slot), final, written.size, written.digest, head, source))
        if record.is_in_var and is_in_memory(nearest_existing(record.path)):
            self.machine.warn(
                f"the staged partitions will be fetched again after a reboot: {record.path} is held in memory, "
                "and no boot partition is mounted writable to keep it"
            )

    def _label(self, target: Target, table: Table, slot: Partition, final: FinalEntry) -> None:
        kind = target.definition.match_partition_type
        labelled = replace(slot, type=kind, uuid=final.uuid or slot.uuid, flags=final.flags, label=final.label)
        # An emptied slot keeps its UUID, and the initrd must not find that one instead.
        stale = [
            (other, replace(other, uuid=uuid4()))
            for other in table.partitions
            if other.uuid == labelled.uuid and other.label == EMPTY_LABEL and other != slot
        ]
        self._rewrite(target, [*stale, (slot, labelled)])
        # The part is installed, and a record says nothing of a slot that has a label.
        with contextlib.suppress(OSError):
            record = StagedSlots(self.machine.root)
            for old, new in stale:
                record.follow(table, old, new.uuid)
            record.forget(read_table(target.location), labelled)

    def _rewrite(self, target: Target, changes: list[tuple[Partition, Partition]]) -> None:
        rewrite_table(target.location, changes, lock_timeout=self.lock_timeout)


def _partition(slot: Instance | None) -> Partition:
    if not (slot and slot.partition):
        raise ValueError(f"{slot} is no slot")
    return slot.partition


def _fill_with_zeros(target: Target, slot: Partition, used: int) -> None:
    if target.definition.fills_with_zeros and used < slot.size:
        with open(target.location, "r+b", buffering=0) as disk:
            zero_range(disk.fileno(), slot.offset + used, slot.size - used)
            os.fsync(disk.fileno())


def _inherited_flags(target: Target, slot: Partition) -> int:
    """On a free slot, no-auto only hides what is no version: we set it, and so does systemd-repart.

    It passes to the new version only where all installed ones have it, and so are kept from discovery on purpose.
    """
    others = [one.partition.flags for one in target.having(State.INSTALLED) if one.partition]
    if others and all(flags & NO_AUTO_FLAG for flags in others):
        return slot.flags
    return slot.flags & ~(NO_AUTO_FLAG & defined_flags(target.definition.match_partition_type))


def _final_entry(new: NewInstance, slot: Partition) -> FinalEntry:
    fields = new.fields
    flags = _inherited_flags(new.target, slot) if fields.flags is None else fields.flags
    bits = fields.no_auto, fields.grow_file_system, fields.read_only
    return FinalEntry(new.name, fields.uuid, _with_bits(flags, slot.type, *bits))


def _pending_entry(target: Target, slot: Partition) -> FinalEntry:
    """systemd 262 skips the single flags when it acquires, as the pending type does not define them."""
    definition = target.definition
    bits = definition.partition_no_auto, definition.partition_grow_file_system, definition.read_only
    letters = {letter for pattern in target.transfer.source.match_pattern for letter, literal in pattern.steps}
    is_given = definition.partition_flags is not None or letters & {"f", "a"}
    flags = slot.flags if is_given else _inherited_flags(target, slot)
    return FinalEntry(slot.label, slot.uuid, _with_bits(flags, definition.match_partition_type, *bits))


def _with_bits(flags: int, kind: UUID, no_auto: bool | None, grow: bool | None, read_only: bool | None) -> int:
    for bit, wanted in ((NO_AUTO_FLAG, no_auto), (GROW_FILE_SYSTEM_FLAG, grow), (READ_ONLY_FLAG, read_only)):
        if wanted is not None and bit & defined_flags(kind):
            flags = flags | bit if wanted else flags & ~bit
    return flags


def _emptied(target: Target, slot: Partition) -> Partition:
    return replace(slot, type=target.definition.match_partition_type, label=EMPTY_LABEL)


def _look_again(target: Target, expected: Partition) -> tuple[Table, Partition]:
    disk = target.location
    table = read_table(disk)
    found = next((entry for entry in table.partitions if entry.number == expected.number), expected)
    # This run may itself have given the slot a fresh UUID, or the flag no-auto.
    current = replace(expected, uuid=found.uuid, flags=expected.flags | found.flags & NO_AUTO_FLAG)
    require_unchanged(table, current, disk)
    if user := partition_user(disk, current):
        raise FleetError(
            ErrorCode.IN_USE, f"partition {current.number} of {disk} is in use: {user}", hint="Release it first."
        )
    return table, current
