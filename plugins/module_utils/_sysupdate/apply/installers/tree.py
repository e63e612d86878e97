"""Installs a directory or subvolume. It gets its names as a file does."""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Iterator

from ...._errors import ErrorCode, FleetError, from_os_error
from ...._formats.text import format_size
from ...._payload.values import Written
from ...._system.files import durable, trees
from ...._system.files.tree_reader import Entry, tree_digest, walk_tree
from ...._system.files.tree_writer import TreeWriter
from ...._system.files.writable import free_space
from ...._system.tree_users import tree_merge
from ...definitions.schema import TREE_TYPES, ResourceType
from ...plan.actions import Commit, Name, Remove
from ...state.instance import State
from ...state.names import REMOVED_PREFIX, temporary_path
from ...state.new_instance import NewInstance
from .file import FileInstaller


class TreeInstaller(FileInstaller):
    def name(self, action: Name) -> None:
        super().name(action)
        # An immutable directory cannot be renamed, so this comes last.
        if action.new.fields.read_only:
            self.seal(action.new.path)

    def commit(self, action: Commit) -> None:
        super().commit(action)
        if action.instance.unsealed:
            self.seal(action.target.final_node(action.instance))

    def remove(self, action: Remove) -> None:
        path = action.instance.path
        if os.path.isdir(path) and action.instance.state is not State.LEFTOVER:
            # Half a tree must not keep a version's name.
            trees.set_sealed(path, False)
            path = temporary_path(path, str(os.stat(path).st_ino), REMOVED_PREFIX)
            durable.rename(action.instance.path, path)
        # The merge goes on showing its files, and a run after the next refresh clears it away.
        if not (action.instance.merged and tree_merge(self.machine.root, path)):
            self._delete(action.target, path)

    def seal(self, path: str) -> bool:
        try:
            if trees.is_sealed(path) is not None:
                trees.set_sealed(path, True)
                return True
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.EOPNOTSUPP):
                raise
        self.machine.warn(f"{path} stays writable: ReadOnly= needs root and a file system with the immutable attribute")
        return False

    def _could_be_ours(self, status: os.stat_result) -> bool:
        return stat.S_ISDIR(status.st_mode)

    def _write(self, new: NewInstance) -> None:
        if not self.receipts.vouch_for(new, new.temporary, None):
            writer = self._unpack(new)
            self._set_time_and_mode(new, new.fields.mode)
            trees.sync_file_system(new.temporary)
            self.receipts.record(new, Written(writer.size, tree_digest(new.temporary, writer.digests)))

    def _unpack(self, new: NewInstance) -> TreeWriter:
        from ...._system.files.tar_reader import read_tar

        path, name = new.temporary, new.payload.name
        trees.remove_tree(path)
        space = free_space(path)
        writer: TreeWriter | None = None

        def write_tree(entries: Iterator[Entry]) -> TreeWriter:
            nonlocal writer
            trees.remove_tree(path)
            if new.target.definition.type is ResourceType.SUBVOLUME:
                trees.make_subvolume(path)
            else:
                os.mkdir(path)
            # The top stays closed until the archive is verified, so nobody can run a setuid file from it.
            durable.set_mode(path, 0o700)
            writer = TreeWriter(path, name, self.machine.warn)
            for entry in entries:
                writer.add(entry)
            return writer

        try:
            if new.source.transfer.source.type in TREE_TYPES:
                writer = write_tree(walk_tree(new.payload.location))
            else:
                # The entries are verified only once this returns. After a bad copy, the tree is written again.
                writer = self.downloader.stream(new.payload, lambda stream: write_tree(read_tar(stream, name)))
            writer.finish()
        except OSError as caught:
            error = from_os_error(caught, caught.filename or path)
            if error.code != ErrorCode.NO_SPACE:
                raise error from caught
            needed = format_size(max(writer.size if writer else 0, space + 1))
            message = f"{name} needs at least {needed}, but {new.target.location} has {format_size(space)} free"
            raise FleetError(ErrorCode.NO_SPACE, message, hint=error.hint) from caught
        return writer
