"""Extensions that come with extensions: a sysext may hold /usr/lib/confexts, and a confext /etc/extensions."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from .._system.files.planned import Content, Link, Moved, Special
from .._system.files.root import Root, is_below, list_directory
from .._system.mounts import syscalls as mounts
from .definitions.kinds import Kind
from .state.workspace import Workspace


@dataclass(frozen=True)
class Brought:
    """What a new merge does to the search paths of the other kind, by the real path of each entry.

    Each that is `coming` has a clone of the directory that holds it, since its extension is closed again by then.
    """

    coming: dict[str, int] = field(default_factory=dict)
    going: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.coming or self.going)

    def as_edits(self, workspace: Workspace) -> dict[str, Content]:
        places = {tree: workspace.new_directory() for tree in self.coming.values()}
        for tree, place in places.items():
            mounts.attach(tree, place)
        edits: dict[str, Content] = dict.fromkeys(self.going, Special.ABSENT)
        for path, tree in self.coming.items():
            source = os.path.join(places[tree], os.path.basename(path))
            edits[path] = Link(os.readlink(source)) if os.path.islink(source) else Moved(source, os.path.isdir(source))
        return edits


def read_brought(
    root: Root,
    other: Kind,
    layers: Mapping[str, Mapping[str, str]],
    changed: Collection[str],
    workspace: Workspace,
    clones: contextlib.ExitStack,
) -> Brought:
    """`layers` has, by the real path of a hierarchy, the directories that will lie on it by name, top first."""
    brought = Brought()
    for directory in map(root.resolve, other.search_paths):
        for hierarchy in (one for one in {*layers, *workspace.running} if is_below(directory, one)):
            rest, seen = directory[len(hierarchy) :], set[str]()
            for name, layer in layers.get(hierarchy, {}).items():
                inside = Root(layer).resolve(rest)
                entries = set(list_directory(inside)) - seen
                seen |= entries
                if entries and name in changed:
                    clones.callback(os.close, tree := mounts.clone(inside))
                    brought.coming.update({os.path.join(directory, entry): tree for entry in entries})
            if running := workspace.running.get(hierarchy):
                gone = set(list_directory(running + rest)) - seen - set(list_directory(directory))
                brought.going.extend(os.path.join(directory, entry) for entry in sorted(gone))
    return brought
