"""A list that all of a run's processes add to, for what may hold passwords: its file has no name."""

from __future__ import annotations

import atexit
import contextlib
import fcntl
import io
import multiprocessing
import os
import pickle
import tempfile
from typing import Generic, TypeVar

_T = TypeVar("_T")


class SharedList(Generic[_T]):
    """Make it when a module is imported. Workers inherit it, since Ansible loads an action before it forks for it."""

    def __init__(self) -> None:
        self._file = None
        if multiprocessing.parent_process() is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            fcntl.fcntl(self._file, fcntl.F_SETFL, os.O_APPEND)
            atexit.register(self._file.close)

    @property
    def is_shared(self) -> bool:
        """It is not if a worker was the first to import the module. It then stays empty."""
        return self._file is not None

    def append(self, entry: _T) -> None:
        if self._file:
            os.write(self._file.fileno(), pickle.dumps(entry))

    def read(self) -> list[_T]:
        """In one call that leaves the offset alone, which all processes share."""
        if not self._file:
            return []
        data = os.pread(self._file.fileno(), os.fstat(self._file.fileno()).st_size, 0)
        stream, entries = io.BytesIO(data), []
        # A full disk may have cut an entry short.
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                entries.append(pickle.load(stream))
        return entries
