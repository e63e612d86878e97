"""A small record for each unfinished download. It shows progress while locked, and later says where to resume.

Records are only hints: whatever they claim is hashed again, and failing to write one is no error.
"""

from __future__ import annotations

import contextlib
import fcntl
import hashlib
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import IO, Any

from .._secrets import Secrets
from .._system.files.root import STATE_DIRECTORY, Root
from .._system.store import Store
from .._system.threads import try_thread
from .values import Destination

_STORE: Store[dict[str, Any]] = Store(1, dict, limit=1 << 14)
_INTERVAL = 0.25
_LONGEST_CAUSE = 500


@dataclass(frozen=True)
class Progress:
    name: str | None
    bytes_done: int | None
    bytes_total: int | None


def read_progress(root: Root) -> Progress | None:
    """Of the download that is running now."""
    with contextlib.suppress(OSError):
        for name in root.names(STATE_DIRECTORY):
            path = root.resolve(f"{STATE_DIRECTORY}/{name}")
            record = _STORE.read_if_sound(path) if name.startswith("download-") and name.endswith(".json") else None
            if record and _is_locked(path):
                return Progress(record.get("name"), record.get("bytes_done"), record.get("bytes_total"))
    return None


class Record:
    """`identity` says what is being written. A record that an earlier run left for anything else is ignored."""

    def __init__(self, root: Root, name: str, destination: Destination, identity: str) -> None:
        place = os.fsencode(f"{destination.path}:{destination.offset}")
        self._directory = root.resolve(STATE_DIRECTORY)
        self._path = os.path.join(self._directory, f"download-{hashlib.sha256(place).hexdigest()[:16]}.json")
        self._fixed = {"name": name, "identity": identity}
        self._file: IO[bytes] | None = None
        self._made_directories = []
        parent = self._directory
        while not os.path.lexists(parent):
            self._made_directories.append(parent)
            parent = os.path.dirname(parent)
        earlier = _STORE.read_if_sound(self._path) or {}
        self.was_started = earlier.get("identity") == identity
        copied = earlier.get("bytes_copied")
        self.bytes_copied = copied if self.was_started and isinstance(copied, int) and copied > 0 else 0
        self._figures: dict[str, object] = {"bytes_done": 0, "bytes_total": None, "bytes_copied": self.bytes_copied}
        self._retries = 0
        self._lock = threading.Lock()
        self.is_worth_keeping = self.was_started

    def note_retry(self, cause: str) -> None:
        self._retries += 1
        self._write({"retries": self._retries, "last_error": Secrets().mask(cause)[:_LONGEST_CAUSE]})

    @contextlib.contextmanager
    def updating(self, measure: Callable[[], dict[str, int | None]]) -> Iterator[None]:
        """Saves what `measure` returns a few times a second, so a quick download leaves no trace."""
        stop = threading.Event()

        def keep_saving() -> None:
            while not stop.wait(_INTERVAL):
                self.save(measure())

        thread = try_thread(keep_saving)
        try:
            yield
        finally:
            stop.set()
            if thread:
                thread.join()

    def save(self, figures: dict[str, int | None]) -> None:
        self.is_worth_keeping = True
        self._write(figures)

    def _write(self, figures: Mapping[str, object]) -> None:
        with self._lock, contextlib.suppress(OSError), contextlib.ExitStack() as to_close:
            self._figures.update(figures)
            os.makedirs(self._directory, 0o755, exist_ok=True)
            file = to_close.enter_context(open(self._path + ".new", "wb"))
            file.write(_STORE.encode({**self._fixed, **self._figures}))
            file.flush()
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.replace(file.name, self._path)
            to_close.pop_all()
            self.release()
            self._file = file

    def release(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def remove(self) -> None:
        self.release()
        for path in (self._path, self._path + ".new"):
            with contextlib.suppress(OSError):
                os.unlink(path)
        for directory in self._made_directories or [self._directory]:
            with contextlib.suppress(OSError):
                os.rmdir(directory)


def _is_locked(path: str) -> bool:
    while True:
        with open(path, "rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
            # The writer lets go of a record when it has put a newer one in its place.
            if os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                return False
