"""Installs a file: it is written and verified under a temporary name, and then renamed."""

from __future__ import annotations

import os
import stat

from ...._payload.values import Destination
from ...._system.files import durable, trees
from ...._system.mounts.mountinfo import is_on_fat
from ...._system.systemd_release import systemd_release
from ...plan.actions import Acquire, Commit, Name, Remove, Restage, Stage
from ...state.names import HIDDEN_PENDING_PREFIX, LASTING_PENDING_PREFIX, PENDING_PREFIX, prefixed
from ...state.new_instance import NewInstance
from ...state.targets.interface import Target
from .interface import Installer

_DEFAULT_MODE = 0o644
_FIRST_SYSTEMD_WITH_PENDING = 260
_SWEPT_AT_BOOT = "/var/lib/machines"


class FileInstaller(Installer):
    def acquire(self, action: Acquire) -> None:
        path = action.new.temporary
        durable.make_directories(os.path.dirname(path))
        # The temporary name can be guessed, so another user may have put something there.
        status = os.lstat(path) if os.path.lexists(path) else None
        if status and not (status.st_uid == os.geteuid() and self._could_be_ours(status)):
            trees.remove_tree(path)
        self._write(action.new)

    def name(self, action: Name) -> None:
        durable.rename(action.new.temporary, os.path.join(action.new.target.location, action.name))

    def stage(self, action: Stage) -> None:
        durable.rename(action.new.temporary, self._pending_path(action.new.path, hidden=action.hidden))

    def restage(self, action: Restage) -> None:
        durable.rename(action.instance.path, self._pending_path(action.target.final_node(action.instance), hidden=True))

    def commit(self, action: Commit) -> None:
        durable.rename(action.instance.path, os.path.join(action.target.location, action.name))

    def remove(self, action: Remove) -> None:
        self._delete(action.target, action.instance.path)

    def discard(self, new: NewInstance, *, keep_data: bool) -> None:
        if not (keep_data and os.path.getsize(new.temporary)):
            self._delete(new.target, new.temporary)

    def _could_be_ours(self, status: os.stat_result) -> bool:
        return stat.S_ISREG(status.st_mode) and status.st_nlink == 1

    def _write(self, new: NewInstance) -> None:
        path = new.temporary
        if not self.receipts.vouch_for(new, path, None):
            if is_on_fat(os.path.dirname(path)):
                # Cutting an earlier, longer file short is not safe there.
                durable.remove_file(path)
            # No other user can read or run it until it is verified.
            if os.path.exists(path):
                durable.set_mode(path, 0o600)
            os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600))
            # Left unwritten, FAT's entry would reach the disk with a later size, ahead of its clusters.
            durable.sync_path(os.path.dirname(path))
            self._download(new, Destination(path, 0, None, new.target.location))
        mode = _DEFAULT_MODE if new.fields.mode is None else new.fields.mode
        # Whoever can read an extension's image can read every file in it.
        if not new.target.transfer.states_mode and _is_extension(new.target):
            mode &= 0o700
        self._set_time_and_mode(new, mode & ~0o222 if new.fields.read_only else mode)

    def _set_time_and_mode(self, new: NewInstance, mode: int | None) -> None:
        descriptor = os.open(new.temporary, os.O_RDONLY)
        try:
            if new.fields.mtime is not None:
                os.utime(descriptor, ns=(new.fields.mtime * 1000,) * 2)
            if mode is not None:
                durable.set_mode(new.temporary, mode)
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def _pending_path(self, path: str, *, hidden: bool) -> str:
        release = systemd_release(self.machine.root)
        if not hidden and (release is None or release >= _FIRST_SYSTEMD_WITH_PENDING):
            return prefixed(path, PENDING_PREFIX)
        is_swept = os.path.dirname(path) == self.machine.root.resolve(_SWEPT_AT_BOOT)
        return prefixed(path, LASTING_PENDING_PREFIX if is_swept else HIDDEN_PENDING_PREFIX)

    def _delete(self, target: Target, path: str) -> None:
        trees.remove_tree(path)
        durable.sync_path(os.path.dirname(path))
        durable.prune_directories(os.path.dirname(path), stop_at=target.location)


def _is_extension(target: Target) -> bool:
    """Also in a directory such as extensions.d, from which another tool links it."""
    names = target.definition.path.split("/")
    return bool(target.extension_kinds) or any(name.partition(".")[0] in ("extensions", "confexts") for name in names)
