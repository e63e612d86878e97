"""What has crossed the line of one payload, so that a cut costs none of it. It is only a hint, and is never synced."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Collection, Iterator

from ..._formats.text import format_size
from ..._system.files.durable import write_all
from ..._system.files.root import STATE_DIRECTORY, list_directory
from ..._system.machine import Machine
from ..compression.detection import compression_of
from ..sink import read_region
from ..values import Payload, Region

_PREFIX = "relayed-"
# Room that is left for the host's services.
_MOST_RESERVE = 256 << 20


def remove_spools(machine: Machine, *, but: str = "") -> None:
    directory = machine.root.resolve(STATE_DIRECTORY)
    with contextlib.suppress(OSError):
        for name in list_directory(directory):
            if name.startswith(_PREFIX) and (path := os.path.join(directory, name)) != but:
                os.unlink(path)


class Spool:
    """It uses only room that the host can spare. A slot that gets a payload as it is resumes by itself, with none.

    A file or tree may lie on the same file system, so its `installed_size` stays free.
    """

    def __init__(
        self, machine: Machine, payload: Payload, urls: Collection[str], *, is_for_slot: bool, installed_size: int = 0
    ) -> None:
        self.urls = urls
        self._promised = 0 if is_for_slot else installed_size
        self._warn, self._name, self._is_for_slot = machine.warn, payload.name, is_for_slot
        self._directory = machine.root.resolve(STATE_DIRECTORY)
        self._path = os.path.join(self._directory, f"{_PREFIX}{payload.sha256}")
        self._descriptor: int | None = None
        self._is_on, self._was_read, self.size = bool(payload.sha256), False, 0
        remove_spools(machine, but=self._path)
        with contextlib.suppress(OSError):
            self.size = os.path.getsize(self._path)

    def resume(self, start: int) -> int:
        """Where the line has to go on. A reader that starts over has found fault with what it got."""
        if self._was_read and not start:
            self._remove()
        self._was_read = True
        return max(start, self.size)

    def read(self, start: int, end: int) -> Iterator[bytes]:
        return read_region(Region(self._path, start, end - start)) if start < end else iter(())

    def keeping(self, chunks: Iterator[bytes], position: int, total: int) -> Iterator[bytes]:
        for chunk in chunks:
            if not position and self._is_for_slot and not compression_of(chunk):
                self._is_on = False
            if self._is_on and position == self.size and not self._append(chunk, total):
                self.give_up()
                self._warn(
                    f"{STATE_DIRECTORY} has no {format_size(total)} to spare for {self._name}, "
                    "so after a cut it may have to cross the line again"
                )
            position += len(chunk)
            yield chunk

    def give_up(self) -> None:
        self._is_on = False
        self._remove()

    def close(self, *, keep: bool) -> None:
        self._is_on = False
        if keep:
            self._release()
        else:
            self._remove()

    def _append(self, chunk: bytes, total: int) -> bool:
        with contextlib.suppress(OSError):
            if self._descriptor is None:
                os.makedirs(self._directory, 0o755, exist_ok=True)
                self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            space = os.fstatvfs(self._descriptor)
            if space.f_bavail * space.f_frsize >= total - self.size + self._promised + min(total, _MOST_RESERVE):
                write_all(self._descriptor, chunk, self.size)
                self.size += len(chunk)
                return True
        return False

    def _release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None

    def _remove(self) -> None:
        self._release()
        self.size = 0
        with contextlib.suppress(OSError):
            os.unlink(self._path)
