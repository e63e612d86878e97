"""Plans the overlay of each hierarchy."""

from __future__ import annotations

import dataclasses
import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._system.files.root import Root
from ..definitions.kinds import Kind
from ..definitions.settings import Layout, Settings, Writes
from ..state.fingerprint import Fingerprint, take_fingerprint
from ..state.inspection import Extension
from ..state.markers import work_directory_name

# The kernel stacks 500 layers, and up to four of them are not extensions.
MAX_EXTENSIONS = 496
WRITE_DIRECTORIES = "/var/lib/extensions.mutable"


@dataclass(frozen=True)
class Overlay:
    """`layers` are those of the extensions, top first. `imported` is the fingerprint of an imported directory.

    Each mount works in its own `work_directory`, since the old overlay still runs while the new one is made.
    """

    hierarchy: str
    path: str
    layers: tuple[str, ...]
    layout: Layout
    write_directory: str
    work_directory: str | None
    imported: Fingerprint | None


def plan_overlays(root: Root, kind: Kind, settings: Settings, extensions: Sequence[Extension]) -> list[Overlay]:
    overlays = []
    for hierarchy in kind.hierarchies:
        layers = tuple(found.layers[hierarchy] for found in reversed(extensions) if hierarchy in found.layers)
        if not layers:
            continue
        writes_to = root.resolve(WRITE_DIRECTORIES + hierarchy)
        layout = settings.layout(has_write_directory=os.path.isdir(writes_to))
        work = os.path.join(os.path.dirname(writes_to), work_directory_name(hierarchy), os.urandom(6).hex())
        overlay = Overlay(
            hierarchy=hierarchy,
            path=root.resolve(hierarchy),
            layers=layers,
            layout=layout,
            write_directory=writes_to,
            work_directory=work if layout.writes is Writes.PERSISTENT else None,
            imported=None,
        )
        _check(root, kind, overlay)
        imported = take_fingerprint([writes_to]) if layout.imports else None
        overlays.append(dataclasses.replace(overlay, imported=imported))
    return overlays


def _check(root: Root, kind: Kind, overlay: Overlay) -> None:
    if len(overlay.layers) > MAX_EXTENSIONS:
        raise FleetError(
            ErrorCode.LIMIT_EXCEEDED,
            f"{len(overlay.layers)} extensions add to {overlay.path}; the limit is {MAX_EXTENSIONS}",
        )
    others = [root.resolve(other) for other in kind.hierarchies if other != overlay.hierarchy]
    if overlay.path == root.path or any(f"{overlay.path}/".startswith(f"{other}/") for other in others):
        raise FleetError(
            ErrorCode.MOUNT_FAILED,
            f"{overlay.hierarchy} leads to {overlay.path}, which cannot have an overlay of its own",
            hint=f"Remove the extensions that add to {overlay.hierarchy}.",
        )
    if overlay.layout.imports and overlay.write_directory == overlay.path:
        raise FleetError(
            ErrorCode.INVALID_WRITE_DIRECTORY,
            f"{WRITE_DIRECTORIES}{overlay.hierarchy} leads to {overlay.path}, which cannot be imported into itself",
            hint="Remove the link, or use another mutable mode.",
        )
    if overlay.work_directory and os.path.isdir(overlay.write_directory):
        mode = stat.S_IMODE(os.stat(overlay.write_directory).st_mode)
        wanted = stat.S_IMODE(os.stat(overlay.path).st_mode) if os.path.isdir(overlay.path) else 0o755
        if mode != wanted:
            raise FleetError(
                ErrorCode.INVALID_WRITE_DIRECTORY,
                f"{overlay.write_directory} has mode {mode:04o}, which would replace {wanted:04o} on {overlay.path}",
                hint="Give both the same mode.",
            )
        if os.path.ismount(overlay.write_directory):
            raise FleetError(
                ErrorCode.INVALID_WRITE_DIRECTORY,
                f"{overlay.write_directory} is a mount point, and overlayfs needs a work directory beside it",
                hint=f"Let {WRITE_DIRECTORIES}{overlay.hierarchy} lead to a directory inside a file system.",
            )
