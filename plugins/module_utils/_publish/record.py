"""What a served folder remembers of earlier runs, in a hidden file."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from .._system.store import Store

RECORD_NAME = ".imagefleet-hashes.json"


@dataclass
class Record:
    # For each file, the stamp that it had when it was hashed, and then the hash.
    files: dict[str, list[Any]] = field(default_factory=dict)
    # Listed names that belong in this folder. One that is gone was withdrawn; any other is kept somewhere else.
    held: set[str] = field(default_factory=set)
    # The hash that each name was last published with, also after it has left the manifest.
    published: dict[str, str] = field(default_factory=dict)
    # Versions that were too old for `keep` when they came, each with the oldest one that it had room for.
    spared: dict[str, str] = field(default_factory=dict)
    # The hashes of the manifest that a mirror has put here, and of the one that it was about to put.
    mirrored: list[str] = field(default_factory=list)

    def encode(self) -> bytes:
        return _STORE.encode(
            {
                name: dict(sorted(part.items())) if isinstance(part, dict) else part
                for name, part in {**vars(self), "held": sorted(self.held)}.items()
            }
        )


def stamp_of(path: str) -> list[int]:
    """Tools put the modification time back, but nothing can do so with the time of the last change."""
    details = os.stat(path)
    return [details.st_size, details.st_mtime_ns, details.st_ctime_ns, details.st_ino]


def load_record(folder: str, listed: Iterable[str]) -> Record:
    """`listed` are the names in the manifest. A record that cannot be read counts as none."""
    record, version = _STORE.read_if_sound(os.path.join(folder, RECORD_NAME)) or (Record(), 0)
    if version == 1:
        record.held = {*record.files, *listed}
    if not any(_is_same_file(os.path.join(folder, name), entry) for name, entry in record.files.items()):
        # The record was copied here, perhaps without the payloads.
        record.held = {name for name in record.held if os.path.isfile(os.path.join(folder, name))}
    return record


def _parse(document: Any) -> tuple[Record, int]:
    files = {name: entry for name, entry in document["files"].items() if len(entry) == 5 and len(entry[4]) == 64}
    if document["format"] == 1:
        return Record(files), 1
    published, spared = ({key: str(text) for key, text in document[part].items()} for part in ("published", "spared"))
    return Record(files, set(map(str, document["held"])), published, spared, list(document["mirrored"])), 2


_STORE = Store(2, _parse, limit=256 << 20)


def _is_same_file(path: str, entry: list[Any]) -> bool:
    """By its modification time and inode, which a change of owner leaves alone."""
    with contextlib.suppress(OSError):
        return stamp_of(path)[1::2] == entry[1:4:2]
    return False
