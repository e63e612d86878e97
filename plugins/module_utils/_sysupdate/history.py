"""The last trials of a host, for people. No decision reads it, so it may be lost or damaged at no risk."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._system.boot.partitions import find_esp
from .._system.files.root import Root
from .._system.rollout_record import RecordFiles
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


def read_history(root: Root, component: str | None) -> list[Entry]:
    """Oldest first. Trials with a reboot are on the ESP, and those without one in the host's state."""
    places = dict.fromkeys((find_esp(root), None))
    entries = [entry for esp in places for entry in read_beside(RecordFiles(root, component, esp=esp).path)]
    # The IDs of runs sort by the controller's clock, which is the steadier one.
    return sorted(entries, key=lambda entry: entry.run.partition("-")[0])[-MOST_ENTRIES:]


def read_beside(record_path: str) -> list[Entry]:
    return _STORE.read_if_sound(_path(record_path)) or []


def write_beside(record_path: str, entries: Sequence[Entry]) -> None:
    """A reason may quote a health check, so the file is as private as a log."""
    _STORE.write(_path(record_path), {"trials": plain(entries[-MOST_ENTRIES:])}, mode=0o600)


def _path(record_path: str) -> str:
    directory, name = os.path.split(record_path)
    return os.path.join(directory, name.replace("rollout", "history", 1))


def _entries(document: Any) -> list[Entry]:
    return [Entry(**{**one, "run": str(one["run"]), "verdict": Verdict(one["verdict"])}) for one in document["trials"]]


_STORE = Store(1, _entries)
