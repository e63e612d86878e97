"""A target that is a directory with a file for each version."""

from __future__ import annotations

import os

from ...._errors import ErrorCode, FleetError
from ...._formats.patterns import Fields, match_first
from ...._system.files.root import Root
from ...._system.files.writable import free_space, nearest_existing
from ...._system.mounts.mountinfo import is_on_fat
from ...definitions.transfer import Transfer
from ..instance import Instance, State
from ..locations import Listings, locate_directory
from ..names import PARTIAL_PREFIX, PENDING_PREFIX, PENDING_PREFIXES, TEMPORARY_PREFIX
from .interface import Target

_MAX_NAME_LENGTH = 255 - len(PENDING_PREFIX) - 1


class FileTarget(Target):
    @classmethod
    def read(cls, root: Root, transfer: Transfer, listings: Listings) -> Target:
        directory = locate_directory(root, transfer.target)
        instances = []
        for name, entry in listings.scan(directory, transfer.target.match_pattern):
            final_name, state = _state_by_name(name)
            size = entry.stat().st_blocks * 512
            if state is State.LEFTOVER:
                instances.append(Instance("", name, state, entry.path, size))
            elif fields := match_first(transfer.target.match_pattern, final_name):
                if transfer.is_boot_entry and not entry.stat().st_size and is_on_fat(directory):
                    # The power was cut while it got its name.
                    state = State.PARTIAL
                found = cls._inspect(transfer, Instance(fields.version, final_name, state, entry.path, size), fields)
                instances += [found] if found else []
        file_system = os.stat(nearest_existing(directory)).st_dev
        return cls(transfer, directory, tuple(instances), file_system=file_system, free_space=free_space(directory))

    @staticmethod
    def _inspect(transfer: Transfer, instance: Instance, fields: Fields) -> Instance | None:
        """None if what has this name is of another kind."""
        return instance if os.path.isfile(instance.path) else None

    def check_name(self, name: str) -> None:
        if max(map(len, name.split("/"))) > _MAX_NAME_LENGTH:
            raise FleetError(ErrorCode.LIMIT_EXCEEDED, f"the name {name} is longer than {_MAX_NAME_LENGTH} characters")
        path = os.path.join(self.location, name)
        parent = os.path.dirname(path)
        if os.path.realpath(parent) != parent:
            raise FleetError(
                ErrorCode.INVALID_TARGET, f"{parent} leads through a symlink, so {name} would not be found again"
            )
        will_go = any(instance.path == path for instance in self.having(State.PARTIAL))
        if os.path.lexists(path) and not os.path.islink(path) and not will_go:
            raise FleetError(
                ErrorCode.INVALID_TARGET,
                f"{path} exists, but is no version of this transfer",
                hint="Move it out of the way.",
            )

    def final_node(self, instance: Instance) -> str:
        return os.path.join(self.location, instance.name)

    def identity(self, root: Root) -> str:
        return root.inside(self.location)


def _state_by_name(name: str) -> tuple[str, State]:
    directory, base = os.path.split(name)
    for prefix in PENDING_PREFIXES:
        if base.startswith(prefix):
            return os.path.join(directory, base.removeprefix(prefix)), State.PENDING
    if base.startswith((TEMPORARY_PREFIX, PARTIAL_PREFIX)):
        return name, State.LEFTOVER
    return "" if base.startswith(".#") else name, State.INSTALLED
