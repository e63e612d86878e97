"""Plans the overlay of each hierarchy."""

from __future__ import annotations

import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._system.files.root import Root, is_below, list_directory
from ..._system.files.writable import nearest_existing
from ..._system.mounts.merges import Writes
from ..definitions.settings import Layout, MutableMode
from ..definitions.systemd_releases import OVERLAY_WITHOUT_EXTENSIONS
from ..state.fingerprint import Fingerprint, take_fingerprint
from ..state.inspection import Extension
from ..state.markers import Merged, work_directory_name, write_directory
from ..state.settings import Choice

# The kernel stacks 500 layers, and up to four of them are not extensions.
MAX_EXTENSIONS = 496


@dataclass(frozen=True)
class Overlay:
    """`layers` are those of the extensions by name, top first. `imported` is the fingerprint of an imported directory.

    Each mount works in its own `work_directory`, since the old overlay still runs while the new one is made.
    """

    hierarchy: str
    path: str
    layers: dict[str, str]
    layout: Layout
    write_directory: str
    work_directory: str | None
    imported: Fingerprint | None

    @property
    def writes_to_host(self) -> bool:
        return bool(self.work_directory) and self.write_directory == self.path

    @property
    def shows_write_directory(self) -> bool:
        return bool(self.work_directory or self.layout.imports) and os.path.isdir(self.write_directory)

    @property
    def keeps_changes(self) -> bool:
        """Whether its write directory holds any, which show only while it is mounted."""
        return bool(self.work_directory and not self.writes_to_host and list_directory(self.write_directory))


def plan_overlays(
    root: Root, choice: Choice, extensions: Sequence[Extension], merges: Sequence[Merged]
) -> list[Overlay]:
    overlays = []
    for hierarchy in choice.settings.hierarchies:
        writes_to = root.resolve(write_directory(hierarchy))
        layout = choice.settings.layout(has_write_directory=os.path.isdir(writes_to))
        work = os.path.join(os.path.dirname(writes_to), work_directory_name(hierarchy), os.urandom(6).hex())
        overlay = Overlay(
            hierarchy=hierarchy,
            path=root.resolve(hierarchy),
            layers={each.image.name: each.layers[hierarchy] for each in extensions[::-1] if hierarchy in each.layers},
            layout=layout,
            write_directory=writes_to,
            work_directory=work if layout.writes is Writes.PERSISTENT else None,
            imported=take_fingerprint([writes_to]) if layout.imports and writes_to != root.resolve(hierarchy) else None,
        )
        if overlay.layers or _is_needed_without_layers(root, overlay, choice, merges):
            overlays.append(overlay)
    overlays = _one_for_each_place(overlays)
    for overlay in overlays:
        _check(root, overlay, overlays)
    return overlays


def overlaps(path: str, other: str) -> bool:
    return path == other or is_below(path, other) or is_below(other, path)


def _is_needed_without_layers(root: Root, overlay: Overlay, choice: Choice, merges: Sequence[Merged]) -> bool:
    has_place = os.path.isdir(overlay.path) or os.access(nearest_existing(overlay.path), os.W_OK)
    if choice.settings.mutable is MutableMode.NO or overlay.path == root.path or not has_place:
        return False
    shows_more = overlay.layout.writes is not Writes.REFUSED or overlay.layout.imports
    if OVERLAY_WITHOUT_EXTENSIONS.is_in(choice.release):
        return shows_more or bool(list_directory(overlay.path))
    # What was written to it must not vanish with the last extension, whatever an older systemd does.
    is_merged = any(merged.path == overlay.path for merged in merges)
    return (shows_more and is_merged) or (choice.release is None and overlay.keeps_changes)


def _one_for_each_place(overlays: Sequence[Overlay]) -> list[Overlay]:
    """Hierarchies can lead into each other, as /usr/sbin does to /usr/bin. One that adds nothing there gives way."""
    kept: list[Overlay] = []
    for overlay in sorted(overlays, key=lambda each: (not each.layers, len(each.path))):
        if not any(overlaps(other.path, overlay.path) and _shows_layers_of(other, overlay) for other in kept):
            kept.append(overlay)
    return [overlay for overlay in overlays if overlay in kept]


def _shows_layers_of(outer: Overlay, inner: Overlay) -> bool:
    rest = inner.path.removeprefix(outer.path)
    return all(name in outer.layers and outer.layers[name] + rest == layer for name, layer in inner.layers.items())


def _check(root: Root, overlay: Overlay, overlays: Sequence[Overlay]) -> None:
    if len(overlay.layers) > MAX_EXTENSIONS:
        raise FleetError(
            ErrorCode.LIMIT_EXCEEDED,
            f"{len(overlay.layers)} extensions add to {overlay.path}; the limit is {MAX_EXTENSIONS}",
        )
    covering = [other for other in overlays if other is not overlay and is_below(f"{overlay.path}/", other.path)]
    if overlay.path == root.path or covering:
        cause = f"it and the overlay of {covering[0].hierarchy} would hide each other" if covering else "it is the root"
        raise FleetError(
            ErrorCode.MOUNT_FAILED,
            f"{overlay.hierarchy} leads to {overlay.path}, which cannot have an overlay of its own: {cause}",
            hint=f"Remove the extensions that add to {overlay.hierarchy}, or name hierarchies that do not overlap.",
        )
    if overlay.layout.imports and overlay.write_directory == overlay.path:
        raise FleetError(
            ErrorCode.INVALID_WRITE_DIRECTORY,
            f"{write_directory(overlay.hierarchy)} leads to {overlay.path}, which cannot be imported into itself",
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
                hint=f"Let {write_directory(overlay.hierarchy)} lead to a directory inside a file system.",
            )
