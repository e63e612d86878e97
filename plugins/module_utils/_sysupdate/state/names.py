"""The names that files and partitions carry while they are not installed versions."""

from __future__ import annotations

import hashlib
import os

EMPTY_LABEL = "_empty"
# systemd 257 clears away what starts like this.
TEMPORARY_PREFIX = ".#sysupdate"
REMOVED_PREFIX = ".#sysupdate-removed."
# The forms of systemd 260 and later.
PARTIAL_PREFIX = ".sysupdate.partial."
PENDING_PREFIX = ".sysupdate.pending."
# To systemd this is a temporary file. Before 260 it never clears a pending one away, and fails to merge it as an
# extension. systemd-sysupdate 262 aborts on a pending file whose partitions are not pending too.
HIDDEN_PENDING_PREFIX = ".#sysupdate.pending."
# The same, where systemd-tmpfiles removes temporary files at boot.
LASTING_PENDING_PREFIX = ".sysupdate.staged."
PENDING_PREFIXES = (PENDING_PREFIX, HIDDEN_PENDING_PREFIX, LASTING_PENDING_PREFIX)
_DIGITS = 16


def is_unfinished(path: str) -> bool:
    return os.path.basename(path).startswith((".#", ".sysupdate."))


def intended_name(leftover: str) -> str:
    """The name that a temporary file was to get, or once had."""
    directory, name = os.path.split(leftover)
    if name.startswith(PARTIAL_PREFIX):
        return os.path.join(directory, name.removeprefix(PARTIAL_PREFIX))
    return os.path.join(directory, name.removeprefix(REMOVED_PREFIX).removeprefix(TEMPORARY_PREFIX)[:-_DIGITS])


def prefixed(path: str, prefix: str) -> str:
    directory, name = os.path.split(path)
    return os.path.join(directory, prefix + name)


def temporary_path(path: str, source: str, prefix: str = TEMPORARY_PREFIX) -> str:
    """Where systemd has random digits, these come from the source, so that a rerun finds its partial download."""
    directory, name = os.path.split(path)
    digits = hashlib.sha256(os.fsencode(f"{name} {source}")).hexdigest()[:_DIGITS]
    return os.path.join(directory, f"{prefix}{name[:200]}{digits}")
