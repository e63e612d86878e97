"""Carries out a plan. Each action is on the disk before the next begins."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import re
from collections.abc import Sequence

from .._errors import FleetError, os_errors_at
from .._payload.downloader import Downloader
from .._system import durable, trees
from .._system.disk import rewrite_table
from .._system.machine import Machine
from .._system.writable import require_writable
from . import slots
from .acquire import acquire
from .actions import Acquire, Action, Commit, Name, Relink, Remove, Seal, holding_of
from .holdings import Holding, Instance
from .names import HIDDEN_PENDING_PREFIX, PENDING_PREFIX, REMOVED_PREFIX, prefixed, temporary_path
from .receipts import Receipts

# After these, a rerun can use what has been fetched.
_PASSING_FAULTS = ("download_failed", "locked")
_FIRST_SYSTEMD_WITH_PENDING = 260


def require_possible(actions: Sequence[Action]) -> None:
    places = set()
    for action in actions:
        holding = holding_of(action)
        places.add(
            os.path.dirname(holding.link.path) if isinstance(action, Relink) and holding.link else holding.location
        )
    for place in sorted(places):
        require_writable(place)


class Applier:
    def __init__(self, machine: Machine, downloader: Downloader, lock_timeout: float) -> None:
        self._machine = machine
        self._downloader = downloader
        self._lock_timeout = lock_timeout
        self._receipts = Receipts(machine.root)
        self._done: list[Action] = []

    def apply(self, actions: Sequence[Action]) -> list[Action]:
        """Returns what was done, which differs from the plan only where a file system ran full."""
        try:
            for action in actions:
                with os_errors_at(holding_of(action).location):
                    self._run(action)
        except FleetError as error:
            for action in actions:
                if isinstance(action, Acquire):
                    self._discard(action, keep_data=error.code in _PASSING_FAULTS)
            raise
        return self._done

    def _run(self, action: Action) -> None:
        if any(action is done for done in self._done):
            return
        if isinstance(action, Remove):
            self._remove(action.holding, action.instance)
        elif isinstance(action, Acquire):
            self._acquire(action)
        elif isinstance(action, Name):
            self._name(action)
        elif isinstance(action, Commit):
            self._commit(action.holding, action.instance)
        elif isinstance(action, Seal):
            if not self._seal(action.instance.path):
                return
        elif isinstance(action, Relink):
            _relink(action)
        else:
            rewrite_table(action.holding.location, [], lock_timeout=self._lock_timeout)
        self._done.append(action)

    def _acquire(self, action: Acquire) -> None:
        try:
            with os_errors_at(action.part.holding.location):
                acquire(self._machine, self._downloader, self._receipts, action.part, action.slot)
        except FleetError as error:
            spare = [removal for removal in action.spare if not any(removal is done for done in self._done)]
            if error.code != "no_space" or not spare:
                raise
            self._discard(action, keep_data=False)
            for removal in spare:
                self._run(removal)
            acquire(self._machine, self._downloader, self._receipts, action.part, action.slot)

    def _name(self, action: Name) -> None:
        part = action.part
        if action.slot and action.slot.partition:
            slots.label_slot(part, action.slot.partition, stage=action.stage, lock_timeout=self._lock_timeout)
        elif action.stage:
            durable.rename(part.temporary, prefixed(part.path, self._pending_prefix(part.holding)))
        else:
            durable.rename(part.temporary, part.path)
            # An immutable directory cannot be renamed, so this comes last.
            if part.fields.read_only and os.path.isdir(part.path):
                self._seal(part.path)
        if not action.stage:
            self._receipts.forget(part.holding, part.name)

    def _commit(self, holding: Holding, instance: Instance) -> None:
        if instance.partition:
            slots.commit_slot(holding, instance.partition, lock_timeout=self._lock_timeout)
        else:
            durable.rename(instance.path, holding.final_node(instance))
            if instance.unsealed:
                self._seal(holding.final_node(instance))
        self._receipts.forget(holding, instance.name)

    def _remove(self, holding: Holding, instance: Instance) -> None:
        path = instance.path
        if instance.partition:
            slots.empty_slot(holding, instance.partition, lock_timeout=self._lock_timeout)
        else:
            if os.path.isdir(path) and instance.state != "leftover":
                # Half a tree must not keep a version's name.
                trees.set_sealed(path, False)
                path = temporary_path(path, "", REMOVED_PREFIX)
                trees.remove_tree(path)
                durable.rename(instance.path, path)
            _delete(holding, path)
        if instance.state != "installed":
            self._receipts.forget(holding, instance.name)

    def _discard(self, action: Acquire, *, keep_data: bool) -> None:
        part = action.part
        # The first error is the one to report.
        with contextlib.suppress(OSError, FleetError):
            if not action.slot and not (keep_data and os.path.getsize(part.temporary)):
                _delete(part.holding, part.temporary)
        was_staged = any(isinstance(done, Name) and done.part is part for done in self._done)
        if not keep_data and not was_staged:
            self._receipts.forget(part.holding, part.name)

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

    def _pending_prefix(self, holding: Holding) -> str:
        if os.path.basename(holding.location) not in ("extensions", "confexts"):
            return PENDING_PREFIX
        usr = glob.escape(self._machine.root.resolve("/usr"))
        libraries = [
            path for lib in ("lib*", "lib/*") for path in glob.glob(f"{usr}/{lib}/systemd/libsystemd-shared-*")
        ]
        releases = [int(match[1]) for path in libraries if (match := re.search("-shared-([0-9]+)", path))]
        return HIDDEN_PENDING_PREFIX if releases and max(releases) < _FIRST_SYSTEMD_WITH_PENDING else PENDING_PREFIX


def _delete(holding: Holding, path: str) -> None:
    trees.remove_tree(path)
    durable.sync_path(os.path.dirname(path))
    durable.prune_directories(os.path.dirname(path), stop_at=holding.location)


def _relink(action: Relink) -> None:
    link = action.holding.link
    if link and action.destination:
        durable.write_symlink(link.path, os.path.relpath(action.destination, os.path.dirname(link.path)))
    elif link:
        durable.remove_file(link.path)
