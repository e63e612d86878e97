"""Makes the planned changes to files."""

from __future__ import annotations

import os

from ..._system.files import durable
from ..._system.files.root import Root, list_directory
from ..._system.files.trees import remove_tree, set_sealed
from ..definitions.kinds import Kind
from ..plan.edits import Action, Edit

_RETIRED_PREFIX = f"{durable.TEMPORARY_PREFIX}imagefleet-removed-"


def apply_edit(root: Root, edit: Edit) -> None:
    path = root.resolve(edit.path, follow=False)
    if edit.action is Action.INSTALL:
        durable.rename(edit.content, path)
    elif edit.action is Action.MASK:
        durable.make_directories(path)
    elif edit.action is Action.WRITE:
        durable.write_file(path, edit.content.encode())
    elif edit.action is Action.ENABLE:
        durable.write_symlink(path, edit.content)
    elif os.path.isdir(path) and not os.path.islink(path):
        # It may be a layer of the running overlay, so it only steps aside until that is replaced.
        set_sealed(path, False)
        durable.rename(path, os.path.join(os.path.dirname(path), _RETIRED_PREFIX + os.urandom(6).hex()))
    else:
        durable.remove_file(path)


def purge_removed(root: Root, kind: Kind) -> None:
    for directory in map(root.resolve, kind.search_paths):
        for name in list_directory(directory):
            if name.startswith(_RETIRED_PREFIX):
                remove_tree(os.path.join(directory, name))
