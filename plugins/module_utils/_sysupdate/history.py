"""The last trials of a host, for people. No decision reads it, so it may be lost or damaged at no risk."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._system.boot.options import LoaderOptions
from .._system.boot.partitions import find_esp
from .._system.files.root import Root
from .._system.rollout_record import DECLARED, record_path
from .._system.store import Store
from .._values import Word, plain

MOST_ENTRIES = 50


class Verdict(Word):
    GOOD = "good"
    BAD = "bad"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Entry:
    """`time` is when the trial began, in UTC by the host's clock."""

    time: str
    run: str
    from_version: str | None
    to_version: str | None
    verdict: Verdict
    reason: str


def read_history(root: Root, component: str | None, loader: LoaderOptions | None = None) -> list[Entry]:
    """Oldest first. Trials with a reboot are on the ESP, and those without one in the host's state."""
    paths = [record_path(root, component, esp, one) for esp in (find_esp(root), None) for one in (None, loader)]
    paths += [] if component else [record_path(root, DECLARED, None, one) for one in (None, loader)]
    entries = [entry for path in dict.fromkeys(paths) for entry in read_beside(path)]
    # The IDs of runs sort by the controller's clock, which is the steadier one.
    return sorted(entries, key=lambda entry: entry.run.partition("-")[0])[-MOST_ENTRIES:]


def read_beside(record: str) -> list[Entry]:
    return _STORE.read_if_sound(_path(record)) or []


def write_beside(record: str, entries: Sequence[Entry]) -> None:
    """A reason may quote a health check, so the file is as private as a log."""
    _STORE.write(_path(record), {"trials": plain(entries[-MOST_ENTRIES:])}, mode=0o600)


def _path(record: str) -> str:
    directory, name = os.path.split(record)
    return os.path.join(directory, name.replace("rollout", "history", 1))


def _entries(document: Any) -> list[Entry]:
    return [Entry(**{**one, "run": str(one["run"]), "verdict": Verdict(one["verdict"])}) for one in document["trials"]]


_STORE = Store(1, _entries)
