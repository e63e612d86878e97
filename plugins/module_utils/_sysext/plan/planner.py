"""What should be merged, and how that differs from what is."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..._system.files.root import Root
from ..._system.mounts.merges import Writes
from ..definitions.kinds import Kind
from ..definitions.settings import Layout, MutableMode, Settings
from ..state.discovery import search_paths
from ..state.inspection import Extension, Status
from ..state.markers import Merged, merged_names
from ..state.settings import Choice
from .overlay import Overlay, plan_overlays


@dataclass(frozen=True)
class Plan:
    """`changed_names` are the extensions that come, go or have other content."""

    usable: tuple[Extension, ...] = ()
    overlays: tuple[Overlay, ...] = ()
    changed_names: tuple[str, ...] = ()
    is_current: bool = True

    @property
    def names(self) -> list[str]:
        return [extension.image.name for extension in self.usable]


def plan_merge(
    root: Root, kind: Kind, choice: Choice, extensions: Sequence[Extension], merges: Sequence[Merged]
) -> Plan:
    usable = [extension for extension in extensions if extension.status is Status.USABLE]
    overlays = plan_overlays(root, choice, usable, merges)
    if not overlays:
        usable = []
    names = [extension.image.name for extension in usable]
    changed = [name for name in merged_names(merges) if name not in names] + [
        extension.image.name
        for extension in usable
        if not merges or not all(_holds(root, merged, extension) for merged in merges)
    ]
    wanted = {overlay.path: overlay for overlay in overlays}
    is_current = (
        not changed
        and not any(_may_have_been_hidden(root, kind, merged, each) for merged in merges for each in usable)
        and wanted.keys() <= {merged.path for merged in merges}
        and all(_is_as_wanted(kind, merged, wanted.get(merged.path), choice.settings, usable) for merged in merges)
    )
    return Plan(tuple(usable), tuple(overlays), tuple(changed), is_current)


def plan_unmerge(merges: Sequence[Merged]) -> Plan:
    return Plan(changed_names=tuple(merged_names(merges)), is_current=not merges)


def describe_change(plan: Plan, merges: Sequence[Merged]) -> dict[str, str]:
    """As a diff."""
    old_names = merged_names(merges)
    before = _describe([(merged.hierarchy, merged.layout) for merged in merges], old_names)
    replaced = [name for name in plan.changed_names if name in old_names]
    after = _describe([(overlay.hierarchy, overlay.layout) for overlay in plan.overlays], plan.names, replaced)
    if after == before:
        after += "(mounted anew)\n"
    return {"before": before, "after": before if plan.is_current else after}


def _describe(states: Sequence[tuple[str, Layout]], names: Sequence[str], marked: Sequence[str] = ()) -> str:
    lines = []
    for hierarchy, layout in states:
        writes = "read-only" if layout.writes is Writes.REFUSED else f"{layout.writes} writes"
        lines.append(f"{hierarchy}: {writes}{', imports' * layout.imports}{', noexec' * layout.noexec}")
    lines += [f"{name} (changed)" if name in marked else name for name in names]
    return "".join(f"{line}\n" for line in lines)


def _holds(root: Root, merged: Merged, extension: Extension) -> bool:
    name = extension.image.name
    if extension.image.is_coming:
        return False
    if merged.record:
        return merged.record.fingerprints.get(name) == extension.fingerprint.digest
    # systemd merged this, at boot most likely. It is still right if neither the image nor its entry is newer.
    paths = [root.resolve(extension.image.entry, follow=follow) for follow in (False, True)]
    is_newer = extension.fingerprint.changed_at >= merged.since
    return name in merged.extensions and not (is_newer or any(root.has_changed(path, merged.since) for path in paths))


def _may_have_been_hidden(root: Root, kind: Kind, merged: Merged, extension: Extension) -> bool:
    """Whether systemd may have merged another image of this name, which has left a search path since."""
    directories = search_paths(root, kind)
    earlier = map(root.resolve, directories[: directories.index(os.path.dirname(extension.image.entry))])
    return not merged.record and any(root.has_changed(path, merged.since) for path in earlier)


def _is_as_wanted(
    kind: Kind, merged: Merged, overlay: Overlay | None, settings: Settings, usable: Sequence[Extension]
) -> bool:
    if overlay is None:
        # The host's systemd may be of a release that makes a hierarchy mutable even if no extension adds to it.
        return not merged.record and settings.mutable is not MutableMode.NO and merged.hierarchy in settings.hierarchies
    is_forced_read_only = "ro" in (settings.mount_options or "").split(",")
    if merged.layout != (replace(overlay.layout, writes=Writes.REFUSED) if is_forced_read_only else overlay.layout):
        return False
    if merged.record:
        imported = overlay.imported.digest if overlay.imported else ""
        return merged.record.settings.spelt_out(kind) == settings.spelt_out(kind) and merged.record.imported == imported
    # A merge that tells no mode is by a release that does not tell its options either.
    if merged.mutable and merged.mount_options != (settings.mount_options or None):
        return False
    # systemd 257 ignores verity partitions whose root hash it is not told, whatever the policy demands.
    if settings.image_policy and any(map(_has_untold_hash, usable)):
        return False
    return overlay.imported is None or overlay.imported.changed_at < merged.since


def _has_untold_hash(extension: Extension) -> bool:
    verities = [volume.verity for volume in extension.disk.volumes] if extension.disk else []
    return any(verity and not verity.is_hash_given and verity.signature is None for verity in verities)
