"""The record of which `_empty` slots hold a staged part.

The partition table cannot say so: systemd-repart misses a slot of another type, and systemd boots one with a label.
Other programs take such a slot for free and may write it, so the record is believed only as far as its hashes hold.
"""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass, replace
from typing import Any
from uuid import UUID

from ..._formats.disk.gpt import MAX_LABEL_UNITS, Partition, Table, label_length
from ..._system.boot.partitions import find_esp, find_xbootldr
from ..._system.files.digest import has_digest, hash_range
from ..._system.files.root import STATE_DIRECTORY, Root
from ..._system.files.writable import nearest_existing
from ..._system.store import Store
from .names import EMPTY_LABEL

_NAME = "staged-slots.json"
_STORE: Store[list[StagedSlot]] = Store(2, lambda document: [_parse(entry) for entry in document["slots"]])
# Whoever writes an image starts here, and this much can be read on every look at a host.
HEAD_SIZE = 64 << 10


@dataclass(frozen=True)
class SlotId:
    """It has no device name, which can change with a reboot, and no size, which systemd-repart may raise."""

    disk: UUID
    type: UUID
    uuid: UUID
    offset: int

    @classmethod
    def of(cls, table: Table, partition: Partition) -> SlotId:
        return cls(table.uuid, partition.type, partition.uuid, partition.offset)


@dataclass(frozen=True)
class FinalEntry:
    """What the table says of a slot once it is installed. With no `uuid` the slot keeps its own."""

    label: str
    uuid: UUID | None
    flags: int


@dataclass(frozen=True)
class StagedSlot:
    """`digest` is of the first `size` bytes, and `head_sha256` of no more than HEAD_SIZE of them.

    `source_sha256` is what the manifest said of the payload, where that is known.
    """

    slot: SlotId
    final: FinalEntry
    size: int
    digest: str
    head_sha256: str
    source_sha256: str | None = None

    def has_its_head(self, disk: str, partition: Partition) -> bool:
        head = min(self.size, HEAD_SIZE)
        return self.size <= partition.size and hash_range(disk, partition.offset, head) == self.head_sha256

    def is_intact(self, disk: str, partition: Partition) -> bool:
        return self.size <= partition.size and has_digest(disk, partition.offset, self.size, self.digest)


class StagedSlots:
    """All components share the record, so that none takes a slot that another has staged."""

    def __init__(self, root: Root) -> None:
        # A boot partition comes first, because /var may be forgotten at boot.
        partitions = filter(None, (find_esp(root), find_xbootldr(root)))
        paths = [Root(partition).resolve(f"loader/imagefleet/{_NAME}", follow=False) for partition in partitions]
        last_resort = root.resolve(f"{STATE_DIRECTORY}/{_NAME}", follow=False)
        # A record that cannot be read stages nothing. That costs a download and no more.
        self._files = {path: _STORE.read_if_sound(path) or [] for path in (*paths, last_resort)}
        self.path = next((path for path in paths if os.access(nearest_existing(path), os.W_OK)), last_resort)
        self.is_in_var = self.path == last_resort

    def find(self, table: Table, partition: Partition) -> StagedSlot | None:
        if partition.label != EMPTY_LABEL:
            return None
        slot = SlotId.of(table, partition)
        return next((staged for file in self._files.values() for staged in file if staged.slot == slot), None)

    def add(self, staged: StagedSlot) -> None:
        self._save(self.path, [*(other for other in self._files[self.path] if other.slot != staged.slot), staged])

    def forget(self, table: Table, partition: Partition) -> None:
        """Along with it goes whatever is on record for slots of this disk that have been taken since."""
        kept = {SlotId.of(table, one) for one in table.partitions if one.label == EMPTY_LABEL and one != partition}
        for path, file in self._files.items():
            self._save(path, [staged for staged in file if staged.slot in kept or staged.slot.disk != table.uuid])

    def follow(self, table: Table, partition: Partition, uuid: UUID) -> None:
        """The slot has been given this UUID by us, so it is still the one that was staged."""
        if staged := self.find(table, partition):
            self.add(replace(staged, slot=replace(staged.slot, uuid=uuid)))

    def _save(self, path: str, slots: list[StagedSlot]) -> None:
        if slots == self._files[path]:
            return
        if slots:
            _STORE.write(path, {"slots": [asdict(staged) for staged in slots]})
        else:
            _STORE.remove(path)
        self._files[path] = slots


def _parse(entry: Any) -> StagedSlot:
    slot, final = entry["slot"], entry["final"]
    label = final["label"]
    if not isinstance(label, str) or label_length(label) > MAX_LABEL_UNITS:
        raise ValueError(label)
    return StagedSlot(
        SlotId(UUID(str(slot["disk"])), UUID(str(slot["type"])), UUID(str(slot["uuid"])), _unsigned(slot["offset"])),
        FinalEntry(label, None if final["uuid"] is None else UUID(str(final["uuid"])), _unsigned(final["flags"])),
        _unsigned(entry["size"]),
        # Format 1 knew only one kind of digest.
        str(entry.get("digest") or entry["sha256"]),
        str(entry["head_sha256"]),
        str(entry.get("source_sha256") or "") or None,
    )


def _unsigned(value: object) -> int:
    if not isinstance(value, int) or not 0 <= value < 1 << 64:
        raise ValueError(value)
    return value
