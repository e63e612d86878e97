"""What a served folder remembers of earlier runs, in a hidden file."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from .._errors import FleetError
from .._system.files.root import read_file

RECORD_NAME = ".imagefleet-hashes.json"
_FORMAT = 2
_MAX_SIZE = 256 << 20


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
        return json.dumps({"format": _FORMAT, **vars(self), "held": sorted(self.held)}, sort_keys=True).encode()


def stamp_of(path: str) -> list[int]:
    """Tools put the modification time back, but nothing can do so with the time of the last change."""
    details = os.stat(path)
    return [details.st_size, details.st_mtime_ns, details.st_ctime_ns, details.st_ino]


def load_record(folder: str, listed: Iterable[str]) -> Record:
    """`listed` are the names in the manifest. A record that cannot be read counts as none."""
    try:
        stored = json.loads(read_file(os.path.join(folder, RECORD_NAME), limit=_MAX_SIZE) or b"")
        files = {name: entry for name, entry in stored["files"].items() if len(entry) == 5 and len(entry[4]) == 64}
        if stored["format"] == 1:
            record = Record(files, held={*files, *listed})
        elif stored["format"] == _FORMAT:
            texts = ({key: str(value) for key, value in stored[part].items()} for part in ("published", "spared"))
            record = Record(files, set(map(str, stored["held"])), next(texts), next(texts), list(stored["mirrored"]))
        else:
            return Record()
    except (OSError, FleetError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return Record()
    if not any(_is_same_file(os.path.join(folder, name), entry) for name, entry in files.items()):
        # The record was copied here, perhaps without the payloads.
        record.held = {name for name in record.held if os.path.isfile(os.path.join(folder, name))}
    return record


def _is_same_file(path: str, entry: list[Any]) -> bool:
    """By its modification time and inode, which a change of owner leaves alone."""
    with contextlib.suppress(OSError):
        return stamp_of(path)[1::2] == entry[1:4:2]
    return False
