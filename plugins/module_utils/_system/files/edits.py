"""Makes planned edits, and takes them back if the run fails."""

from __future__ import annotations

import contextlib
import functools
import os
import stat
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ..._errors import FleetError, as_fleet_error
from ..._secrets import holds_secret
from . import durable
from .lasting import View, views_of
from .planned import Content, Link, Mode, Moved, Retired, Special, is_removal
from .root import Root, file_type, list_directory

# What has been set aside is called this, unless the edit names a place.
RETIRED_PREFIX = f"{durable.TEMPORARY_PREFIX}imagefleet-removed-"


@dataclass(frozen=True)
class _Saved:
    """A small file as it was."""

    data: bytes
    status: os.stat_result


def is_in_effect(root: Root, path: str, content: Content) -> bool:
    """Whether the real path `path` is as wanted already, in the view in which this is called."""
    found = file_type(path)
    if is_removal(content):
        return found is None
    if isinstance(content, Moved) or found is None:
        return False
    if isinstance(content, Mode):
        return stat.S_IMODE(os.stat(path).st_mode) == content.bits
    if isinstance(content, Link):
        return found == stat.S_IFLNK and os.readlink(path) == content.destination
    end = root.resolve(root.inside(path))
    if isinstance(content, bytes):
        is_same = os.path.isfile(end) and os.path.getsize(end) == len(content) and _read(end) == content
        return is_same and not (_holds_secret(content) and os.stat(end).st_mode & stat.S_IROTH)
    if content is Special.MASK:
        return end == root.resolve("/dev/null")
    return os.path.isdir(end) and not list_directory(end)


class Journal:
    """All that a run has changed, each with the step that takes it back. It ends with `undo` or with `finish`.

    `lost` says what no step can bring back. It `has_begun` once there is more to take back than a download.
    """

    def __init__(self, root: Root) -> None:
        self._root = root
        self._undoings: list[Callable[[], object]] = []
        self._finishings: list[Callable[[], object]] = []
        self.lost: list[str] = []
        self.has_begun = False
        self.cause: FleetError | None = None

    def on_undo(self, step: Callable[[], object]) -> None:
        self._undoings.append(step)

    def on_finish(self, step: Callable[[], object]) -> None:
        self._finishings.append(step)

    def may_make(self, directory: str, view: View | None = None) -> None:
        """Those of this real path and its parents that are missing now go again with an undo, if they are empty."""
        top = directory
        while not os.path.lexists(top):
            top = os.path.dirname(top)
        if top != directory:
            self.on_undo(functools.partial(_within, view or View(), _prune, directory, top))

    def apply(self, edits: Mapping[str, Content]) -> None:
        for path, content in edits.items():
            views = views_of(self._root, path)
            # What is too large to be there twice lies where the running host sees it.
            for view in views[:1] if isinstance(content, (Moved, Mode)) else views:
                with view.entered():
                    if view.takes(path) and not is_in_effect(self._root, path, content):
                        self._edit(view, path, content)

    def undo(self, cause: FleetError) -> list[str]:
        """Returns what could not be taken back. One step that fails does not keep the others from being tried."""
        self.cause, problems = cause, list(self.lost)
        while self._undoings:
            try:
                self._undoings.pop()()
            except (FleetError, OSError) as error:
                problems.append(as_fleet_error(error).message)
        return problems

    def finish(self) -> None:
        """Deletes what was kept for an undo."""
        self._undoings.clear()
        for step in self._finishings:
            step()

    def _edit(self, view: View, path: str, content: Content) -> None:
        directory, self.has_begun = os.path.dirname(path), True
        self.may_make(directory, view)
        earlier = _earlier(path, content)
        self.on_undo(functools.partial(_within, view, _restore, path, earlier))
        if isinstance(earlier, Moved) and earlier.source:
            self.on_finish(functools.partial(_within, view, _delete, self._root, earlier.source))
            _set_aside(path, earlier.source, stays=isinstance(content, Moved) and not content.is_tree)
        elif content is Special.ABSENT and directory.endswith(".d"):
            self.on_finish(functools.partial(_within, view, _prune, directory, os.path.dirname(directory)))
        _put(path, content)
        if isinstance(content, Moved) and content.source:
            self.on_undo(functools.partial(durable.rename, path, content.source))


