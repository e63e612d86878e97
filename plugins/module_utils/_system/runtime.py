"""What host code takes from a runtime, which the controller brings to a host that lacks Python or gpgv."""

from __future__ import annotations

import os
import stat
import sys
from collections.abc import Iterator

# The last one also has a link to a runtime that lies in a directory of the operator's choice.
HOMES = ("/var/lib/imagefleet-runtime", "/root/.imagefleet-runtime", "/run/imagefleet-runtime")
DESCRIPTION = "imagefleet-runtime.json"
GPGV = "bin/gpgv"


def running_runtime() -> str | None:
    """The folder of the runtime that this Python belongs to."""
    return next((path for path in _parents(sys.executable) if os.path.exists(os.path.join(path, DESCRIPTION))), None)


def runtime_gpgv() -> str | None:
    """That of the running runtime or, for the host's own Python, of any that nobody but root can have changed."""
    own = running_runtime()
    folders = [own] if own else [os.path.realpath(path) for home in HOMES for path in _entries(home)]
    for folder in folders:
        program = os.path.join(folder, GPGV)
        if os.access(program, os.X_OK) and (own or _belongs_to_root(folder)):
            return program
    return None


def _entries(home: str) -> list[str]:
    if not os.access(home, os.R_OK | os.X_OK) or not os.path.isdir(home):
        return []
    return [os.path.join(home, name) for name in sorted(os.listdir(home)) if not name.startswith(".")]


def _parents(path: str) -> Iterator[str]:
    while path != (parent := os.path.dirname(path)):
        yield (path := parent)


def _belongs_to_root(folder: str) -> bool:
    below = (os.path.join(top, name) for top, folders, files in os.walk(folder) for name in folders + files)
    return all(
        status.st_uid == 0 and (stat.S_ISLNK(status.st_mode) or not status.st_mode & 0o022)
        for status in map(os.lstat, (folder, *_parents(folder), *below))
    )
