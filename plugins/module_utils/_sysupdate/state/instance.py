"""One version of one transfer, as a target holds it."""

from __future__ import annotations

import os
from dataclasses import dataclass

from ..._formats.disk.gpt import Partition
from ..._formats.versions import version_key
from ..._system.disk.block import partition_node
from ..._values import Word
from .names import PENDING_PREFIX
from .staged_slots import StagedSlot


class State(Word):
    """A pending instance is staged, and a partial one half written. A leftover is a temporary file."""

    INSTALLED = "installed"
    PENDING = "pending"
    PARTIAL = "partial"
    EMPTY = "empty"
    LEFTOVER = "leftover"


@dataclass(frozen=True)
class Instance:
    """One version in a target, or a slot or leftover, which has no version.

    `name` is the final name or label.
    `path` is the real path of the file, or of the disk. `size` is the space it takes.
    A slot that is `staged` on our record has the label `_empty`, and `name` is the one that it will get.
    `shared_with` names another component that would lose something with it.
    One that is `used_by` something breaks that if it goes. One that is `merged` does not, as long as only its name
    goes. `links` lead to it, and are no CurrentSymlink= of its component.
    """

    version: str
    name: str
    state: State
    path: str
    size: int = 0
    partition: Partition | None = None
    used_by: str | None = None
    unsealed: bool = False
    staged: StagedSlot | None = None
    shared_with: str | None = None
    merged: str | None = None
    links: tuple[str, ...] = ()

    @property
    def key(self) -> tuple[str, int]:
        """The same for all transfers that see this instance."""
        return self.path, self.partition.number if self.partition else 0

    @property
    def node(self) -> str:
        return partition_node(self.path, self.partition.number) if self.partition else self.path

    @property
    def is_pending_for_systemd(self) -> bool:
        """Whether it has the type or name by which systemd 260 and later know what they have acquired."""
        has_its_form = not self.staged if self.partition else os.path.basename(self.path).startswith(PENDING_PREFIX)
        return self.state is State.PENDING and has_its_form

    def is_version(self, version: str | None) -> bool:
        return bool(version and self.version) and version_key(self.version) == version_key(version or "")
