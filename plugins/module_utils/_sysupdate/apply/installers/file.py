"""Writes one part into its slot or under its temporary name, and verifies it."""

from __future__ import annotations

import os
import stat

from ...._errors import ErrorCode, FleetError, from_os_error
from ...._formats.disk.gpt import Partition
from ...._formats.text import format_size
from ...._payload.downloader import Downloader
from ...._payload.values import Destination, Region, Written
from ...._system.files import durable, trees
from ...._system.files.tree_writer import TreeWriter, walk_tree
from ...._system.files.writable import free_space
from ...._system.machine import Machine
from ...._system.mounts.mountinfo import is_on_fat
from ...definitions.schema import TREE_TYPES
from ...state.instance import State
from ...state.new_instance import NewInstance
from ...state.receipts import Receipts, tree_hash

_DEFAULT_MODE = 0o644


def acquire_into_slot(downloader: Downloader, receipts: Receipts, new: NewInstance, slot: Partition) -> Written:
    disk = new.target.location
    written = receipts.written(new.target, new.name)
    if not written or not receipts.vouch_for(new, disk, slot):
        destination = Destination(disk, slot.offset, slot.size, f"partition {slot.number} of {disk}")
        written = _write(downloader, new, destination)
        receipts.record(new, written)
    return written


def acquire_beside(machine: Machine, downloader: Downloader, receipts: Receipts, new: NewInstance) -> None:
    """A file or tree, beside the place of its final name."""
    path = new.temporary
    durable.make_directories(os.path.dirname(path))
    is_tree = new.target.definition.type in TREE_TYPES
    if os.path.lexists(path) and not _is_our_own(path, is_tree):
        trees.remove_tree(path)
    if is_tree:
        if not receipts.vouch_for(new, path, None):
            size = _unpack(machine, downloader, new)
            _describe(new, new.fields.mode)
            trees.sync_file_system(path)
            receipts.record(new, Written(size, tree_hash(path)))
        return
    if not receipts.vouch_for(new, path, None):
        if is_on_fat(os.path.dirname(path)):
            # Cutting an earlier, longer file short is not safe there.
            durable.remove_file(path)
        # No other user can read or run it until it is verified.
        if os.path.exists(path):
            durable.set_mode(path, 0o600)
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600))
        # Left unwritten, FAT's entry would reach the disk with a later size, ahead of its clusters.
        durable.sync_path(os.path.dirname(path))
        receipts.record(new, _write(downloader, new, Destination(path, 0, None, new.target.location)))
    mode = _DEFAULT_MODE if new.fields.mode is None else new.fields.mode
    _describe(new, mode & ~0o222 if new.fields.read_only else mode)


def _is_our_own(path: str, is_tree: bool) -> bool:
    """The temporary name can be guessed, so another user may have put something there."""
    status = os.lstat(path)
    if is_tree:
        return stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid()
    return stat.S_ISREG(status.st_mode) and status.st_uid == os.geteuid() and status.st_nlink == 1


def _write(downloader: Downloader, new: NewInstance, destination: Destination) -> Written:
    seeds = [
        Region(instance.path, instance.partition.offset, instance.size)
        if instance.partition
        else Region(instance.path, 0, os.path.getsize(instance.path))
        for instance in reversed(new.target.having(State.INSTALLED, State.PENDING))
        if os.path.exists(instance.path)
    ]
    decompress = new.target.definition.decompress
    return downloader.write(new.payload, destination, decompress=decompress, seeds=seeds)


def _unpack(machine: Machine, downloader: Downloader, new: NewInstance) -> int:
    from ...._system.files.tar_reader import read_tar

    path, transfer = new.temporary, new.target.transfer
    trees.remove_tree(path)
    space = free_space(path)
    if transfer.target.type == "subvolume":
        trees.make_subvolume(path)
    else:
        os.mkdir(path)
    # The top stays closed until the archive is verified, so nobody can run a setuid file from it.
    durable.set_mode(path, 0o700)
    writer = TreeWriter(path, new.payload.name, machine.warn)
    try:
        if transfer.source.type in TREE_TYPES:
            for entry in walk_tree(new.payload.location):
                writer.add(entry)
        else:
            with downloader.stream(new.payload) as stream:
                for entry in read_tar(stream, new.payload.name):
                    writer.add(entry)
        writer.finish()
    except OSError as caught:
        error = from_os_error(caught, caught.filename or path)
        if error.code != ErrorCode.NO_SPACE:
            raise error from caught
        needed = format_size(max(writer.size, space + 1))
        message = f"{new.payload.name} needs at least {needed}, but {new.target.location} has {format_size(space)} free"
        raise FleetError(ErrorCode.NO_SPACE, message, hint=error.hint) from caught
    return writer.size


def _describe(new: NewInstance, mode: int | None) -> None:
    descriptor = os.open(new.temporary, os.O_RDONLY)
    try:
        if new.fields.mtime is not None:
            os.utime(descriptor, ns=(new.fields.mtime * 1000,) * 2)
        if mode is not None:
            durable.set_mode(new.temporary, mode)
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
