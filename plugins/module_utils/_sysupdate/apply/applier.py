"""Carries out a plan. Each action is on the disk before the next begins."""

from __future__ import annotations

import contextlib
import errno
import os
from collections.abc import Sequence

from ..._errors import ErrorCode, FleetError, os_errors_at
from ..._payload.downloader import Downloader
from ..._payload.values import Written
from ..._system.boot.menu import BootMenu
from ..._system.disk.table import rewrite_table
from ..._system.files import durable, trees
from ..._system.files.writable import nearest_existing
from ..._system.machine import Machine
from ..._system.mounts.mountinfo import is_in_memory
from ..._system.systemd_release import systemd_release
from ..plan import boot_counters
from ..plan.actions import Acquire, Action, Commit, Name, Relink, Remove, Restage, Seal, Stage, target_of
from ..state.instance import Instance, State
from ..state.names import (
    HIDDEN_PENDING_PREFIX,
    LASTING_PENDING_PREFIX,
    PENDING_PREFIX,
    REMOVED_PREFIX,
    prefixed,
    temporary_path,
)
from ..state.receipts import Receipts
from ..state.staged_slots import StagedSlots
from ..state.target import Target
from .installers.file import acquire_beside, acquire_into_slot
from .installers.partition import SlotEditor

# After these, a rerun can use what has been fetched.
_PASSING_FAULTS = (ErrorCode.DOWNLOAD_FAILED, ErrorCode.LOCKED)
_FIRST_SYSTEMD_WITH_PENDING = 260
_SWEPT_AT_BOOT = "/var/lib/machines"


