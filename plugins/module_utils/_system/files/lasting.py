"""Changes below a merged hierarchy that the running host sees, and the next boot too.

Such a path is there twice: in the overlay, and beneath it. A boot starts with what is beneath, and reads units and
extensions from there before it merges anything. So a small file or a link is changed in both views.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Collection
from typing import TypeVar

from ..._errors import ErrorCode, FleetError
from ..mounts.merges import WRITE_DIRECTORIES, Merge, Writes, merge_over
from .root import Root, is_below
from .writable import nearest_existing, require_writable

_T = TypeVar("_T")


def in_each_view(root: Root, path: str, work: Callable[[], _T]) -> list[_T]:
    """Calls `work` as the running host sees the real path `path`, and again beneath a merge that is mutable."""
    results = [work()]
    merge = separate_view(root, path)
    if merge and merge.writes is not Writes.REFUSED:
        with _beneath(merge):
            if not os.statvfs(nearest_existing(os.path.dirname(path))).f_flag & os.ST_RDONLY:
                results.append(work())
    return results


def change_in_each_view(root: Root, path: str, change: Callable[[str], None]) -> None:
    in_each_view(root, path, lambda: change(path))


def require_changeable(root: Root, path: str) -> None:
    """Asked before a change is made through `in_each_view`."""
    merge = separate_view(root, path)
    if not merge or merge.writes is not Writes.EPHEMERAL:
        require_writable(os.path.dirname(path))
        return
    refuse_file_of_extension(root, path)
    with _beneath(merge):
        require_writable(os.path.dirname(path))


def refuse_file_of_extension(root: Root, path: str) -> None:
    """Only a write directory can keep a change to what an extension brings."""
    merge, shown = separate_view(root, path), _changed_at(path)
    # What was written to the overlay is newer than the merge, and what shows through from beneath is that very file.
    if not merge or merge.writes is Writes.PERSISTENT or shown is None or shown >= merge.since:
        return
    with _beneath(merge):
        if _changed_at(path) == shown:
            return
    raise FleetError(
        ErrorCode.READ_ONLY,
        f"{path} cannot be changed for good, because it comes with a {merge.kind} or from {WRITE_DIRECTORIES}",
        hint="Change it there, or merge with mutable: yes. Nothing was changed.",
    )


def require_seen_at_boot(root: Root, directory: str, kinds: Collection[str]) -> None:
    """For a directory that is to hold extensions of these `kinds`, which are too large to be written twice."""
    merge = separate_view(root, directory) if kinds else None
    if merge and merge.kind in kinds and merge.writes is not Writes.REFUSED:
        raise FleetError(
            ErrorCode.READ_ONLY,
            f"an extension in {directory} would be lost: it would lie in the {merge.kind} overlay of "
            f"{merge.mount.path}, and a boot looks for extensions before it mounts that",
            hint="Keep the images in /var, or unmerge first. Nothing was changed.",
        )


def separate_view(root: Root, path: str) -> Merge | None:
    """The merge that makes `path` differ from what a boot starts with. Only the superuser can look beneath one."""
    merge = merge_over(path)
    if not (merge and is_below(merge.mount.path, root.path)):
        return None
    from ..mounts.beneath import may_mount

    return merge if may_mount() and not merge.writes_to_host(root) else None


def _beneath(merge: Merge) -> contextlib.AbstractContextManager[object]:
    # Most hosts have no such merge, and need not compile the code that mounts.
    from ..mounts.beneath import beneath

    return beneath(merge.kind, [merge.mount.path])


def _changed_at(path: str) -> int | None:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        return os.lstat(path).st_ctime_ns
    return None
