"""Carries out a plan. Each action is on the disk before the next begins."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from functools import partial

from ..._errors import ErrorCode, FleetError, os_errors_at
from ..._payload.repositories import Repositories
from ..._system.boot.menu import BootMenu
from ..._system.disk.table import rewrite_table
from ..._system.files import durable
from ..._system.files.lasting import change_in_each_view
from ..._system.files.root import Root
from ..._system.machine import Machine
from ..plan import boot_counters
from ..plan.actions import Acquire, Action, Commit, Name, Relink, Remove, Restage, Seal, Stage, target_of
from ..state.instance import State
from ..state.receipts import Receipts
from ..state.targets.file import FileTarget
from ..state.targets.interface import Target
from ..state.targets.partition import PartitionTarget
from ..state.targets.tree import TreeTarget
from .installers.file import FileInstaller
from .installers.interface import Installer
from .installers.partition import PartitionInstaller
from .installers.tree import TreeInstaller

_INSTALLERS: dict[type[Target], type[Installer]] = {
    FileTarget: FileInstaller,
    PartitionTarget: PartitionInstaller,
    TreeTarget: TreeInstaller,
}
# After these, a rerun can use what has been fetched.
_PASSING_FAULTS = (ErrorCode.DOWNLOAD_FAILED, ErrorCode.LOCKED)


class Applier:
    def __init__(self, machine: Machine, downloader: Repositories, lock_timeout: float, menu: BootMenu | None) -> None:
        self._root = machine.root
        self._menu = menu
        self._lock_timeout = lock_timeout
        self._receipts = Receipts(machine.root)
        self._installers = {
            kind: installer(machine, downloader, self._receipts, lock_timeout)
            for kind, installer in _INSTALLERS.items()
        }
        self.done: list[Action] = []
        self._done_ids: set[int] = set()

    def apply(self, actions: Sequence[Action]) -> list[Action]:
        """Returns what was done, which differs from the plan
        only where a file system ran full or an image has other profiles."""
        try:
            for action in actions:
                with os_errors_at(target_of(action).location):
                    self._run(action)
        except FleetError as error:
            self.discard(actions, error)
            raise
        return self.done

    def discard(self, actions: Sequence[Action], cause: FleetError | None) -> None:
        """Clears away the downloads of a run that has failed, unless a rerun can use them."""
        for action in actions:
            if isinstance(action, Acquire):
                self._discard(action, keep_data=bool(cause and cause.code in _PASSING_FAULTS))

    def _run(self, action: Action) -> None:
        if id(action) in self._done_ids:
            return
        if isinstance(action, (Name, Commit)):
            action = boot_counters.as_found(action, self._menu)
        target = target_of(action)
        installer = self._installers[type(target)]
        if isinstance(action, Remove):
            installer.remove(action)
            if action.instance.state is not State.INSTALLED:
                self._receipts.forget(target, action.instance.name)
        elif isinstance(action, Acquire):
            self._acquire(installer, action)
            boot_counters.require_counter(action, self._menu)
        elif isinstance(action, Name):
            installer.name(action)
            self._receipts.forget(target, action.new.name)
        elif isinstance(action, Stage):
            installer.stage(action)
        elif isinstance(action, Restage):
            installer.restage(action)
        elif isinstance(action, Commit):
            installer.commit(action)
            self._receipts.forget(target, action.instance.name)
        elif isinstance(action, Seal):
            if not installer.seal(action.instance.path):
                return
        elif isinstance(action, Relink):
            _relink(self._root, action)
        else:
            rewrite_table(target.location, [], lock_timeout=self._lock_timeout)
        self.done.append(action)
        self._done_ids.add(id(action))

    def _acquire(self, installer: Installer, action: Acquire) -> None:
        try:
            with os_errors_at(action.new.target.location):
                installer.acquire(action)
        except FleetError as error:
            spare = [removal for removal in action.spare if id(removal) not in self._done_ids]
            if error.code != ErrorCode.NO_SPACE or not spare:
                raise
            self._discard(action, keep_data=False)
            for removal in spare:
                self._run(removal)
            installer.acquire(action)

    def _discard(self, action: Acquire, *, keep_data: bool) -> None:
        new = action.new
        # The first error is the one to report.
        with contextlib.suppress(OSError, FleetError):
            self._installers[type(new.target)].discard(new, keep_data=keep_data)
        was_staged = any(isinstance(done, Stage) and done.new is new for done in self.done)
        if not keep_data and not was_staged:
            self._receipts.forget(new.target, new.name)


def _relink(root: Root, action: Relink) -> None:
    if link := action.target.link:
        destination = action.destination and os.path.relpath(action.destination, os.path.dirname(link.path))
        change = partial(durable.write_symlink, destination=destination) if destination else durable.remove_file
        change_in_each_view(root, link.path, change)