class Applier:
    def __init__(self, machine: Machine, downloader: Downloader, lock_timeout: float, menu: BootMenu | None) -> None:
        self._menu = menu
        self._machine = machine
        self._downloader = downloader
        self._lock_timeout = lock_timeout
        self._receipts = Receipts(machine.root)
        self._slots = SlotEditor(machine.root, lock_timeout)
        self._written: dict[tuple[str, int], Written] = {}
        self._done: list[Action] = []

    def apply(self, actions: Sequence[Action]) -> list[Action]:
        """Returns what was done, which differs from the plan
        only where a file system ran full or an image has other profiles."""
        try:
            for action in actions:
                with os_errors_at(target_of(action).location):
                    self._run(action)
        except FleetError as error:
            for action in actions:
                if isinstance(action, Acquire):
                    self._discard(action, keep_data=error.code in _PASSING_FAULTS)
            raise
        if any(isinstance(action, (Stage, Restage)) and target_of(action).table for action in actions):
            self._warn_of_a_volatile_record()
        return self._done

    def _run(self, action: Action) -> None:
        if any(action is done for done in self._done):
            return
        if isinstance(action, (Name, Commit)):
            action = boot_counters.as_found(action, self._menu)
        if isinstance(action, Remove):
            self._remove(action.target, action.instance)
        elif isinstance(action, Acquire):
            self._acquire(action)
        elif isinstance(action, Name):
            self._name(action)
        elif isinstance(action, Stage):
            self._stage(action)
        elif isinstance(action, Restage):
            self._restage(action.target, action.instance)
        elif isinstance(action, Commit):
            self._commit(action)
        elif isinstance(action, Seal):
            if not self._seal(action.instance.path):
                return
        elif isinstance(action, Relink):
            _relink(action)
        else:
            rewrite_table(action.target.location, [], lock_timeout=self._lock_timeout)
        self._done.append(action)

    def _acquire(self, action: Acquire) -> None:
        if action.slot and action.slot.partition:
            self._slots.prepare(action.new.target, action.slot.partition)
            written = acquire_into_slot(self._downloader, self._receipts, action.new, action.slot.partition)
            self._written[action.slot.key] = written
            return
        try:
            with os_errors_at(action.new.target.location):
                acquire_beside(self._machine, self._downloader, self._receipts, action.new)
        except FleetError as error:
            spare = [removal for removal in action.spare if not any(removal is done for done in self._done)]
            if error.code != ErrorCode.NO_SPACE or not spare:
                raise
            self._discard(action, keep_data=False)
            for removal in spare:
                self._run(removal)
            acquire_beside(self._machine, self._downloader, self._receipts, action.new)

    def _name(self, action: Name) -> None:
        new = action.new
        if action.slot and action.slot.partition:
            self._slots.install(new, action.slot.partition)
        else:
            durable.rename(new.temporary, os.path.join(new.target.location, action.name))
            # An immutable directory cannot be renamed, so this comes last.
            if new.fields.read_only and os.path.isdir(new.path):
                self._seal(new.path)
        self._receipts.forget(new.target, new.name)

    def _stage(self, action: Stage) -> None:
        new = action.new
        if action.slot and action.slot.partition:
            self._slots.stage(new, action.slot.partition, self._written[action.slot.key])
        else:
            durable.rename(new.temporary, self._pending_path(new.path, hidden=action.hidden))

    def _restage(self, target: Target, instance: Instance) -> None:
        if instance.partition:
            self._slots.restage(target, instance.partition, self._receipts.written(target, instance.name))
        else:
            durable.rename(instance.path, self._pending_path(target.final_node(instance), hidden=True))

    def _warn_of_a_volatile_record(self) -> None:
        record = StagedSlots(self._machine.root)
        if record.is_in_var and is_in_memory(nearest_existing(record.path)):
            self._machine.warn(
                f"the staged partitions will be fetched again after a reboot: {record.path} is held in memory, "
                "and no boot partition is mounted writable to keep it"
            )

    def _commit(self, action: Commit) -> None:
        target, instance = action.target, action.instance
        if instance.partition:
            self._slots.commit(target, instance.partition, instance.staged)
        else:
            durable.rename(instance.path, os.path.join(target.location, action.name))
            if instance.unsealed:
                self._seal(target.final_node(instance))
        self._receipts.forget(target, instance.name)

    def _remove(self, target: Target, instance: Instance) -> None:
        path = instance.path
        if instance.partition:
            self._slots.empty(target, instance.partition)
        else:
            if os.path.isdir(path) and instance.state is not State.LEFTOVER:
                # Half a tree must not keep a version's name.
                trees.set_sealed(path, False)
                path = temporary_path(path, "", REMOVED_PREFIX)
                trees.remove_tree(path)
                durable.rename(instance.path, path)
            _delete(target, path)
        if instance.state is not State.INSTALLED:
            self._receipts.forget(target, instance.name)

    def _discard(self, action: Acquire, *, keep_data: bool) -> None:
        new = action.new
        # The first error is the one to report.
        with contextlib.suppress(OSError, FleetError):
            if not action.slot and not (keep_data and os.path.getsize(new.temporary)):
                _delete(new.target, new.temporary)
        was_staged = any(isinstance(done, Stage) and done.new is new for done in self._done)
        if not keep_data and not was_staged:
            self._receipts.forget(new.target, new.name)

    def _seal(self, path: str) -> bool:
        try:
            if trees.is_sealed(path) is not None:
                trees.set_sealed(path, True)
                return True
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.EOPNOTSUPP):
                raise
        self._machine.warn(
            f"{path} stays writable: ReadOnly= needs root and a file system with the immutable attribute"
        )
        return False

    def _pending_path(self, path: str, *, hidden: bool) -> str:
        release = systemd_release(self._machine.root)
        if not hidden and (release is None or release >= _FIRST_SYSTEMD_WITH_PENDING):
            return prefixed(path, PENDING_PREFIX)
        is_swept = os.path.dirname(path) == self._machine.root.resolve(_SWEPT_AT_BOOT)
        return prefixed(path, LASTING_PENDING_PREFIX if is_swept else HIDDEN_PENDING_PREFIX)


def _delete(target: Target, path: str) -> None:
    trees.remove_tree(path)
    durable.sync_path(os.path.dirname(path))
    durable.prune_directories(os.path.dirname(path), stop_at=target.location)


def _relink(action: Relink) -> None:
    link = action.target.link
    if link and action.destination:
        durable.write_symlink(link.path, os.path.relpath(action.destination, os.path.dirname(link.path)))
    elif link:
        durable.remove_file(link.path)
