"""GRUB, through its environment block. GRUB writes straight to that file's blocks, so it is only changed in place."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence

from ..._errors import ErrorCode, FleetError, os_errors_at
from ..._formats.boot.grubenv import parse_grubenv, sector_writes
from ..disk.block import Device, backing_device
from ..files import durable
from ..files.root import is_below, read_file
from ..files.writable import require_writable
from ..mounts.mountinfo import read_mounts
from .environment import Changes, EnvironmentLoader

_DIRECTORIES = ("/boot/grub", "/boot/grub2")
# They keep checksums, compress or cannot be written at all.
_UNWRITABLE = ("btrfs", "zfs", "bcachefs", "squashfs", "erofs", "iso9660")


class Grub(EnvironmentLoader):
    def _variables(self) -> Mapping[str, str]:
        path = self._path()
        return parse_grubenv(read_file(path) or b"", path)

    def _change(self, changes: Changes, *, check_mode: bool) -> None:
        path, writes = self._path(), []
        block = bytearray(read_file(path) or b"")
        steps = list(changes.items())
        if self.options.next_variable in changes:
            # GRUB clears only the first line of a name and reads the last, so there must never be two of this one.
            steps.insert(len(steps) - 1, (self.options.next_variable, None))
        for name, value in steps:
            for offset, sector in sector_writes(bytes(block), name, value, path):
                block[offset : offset + len(sector)] = sector
                writes.append((offset, sector))
        require_writable(path)
        if not check_mode:
            with os_errors_at(path), open(path, "r+b", buffering=0) as file:
                for offset, sector in writes:
                    durable.write_all(file.fileno(), sector, offset)
                    os.fsync(file.fileno())

    def _files(self) -> Sequence[str]:
        return [self._path()]

    def against_clearing(self) -> str:
        root, path, options = self._machine.root, self._path(), self.options
        if self._is_on_own_disk(path) and (layer := next(_unwritable_layers(path), None)):
            return (
                f"{root.inside(path)} is on {layer}, where GRUB cannot clear {options.next_variable}, so one try would "
                "become a loop; move it to a plain partition"
            )
        return ""

    def against_script(self) -> str:
        root, options = self._machine.root, self.options
        directory = os.path.dirname(root.inside(self._path()))
        scripts = [root.read(f"{directory}/{name}") or b"" for name in root.names(directory) if name.endswith(".cfg")]
        for name in (options.default_variable, options.next_variable):
            if any(scripts) and not any(re.search(rb"\$\{?%s\b" % name.encode(), script) for script in scripts):
                return f"no script in {directory} reads {name}; add the collection's fragment to grub.cfg"
        return ""

    def _path(self) -> str:
        root, given = self._machine.root, self.options.environment
        candidates = [given] if given else [f"{directory}/grubenv" for directory in _DIRECTORIES]
        found = {root.resolve(path) for path in candidates if root.is_file(path)}
        if len(found) != 1:
            cause = f"both {' and '.join(candidates)} exist" if found else f"there is no {' or '.join(candidates)}"
            hint = "Name the file that GRUB reads as environment of boot_loader. grub-editenv can create one."
            raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, cause, hint=hint)
        return found.pop()


def _unwritable_layers(path: str) -> Iterator[str]:
    around = [mount for mount in read_mounts() if path == mount.path or is_below(path, mount.path)]
    innermost = sorted(around, key=lambda mount: len(mount.path))[-1:]
    yield from (mount.file_system for mount in innermost if mount.file_system in _UNWRITABLE)
    if device := backing_device(path):
        yield from stacked_layers(device)


def stacked_layers(device: Device) -> Iterator[str]:
    """What lies between a file system and its disk, and is only read by GRUB."""
    if device.attribute("partition"):
        device = Device(os.path.dirname(device.directory))
    if device.attribute("md/level"):
        yield "RAID"
    for prefix, layer in (("LVM-", "LVM"), ("DMRAID-", "RAID"), ("CRYPT-", "an encrypted or verified volume")):
        if device.attribute("dm/uuid").startswith(prefix):
            yield layer
    for slave in device.related("slaves"):
        yield from stacked_layers(slave)
