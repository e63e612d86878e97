"""What is done to a target, whatever its kind. Each step is on the disk when it returns."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass

from ...._payload.repositories import Repositories
from ...._payload.values import Destination, Region, Written
from ...._system.machine import Machine
from ...plan.actions import Acquire, Commit, Name, Remove, Restage, Stage
from ...state.instance import State
from ...state.new_instance import NewInstance
from ...state.receipts import Receipts


@dataclass
class Installer(ABC):
    machine: Machine
    downloader: Repositories
    receipts: Receipts
    lock_timeout: float

    @abstractmethod
    def acquire(self, action: Acquire) -> None: ...

    @abstractmethod
    def name(self, action: Name) -> None: ...

    @abstractmethod
    def stage(self, action: Stage) -> None: ...

    @abstractmethod
    def restage(self, action: Restage) -> None: ...

    @abstractmethod
    def commit(self, action: Commit) -> None: ...

    @abstractmethod
    def remove(self, action: Remove) -> None: ...

    @abstractmethod
    def discard(self, new: NewInstance, *, keep_data: bool) -> None:
        """Clears up after a run that failed."""

    def seal(self, path: str) -> bool:
        """Whether it has been made read-only. Only a tree needs a step of its own for that."""
        return False

    def _download(self, new: NewInstance, destination: Destination) -> Written:
        seeds = [
            Region(instance.path, instance.partition.offset, instance.size)
            if instance.partition
            else Region(instance.path, 0, os.path.getsize(instance.path))
            for instance in reversed(new.target.having(State.INSTALLED, State.PENDING))
            if os.path.exists(instance.path)
        ]
        decompress = new.target.definition.decompress
        written = self.downloader.write(new.payload, destination, decompress=decompress, seeds=seeds)
        self.receipts.record(new, written)
        return written
