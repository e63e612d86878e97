"""Changes below a merged hierarchy that the running host sees, and the next boot too.

Such a path is there twice: in the overlay, and beneath it. A boot starts with what is beneath, and reads units and
extensions from there before it merges anything. So a small file or a link is changed in both views.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TypeVar

from ..._errors import ErrorCode, FleetError
from ..mounts.merges import WRITE_DIRECTORIES, Merge, Writes, merge_over
from .root import Root, is_below
from .writable import nearest_existing, require_writable

_T = TypeVar("_T")


@dataclass(frozen=True)
class View:
    """That of the running host, or the one `beneath` a merge."""

    beneath: Merge | None = None

    def entered(self) -> contextlib.AbstractContextManager[object]:
        if not self.beneath:
            return contextlib.nullcontext()
        # Most hosts have no such merge, and need not compile the code that mounts.
        from ..mounts.beneath import beneath

        return beneath(self.beneath.kind, [self.beneath.mount.path])

    def takes(self, path: str) -> bool:
        """Asked inside the view. Where the host is read-only beneath a mutable merge, the overlay keeps a change."""
        return not (self.beneath and os.statvfs(nearest_existing(os.path.dirname(path))).f_flag & os.ST_RDONLY)


def views_of(root: Root, path: str) -> list[View]:
    """Those in which the real path `path` is edited. A read-only confext is mounted anew to show what lies beneath."""
    merge = separate_view(root, os.path.dirname(path))
    if merge and merge.writes is not Writes.REFUSED:
        return [View(), View(merge)]
    return [View(merge if merge and merge.kind == "confext" else None)]


def needs_remount(root: Root, path: str) -> bool:
    return views_of(root, path)[0].beneath is not None


def require_editable(root: Root, path: str, warn: Callable[[str], None]) -> None:
    """Asked before an edit is made in all its views."""
    directory, view = os.path.dirname(path), views_of(root, path)[-1]
    refuse_file_of_extension(root, path)
    if not view.beneath or view.beneath.writes is Writes.PERSISTENT:
        require_writable(directory)
    with view.entered():
        if view.beneath and view.beneath.writes is not Writes.PERSISTENT:
            require_writable(directory)
        elif not view.takes(path):
            warn(
                f"{root.inside(path)} is read-only beneath the overlay, so a boot sees the change only once it has "
                "merged that, as systemd-confext-sysroot.service does from the start"
            )


def in_each_view(root: Root, path: str, work: Callable[[], _T]) -> list[_T]:
    """Calls `work` as the running host sees the real path `path`, and again beneath a merge that is mutable."""
    results = [work()]
    for view in views_of(root, path)[1:]:
        with view.entered():
            if view.takes(path):
                results.append(work())
    return results


def change_in_each_view(root: Root, path: str, change: Callable[[str], None]) -> None:
    in_each_view(root, path, lambda: change(path))


def require_changeable(root: Root, path: str) -> None:
    """Asked before a change is made through `in_each_view`, by a caller that mounts nothing anew."""
    if needs_remount(root, path):
        require_writable(os.path.dirname(path))
    require_editable(root, path, lambda text: None)


def refuse_file_of_extension(root: Root, path: str) -> None:
    """Only a write directory can keep a change to what an extension brings."""
    merge, shown = separate_view(root, os.path.dirname(path)), _changed_at(path)
    # What was written to the overlay is newer than the merge, and what shows through from beneath is that very file.
    if not merge or merge.writes is Writes.PERSISTENT or shown is None or shown >= merge.since:
        return
    with View(merge).entered():
        if _changed_at(path) == shown:
            return
    raise FleetError(
        ErrorCode.READ_ONLY,
        f"{path} cannot be changed for good, because it comes with a {merge.kind} or from {WRITE_DIRECTORIES}",
        hint="Change it there, or merge with mutable: yes.",
    )


def require_seen_at_boot(root: Root, directory: str, kinds: Collection[str]) -> None:
    """For a directory that is to hold extensions of these `kinds`, which are too large to be written twice."""
    merge = separate_view(root, directory) if kinds else None
    if merge and merge.kind in kinds and merge.writes is not Writes.REFUSED:
        raise FleetError(
            ErrorCode.READ_ONLY,
            f"an extension in {directory} would be lost: it would lie in the {merge.kind} overlay of "
            f"{merge.mount.path}, and a boot looks for extensions before it mounts that",
            hint="Keep the images in /var, or unmerge first.",
        )


def separate_view(root: Root, path: str) -> Merge | None:
    """The merge that makes `path` differ from what a boot starts with. Only the superuser can look beneath one."""
    merge = merge_over(path)
    if not (merge and is_below(merge.mount.path, root.path)):
        return None
    from ..mounts.beneath import may_mount

    return merge if may_mount() and not merge.writes_to_host(root) else None


def _changed_at(path: str) -> int | None:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        return os.lstat(path).st_ctime_ns
    return None