def _within(view: View, step: Callable[..., object], *arguments: object) -> None:
    with view.entered():
        step(*arguments)


def _earlier(path: str, content: Content) -> Content | _Saved:
    """What brings back all that `path` is now. An image or a tree is not copied for that, but set aside."""
    found = file_type(path)
    if found is None:
        return Special.ABSENT
    if isinstance(content, Mode):
        return Mode(stat.S_IMODE(os.stat(path).st_mode))
    if found == stat.S_IFLNK:
        return Link(os.readlink(path))
    if found == stat.S_IFREG and not isinstance(content, (Moved, Retired)):
        return _Saved(_read(path), os.stat(path))
    if found == stat.S_IFDIR and not list_directory(path):
        return Special.EMPTY_DIRECTORY
    from .trees import is_sealed

    named = content.aside if isinstance(content, Retired) else None
    aside = named or os.path.join(os.path.dirname(path), RETIRED_PREFIX + os.urandom(6).hex())
    return Moved(aside, is_tree=found == stat.S_IFDIR, is_sealed=found == stat.S_IFDIR and bool(is_sealed(path)))


def _set_aside(path: str, aside: str, *, stays: bool) -> None:
    """A file that is about to be replaced `stays` under both names, so that no boot can find it missing."""
    from .trees import set_sealed

    if os.path.isdir(path):
        set_sealed(path, False)
    elif stays:
        os.link(path, aside)
        return
    durable.rename(path, aside)


def _put(path: str, content: Content) -> None:
    if isinstance(content, Mode):
        durable.set_mode(path, content.bits)
        return
    if file_type(path) == stat.S_IFDIR:
        os.rmdir(path)
        durable.sync_path(os.path.dirname(path))
    if isinstance(content, bytes):
        durable.write_file(path, content, mode=0o600 if _holds_secret(content) else 0o644)
    elif isinstance(content, Link) or content is Special.MASK:
        durable.write_symlink(path, content.destination if isinstance(content, Link) else "/dev/null")
    elif isinstance(content, Moved) and content.source:
        durable.make_directories(os.path.dirname(path))
        durable.rename(content.source, path)
    else:
        durable.remove_file(path)
        if content is Special.EMPTY_DIRECTORY:
            durable.make_directories(path)


def _restore(path: str, earlier: Content | _Saved) -> None:
    """The edit may have failed half-way."""
    if isinstance(earlier, _Saved):
        status = earlier.status
        # A full disk may be why the edit failed, and would fail this too.
        if not (os.path.lexists(path) and _is_unchanged(os.lstat(path), status)):
            durable.write_file(path, earlier.data, mode=stat.S_IMODE(status.st_mode))
            os.chown(path, status.st_uid, status.st_gid)
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    elif not isinstance(earlier, Moved):
        _put(path, earlier)
    elif earlier.source and os.path.lexists(earlier.source):
        from .trees import set_sealed

        _put(path, earlier)
        # A rename between two names of one file leaves both.
        durable.remove_file(earlier.source)
        if earlier.is_sealed:
            set_sealed(path, True)


def _is_unchanged(now: os.stat_result, before: os.stat_result) -> bool:
    return os.path.samestat(now, before) and now.st_ctime_ns == before.st_ctime_ns


def _delete(root: Root, path: str) -> None:
    """A tree that is still merged is left for a run after the next refresh."""
    from ..tree_users import tree_merge
    from .trees import remove_tree

    if os.path.lexists(path) and not (os.path.isdir(path) and tree_merge(root, path)):
        remove_tree(path)
        durable.sync_path(os.path.dirname(path))


def _prune(directory: str, top: str) -> None:
    while directory != top and not os.path.lexists(directory):
        directory = os.path.dirname(directory)
    with contextlib.suppress(OSError):
        durable.prune_directories(directory, stop_at=top)


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def _holds_secret(content: bytes) -> bool:
    """A keyring is binary, and is public whatever URLs its keys name."""
    return content.startswith(b"[") and holds_secret(content.decode(errors="replace"))
