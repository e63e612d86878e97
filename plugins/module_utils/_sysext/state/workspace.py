"""A private view of the host with nothing merged, in which images are opened and overlays built."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from ..._system.files.root import Root
from ..._system.mounts import syscalls as mounts
from ..._system.mounts.beneath import beneath, detach_merge, may_mount, private_view
from ..._system.mounts.submounts import Submount, clone_submounts
from ..definitions.kinds import CONFEXT, Kind
from .markers import read_merges

_T = TypeVar("_T")


@dataclass(frozen=True)
class Workspace:
    """`path` is a tmpfs of our own. The others go by the real path of a hierarchy.

    `submounts` has what the host shows mounted below it, and `running` a path that leads into its present overlay.
    `previous` has a clone of that overlay, which can be put back.
    """

    path: str
    submounts: dict[str, list[Submount]]
    running: dict[str, str]
    previous: dict[str, int]

    def new_directory(self) -> str:
        return tempfile.mkdtemp(dir=self.path)


@contextlib.contextmanager
def unmerged_view(
    root: Root, kind: Kind, clones: contextlib.ExitStack, hierarchies: Sequence[str] = ()
) -> Iterator[Workspace]:
    """`clones` closes the submounts, which are those of `hierarchies` and of all that is merged."""
    with contextlib.ExitStack() as stack:
        path = os.path.realpath(tempfile.mkdtemp(prefix="imagefleet-"))
        # Never recursive: overlays that write to the host get mounted in there.
        stack.callback(os.rmdir, path)
        stack.enter_context(private_view())
        mounts.mount("imagefleet", path, "tmpfs", mounts.NO_DEVICES, "mode=0700")
        merged, submounts, running, previous = [each.path for each in read_merges(root, kind)], {}, {}, {}
        # The innermost first, so that no merge counts as a submount of another hierarchy.
        for each in sorted({*merged, *map(root.resolve, hierarchies)}, reverse=True):
            submounts[each] = clone_submounts(each, clones)
            if each in merged:
                stack.callback(os.close, descriptor := os.open(each, os.O_PATH))
                running[each] = f"/proc/self/fd/{descriptor}"
                previous[each] = mounts.clone(each)
                clones.callback(os.close, previous[each])
                detach_merge(kind.name, each)
        yield Workspace(path, submounts, running, previous)


@contextlib.contextmanager
def before_merge(root: Root, kind: Kind) -> Iterator[bool]:
    """The files as the boot service of `kind` finds them. Yields whether that is another view, which takes root."""
    merged = [each.path for each in read_merges(root, kind)] if may_mount() else []
    with beneath(kind.name, merged) if merged else contextlib.nullcontext():
        yield bool(merged)


def in_both_views(root: Root, work: Callable[[], _T]) -> list[_T]:
    """With a confext merged, /etc is there twice: as the running host sees it, and beneath, as a boot finds it."""
    results = [work()]
    with before_merge(root, CONFEXT) as is_merged:
        return [*results, work()] if is_merged else results
