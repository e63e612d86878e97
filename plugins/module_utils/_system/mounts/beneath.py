"""A private view of what lies beneath merged extensions, which is what a boot starts with."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator

from ..._errors import ErrorCode, FleetError
from . import syscalls as mounts
from .merges import merge_at
from .submounts import attach_submount, clone_submounts, has_mount_point, is_in_place

_CAP_SYS_ADMIN = 1 << 21


def may_mount() -> bool:
    with open("/proc/thread-self/status", "rb") as file:
        return any(line.startswith(b"CapEff:") and int(line.split()[1], 16) & _CAP_SYS_ADMIN for line in file)


@contextlib.contextmanager
def private_view() -> Iterator[None]:
    """The host sees nothing of what happens in here, apart from written files."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(mounts.private_namespace())
        except PermissionError as error:
            raise FleetError(
                ErrorCode.PERMISSION_DENIED, "only root can mount extensions", hint="Run the task with become: true."
            ) from error
        yield


@contextlib.contextmanager
def beneath(kind: str, paths: Iterable[str]) -> Iterator[None]:
    with private_view():
        for path in sorted(paths, reverse=True):
            detach_merge(kind, path)
        yield


def detach_merge(kind: str, path: str) -> None:
    """Only for a private view. What is mounted below the merge stays where it has a place."""
    while merge_at(kind, path):
        _keep_python_importable(path)
        with contextlib.ExitStack() as stack:
            copies = clone_submounts(path, stack)
            mounts.detach(path)
            for copy in copies:
                if has_mount_point(copy, path) and not is_in_place(copy, path):
                    attach_submount(copy, path)


def _keep_python_importable(hierarchy: str) -> None:
    """Our own Python may live in an extension, and imports late. It goes on reading the overlay that it began in."""
    package_paths = [getattr(module, "__dict__", {}).get("__path__") for module in list(sys.modules.values())]
    held = None
    for entries in (sys.path, *(paths for paths in package_paths if isinstance(paths, list))):
        for index, entry in enumerate(entries):
            if entry.startswith("/proc/") or not (real_path := os.path.realpath(entry)).startswith(f"{hierarchy}/"):
                continue
            # Never closed: the overlay is freed when the process ends.
            held = held or mounts.clone(hierarchy)
            entries[index] = f"/proc/self/fd/{held}{real_path[len(hierarchy) :]}"
