"""What should be merged, and how that differs from what is."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass

from ..._system.files.root import Root
from ..definitions.kinds import Kind
from ..definitions.settings import Layout, MutableMode, Settings, Writes
from ..state.discovery import search_paths
from ..state.dissect import Protection
from ..state.inspection import Extension, Status
from ..state.markers import Merged, merged_names
from .overlay import Overlay, plan_overlays


@dataclass(frozen=True)
class Plan:
    """`changed_names` are the extensions that come, go or have other content."""

    usable: tuple[Extension, ...]
    overlays: tuple[Overlay, ...]
    changed_names: tuple[str, ...]
    is_current: bool

    @property
    def names(self) -> list[str]:
        return [extension.image.name for extension in self.usable]


def plan_merge(
    root: Root, kind: Kind, settings: Settings, extensions: Sequence[Extension], merges: Sequence[Merged]
) -> Plan:
    usable = [extension for extension in extensions if extension.status is Status.USABLE]
    overlays = plan_overlays(root, kind, settings, usable)
    if not overlays:
        usable = []
    names = [extension.image.name for extension in usable]
    changed = [name for name in merged_names(merges) if name not in names] + [
        extension.image.name
        for extension in usable
        if not merges or not all(_holds(root, merged, extension) for merged in merges)
    ]
    wanted = {overlay.hierarchy: overlay for overlay in overlays}
    is_current = (
        not changed
        and not any(_may_have_been_hidden(root, kind, merged, each) for merged in merges for each in usable)
        and wanted.keys() <= {merged.hierarchy for merged in merges}
        and all(_is_as_wanted(merged, wanted.get(merged.hierarchy), settings, usable) for merged in merges)
    )
    return Plan(tuple(usable), tuple(overlays), tuple(changed), is_current)


def describe_mounts(states: Sequence[tuple[str, Layout]], names: Sequence[str], marked: Sequence[str] = ()) -> str:
    """One side of a diff."""
    lines = []
    for hierarchy, layout in states:
        writes = "read-only" if layout.writes is Writes.REFUSED else f"{layout.writes} writes"
        lines.append(f"{hierarchy}: {writes}{', imports' * layout.imports}{', noexec' * layout.noexec}")
    lines += [f"{name} (changed)" if name in marked else name for name in names]
    return "".join(f"{line}\n" for line in lines)


def _holds(root: Root, merged: Merged, extension: Extension) -> bool:
    name = extension.image.name
    if merged.fingerprints is not None:
        return merged.fingerprints.get(name) == extension.fingerprint.digest
    # systemd merged this, at boot most likely. It is still right if neither the image nor its entry is newer.
    entry = extension.image.entry
    times = [os.lstat(root.resolve(entry, follow=follow)).st_ctime_ns for follow in (False, True)]
    return name in merged.extensions and max(extension.fingerprint.changed_at, *times) < merged.since


def _may_have_been_hidden(root: Root, kind: Kind, merged: Merged, extension: Extension) -> bool:
    """Whether systemd may have merged another image of this name, which has left a search path since."""
    directories = search_paths(root, kind)
    earlier = map(root.resolve, directories[: directories.index(os.path.dirname(extension.image.entry))])
    return merged.settings is None and any(
        os.stat(path).st_ctime_ns >= merged.since for path in earlier if os.path.isdir(path)
    )


def _is_as_wanted(merged: Merged, overlay: Overlay | None, settings: Settings, usable: Sequence[Extension]) -> bool:
    if overlay is None:
        # From version 258, systemd makes a hierarchy mutable even if no extension adds to it.
        return merged.settings is None and settings.mutable is not MutableMode.NO
    if merged.layout != overlay.layout:
        return False
    if merged.settings is not None:
        imported = overlay.imported and overlay.imported.digest
        return merged.settings == dataclasses.asdict(settings) and merged.imported == imported
    # systemd 257 ignores verity partitions whose root hash it is not told, whatever the policy demands.
    if settings.image_policy and any(extension.protection is Protection.VERITY for extension in usable):
        return False
    return overlay.imported is None or overlay.imported.changed_at < merged.since
