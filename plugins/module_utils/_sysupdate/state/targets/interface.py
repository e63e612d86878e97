"""What the target of one transfer holds now, and what every kind of target can say."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from ...._formats.disk.gpt import Table
from ...._formats.patterns import match_first
from ...._system.files.root import Root
from ...definitions.transfer import TargetDefinition, Transfer
from ..instance import Instance, State
from ..locations import Listings

_KINDS_BY_DIRECTORY = {"extensions": "sysext", "confexts": "confext"}
_SEARCH_DIRECTORIES = ("/etc/extensions", "/run/extensions", "/var/lib/extensions", "/run/confexts", "/lib/confexts")


@dataclass(frozen=True)
class Link:
    """CurrentSymlink=. `destination` is a real path. `blocked` says that something else has the link's name.

    It `differs_at_boot` if it lies in a merged hierarchy, and is another beneath that.
    It is `held_by` another component if that names it too, and it points at no version of this one.
    """

    path: str
    destination: str | None
    blocked: bool
    differs_at_boot: bool = False
    held_by: str | None = None


@dataclass(frozen=True)
class Target(ABC):
    """`location` is the real path of the directory or disk. `instances` are oldest first.

    Room is either the slots of `table`, whose stages are recorded in the file `stage_record`, or `free_space`.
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
    holds_trees: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def read(cls, root: Root, transfer: Transfer, listings: Listings) -> Target: ...

    @abstractmethod
    def check_name(self, name: str) -> None:
        """Raises if a new instance cannot be called this."""

    @abstractmethod
    def final_node(self, instance: Instance) -> str:
        """What a symlink to it points at, once it is installed."""

    @abstractmethod
    def identity(self, root: Root) -> str:
        """A name for the target that a reboot does not change."""

    @property
    def definition(self) -> TargetDefinition:
        return self.transfer.target

    @property
    def extension_kinds(self) -> list[str]:
        """Of the extensions that it holds or links to, going by the names of its directories."""
        directories = [self.location, *([os.path.dirname(self.link.path)] if self.link else [])]
        # A versioned directory such as k3s.raw.v lies one level below the search path.
        directories += [os.path.dirname(directory) for directory in directories if directory.endswith(".v")]
        return [kind for name, kind in _KINDS_BY_DIRECTORY.items() if name in map(os.path.basename, directories)]

    @property
    def is_search_directory(self) -> bool:
        """Whether each of its versions is an extension by itself, with no link."""
        return self.location.endswith(_SEARCH_DIRECTORIES) and not any(
            "/" in pattern.text for pattern in self.definition.match_pattern
        )

    def having(self, *states: State) -> list[Instance]:
        return [instance for instance in self.instances if instance.state in states]

    def find(self, version: str | None, *states: State) -> Instance | None:
        return next((instance for instance in self.having(*states) if instance.is_version(version)), None)

    def matches(self, name: str) -> bool:
        return match_first(self.definition.match_pattern, name) is not None

    def linked(self) -> Instance | None:
        destination = self.link.destination if self.link else None
        return next((instance for instance in self.having(State.INSTALLED) if instance.node == destination), None)
