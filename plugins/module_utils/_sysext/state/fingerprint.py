"""Tells whether an extension has changed: cheaply from the metadata of its files, or from an image's content."""

from __future__ import annotations

import hashlib
import os
import stat
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Fingerprint:
    """`changed_at` is the time of the last change, in nanoseconds."""

    digest: str
    changed_at: int


def take_fingerprint(paths: Iterable[str]) -> Fingerprint:
    """Paths that do not exist count for nothing. No program can set ctime, so no edit can hide."""
    digest = hashlib.sha256()
    changed_at = 0
    pending = [path for path in paths if os.path.lexists(path)]
    while pending:
        path = pending.pop()
        status = os.lstat(path)
        facts = (path, status.st_mode, status.st_size, status.st_rdev, status.st_mtime_ns, status.st_ctime_ns)
        digest.update(ascii(facts).encode())
        changed_at = max(changed_at, status.st_ctime_ns)
        if stat.S_ISDIR(status.st_mode):
            pending += [os.path.join(path, name) for name in sorted(os.listdir(path))]
    return Fingerprint(digest.hexdigest(), changed_at)


def file_hash(path: str) -> str | None:
    if not os.path.isfile(path):
        return None
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()
