"""A private view of the host with nothing merged, in which images are opened and overlays built."""

from __future__ import annotations

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._system.files.root import Root
from ..._system.mounts import syscalls as mounts
from ..definitions.kinds import Kind
from .markers import read_merged
from .submounts import Submount, attach_submount, clone_submounts, has_mount_point, is_in_place


@dataclass(frozen=True)
class Workspace:
    """`path` is a tmpfs of our own. `submounts` has, by hierarchy, what the host shows mounted below it."""

    path: str
    submounts: dict[str, list[Submount]]

    def new_directory(self) -> str:
        return tempfile.mkdtemp(dir=self.path)


@contextlib.contextmanager
def unmerged_view(root: Root, kind: Kind, clones: contextlib.ExitStack) -> Iterator[Workspace]:
    """The host sees nothing of what happens in here, apart from written files. `clones` closes the submounts."""
    with contextlib.ExitStack() as stack:
        path = os.path.realpath(tempfile.mkdtemp(prefix="imagefleet-"))
        # Never recursive: overlays that write to the host get mounted in there.
        stack.callback(os.rmdir, path)
        try:
            stack.enter_context(mounts.private_namespace())
        except PermissionError as error:
            raise FleetError(
                ErrorCode.PERMISSION_DENIED, "only root can mount extensions", hint="Run the task with become: true."
            ) from error
        mounts.mount("imagefleet", path, "tmpfs", mounts.NO_DEVICES, "mode=0700")
        submounts = {hierarchy: clone_submounts(root.resolve(hierarchy), clones) for hierarchy in kind.hierarchies}
        for hierarchy in kind.hierarchies:
            if merged := read_merged(root, kind, hierarchy):
                _keep_python_importable(merged.path)
                copies = clone_submounts(merged.path, stack)
                while read_merged(root, kind, hierarchy):
                    mounts.detach(merged.path)
                for copy in copies:
                    if has_mount_point(copy, merged.path) and not is_in_place(copy, merged.path):
                        attach_submount(copy, merged.path)
        yield Workspace(path, submounts)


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
