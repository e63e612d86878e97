"""Makes the planned changes to files."""

from __future__ import annotations

import os
from collections.abc import Sequence

from ..._system.files import durable
from ..._system.files.root import Root, list_directory
from ..._system.files.trees import remove_tree, set_sealed
from ..definitions.kinds import CONFEXT, Kind
from ..plan.edits import Action, Edit
from ..state.workspace import before_merge

_RETIRED_PREFIX = f"{durable.TEMPORARY_PREFIX}imagefleet-removed-"


def apply_edits(root: Root, edits: Sequence[Edit]) -> None:
    for edit in edits:
        if not edit.beneath:
            _apply(root, edit)
    if hidden := [edit for edit in edits if edit.beneath]:
        with before_merge(root, CONFEXT):
            for edit in hidden:
                _apply(root, edit)


def _apply(root: Root, edit: Edit) -> None:
    path = root.resolve(edit.path, follow=False)
    if edit.action is Action.INSTALL:
        durable.rename(edit.content, path)
    elif edit.action is Action.MASK:
        durable.make_directories(path)
    elif edit.action is Action.WRITE:
        durable.write_file(path, edit.content.encode())
    elif edit.action in (Action.ENABLE, Action.LINK):
        durable.write_symlink(path, edit.content)
    elif os.path.islink(path) or not os.path.isdir(path):
        durable.remove_file(path)
    elif not list_directory(path):
        os.rmdir(path)
        durable.sync_path(os.path.dirname(path))
    else:
        # It may be a layer of the running overlay, so it only steps aside until that is replaced.
        set_sealed(path, False)
        durable.rename(path, os.path.join(os.path.dirname(path), _RETIRED_PREFIX + os.urandom(6).hex()))


def purge_removed(root: Root, kind: Kind) -> None:
    _purge(root, kind)
    if any(path.startswith("/etc/") for path in kind.search_paths):
        with before_merge(root, CONFEXT):
            _purge(root, kind)


def _purge(root: Root, kind: Kind) -> None:
    for directory in map(root.resolve, kind.search_paths):
        for name in list_directory(directory):
            if name.startswith(_RETIRED_PREFIX) and os.access(directory, os.W_OK):
                remove_tree(os.path.join(directory, name))
