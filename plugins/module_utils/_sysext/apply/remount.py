"""Changes the host's own mounts, once everything is ready."""

from __future__ import annotations

import errno
import os
from collections.abc import Sequence

from ..._system.files.root import Root, list_directory
from ..._system.files.trees import remove_tree
from ..._system.machine import Machine
from ..._system.mounts import syscalls as mounts
from ..._system.mounts.mountinfo import mounts_at
from ..definitions.kinds import Kind
from ..state.markers import read_merged
from ..state.submounts import Submount, attach_submount, is_in_place


def put_in_place(machine: Machine, kind: Kind, hierarchy: str, tree: int, depth: int) -> None:
    """`depth` is how many mounts the hierarchy has when nothing is merged."""
    path = machine.root.resolve(hierarchy)
    if not read_merged(machine.root, kind, hierarchy):
        mounts.attach(tree, path)
        return
    # A run that was killed in the middle of a refresh leaves two overlays.
    while len(mounts_at(path)) > depth + 1:
        mounts.detach(path)
    try:
        mounts.attach(tree, path, beneath=True)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        machine.warn(
            f"the kernel cannot mount beneath {path} (that takes Linux 6.5), "
            "so the files of extensions were missing for a moment"
        )
        _replace_with_gap(path, tree)
    else:
        mounts.detach(path)


def take_away(root: Root, kind: Kind, hierarchy: str, submounts: Sequence[Submount]) -> None:
    path = root.resolve(hierarchy)
    while read_merged(root, kind, hierarchy):
        mounts.detach(path)
    for submount in submounts:
        if not is_in_place(submount, path):
            attach_submount(submount, path)


def clear_work_directory(path: str, *, keep: str | None = None) -> None:
    """Removes `path`, or with `keep` all else in it."""
    for entry in [os.path.join(path, name) for name in list_directory(path)] if keep else [path]:
        if entry != keep and os.path.lexists(entry):
            remove_tree(entry)


def _replace_with_gap(path: str, tree: int) -> None:
    old = mounts.clone(path)
    try:
        mounts.detach(path)
        try:
            mounts.attach(tree, path)
        except OSError:
            mounts.attach(old, path)
            raise
    finally:
        os.close(old)
