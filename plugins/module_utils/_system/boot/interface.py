"""What a trial needs of a boot loader. Each loader is a subclass in a file of its own, and a line in choice.py."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..._formats.boot.entries import Profile
from ..machine import Machine
from .menu import BootMenu


@dataclass(frozen=True)
class Versions:
    """What the transfers have put on the host. Each of `whole` is spelt as in the name of its kernel.

    `has_entries` says that these are the versions that the boot loader starts, and not those of some component.
    `menu` has the entries on the boot partitions with the version of each, if a transfer installs such files, and
    `counts_boots` says that their names may have a counter.
    """

    running: str | None
    installed: Sequence[str]
    whole: Sequence[str]
    has_entries: bool
    menu: BootMenu | None = None
    counts_boots: bool = False


@dataclass(frozen=True)
class Boot:
    """`default` and `next` are None where the loader would start no version that is known.

    The one try of a `spent` version is used up. `bad` ones are marked so in the loader itself. `no_fallback` says why
    the running version cannot be counted on to follow a failed one. `files` are the real paths that both versions must
    share with the loader. `saved` is for a `Switch`, and means nothing to anyone else.
    """

    default: str | None
    next: str | None
    spent: Sequence[str]
    bad: Sequence[str]
    no_fallback: str
    files: Sequence[str]
    saved: Mapping[str, str | None]


@dataclass(frozen=True)
class Switch:
    """A trial of `version`, as a loader sees it. `saved` and `profile` are from before it began."""

    version: str
    previous: str | None
    saved: Mapping[str, str | None]
    profile: Profile


class BootLoader(ABC):
    """A change can be repeated after a kill, and a power cut during it leaves a whole version to boot."""

    def __init__(self, machine: Machine) -> None:
        self._machine = machine

    @abstractmethod
    def read(self, versions: Versions) -> Boot: ...

    @abstractmethod
    def pin(self, versions: Versions, switch: Switch) -> None:
        """Keeps the previous version the default, whatever is installed from now on."""

    @abstractmethod
    def try_once(self, versions: Versions, switch: Switch) -> None:
        """Has the next boot start the new version, and any after it the previous one."""

    @abstractmethod
    def settle(self, versions: Versions, switch: Switch) -> None:
        """Has every boot start the new version."""

    @abstractmethod
    def restore(self, versions: Versions, switch: Switch) -> None:
        """Has every boot start the previous version. It needs no free space."""
