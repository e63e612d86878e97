"""Makes planned edits, and takes them back if the run fails, or later if its trial does."""

from __future__ import annotations

import contextlib
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError, as_fleet_error
from ..machine import Machine
from ..mounts.merges import Writes
from . import durable
from .lasting import View, separate_view, views_of
from .planned import Content, Link, Mode, Moved, Retired, Special, is_in_effect, is_secret, read_whole
from .root import Root, file_type, list_directory

# What has been set aside is called this, unless the edit names a place.
RETIRED_PREFIX = f"{durable.TEMPORARY_PREFIX}imagefleet-removed-"


@dataclass(frozen=True)
class _Saved:
    """A small file as it was."""

    data: bytes
    status: os.stat_result


class Step(ABC):
    """Something that a run has done, or is about to. Either method can be called again after a kill."""

    @abstractmethod
    def undo(self, journal: Journal) -> None: ...

    @abstractmethod
    def finish(self, journal: Journal) -> None:
        """Deletes what was kept for `undo`, and does what could not have been undone."""


@dataclass(frozen=True)
class _Calls(Step):
    """The one kind of step that is no value, and so ends with its process."""

    on_undo: Callable[[], object] = lambda: None
    on_finish: Callable[[], object] = lambda: None

    def undo(self, journal: Journal) -> None:
        self.on_undo()

    def finish(self, journal: Journal) -> None:
        self.on_finish()


@dataclass(frozen=True)
class Made(Step):
    """The directories below `top`, down to `directory`, were missing. They go again if they are empty."""

    directory: str
    top: str
    in_overlay: bool

    def undo(self, journal: Journal) -> None:
        with _seeing(journal.root, self.directory, in_overlay=self.in_overlay) as is_seen:
            if is_seen:
                _prune(self.directory, self.top)

    def finish(self, journal: Journal) -> None: ...


@dataclass(frozen=True)
class Downloads(Step):
    """The real paths of what was fetched under no final name."""

    paths: Sequence[str]

    def undo(self, journal: Journal) -> None:
        # A rerun takes up a download that has broken off.
        if not journal.cause or journal.cause.code is not ErrorCode.DOWNLOAD_FAILED:
            self.finish(journal)

    def finish(self, journal: Journal) -> None:
        from .trees import remove_tree

        for path in self.paths:
            remove_tree(path)


@dataclass(frozen=True)
class Edited(Step):
    """`source` is where the new content came from, if it was moved. A drop-in that goes `prunes` its directory."""

    path: str
    in_overlay: bool
    earlier: Content | _Saved
    source: str | None
    prunes: bool

    def undo(self, journal: Journal) -> None:
        with _seeing(journal.root, self.path, in_overlay=self.in_overlay) as is_seen:
            if is_seen and self.source and not os.path.lexists(self.source) and self._holds_new(journal.root):
                durable.make_directories(os.path.dirname(self.source), 0o700)
                durable.rename(self.path, self.source)
            if is_seen:
                _restore(self.path, self.earlier)

    def finish(self, journal: Journal) -> None:
        directory, aside = os.path.dirname(self.path), self.earlier.source if isinstance(self.earlier, Moved) else None
        if aside or self.prunes:
            with _seeing(journal.root, self.path, in_overlay=self.in_overlay):
                if aside:
                    _delete(journal.root, aside)
                if self.prunes:
                    _prune(directory, os.path.dirname(directory))

    def _holds_new(self, root: Root) -> bool:
        if not os.path.lexists(self.path) or isinstance(self.earlier, _Saved):
            return False
        if isinstance(self.earlier, Moved):
            return os.path.lexists(self.earlier.source or "")
        return not is_in_effect(root, self.path, self.earlier)


class Journal:
    """All that a run has changed, each with the step that takes it back. It ends with `undo` or with `finish`.

    `lost` says what no step can bring back. It `has_begun` once there is more to take back than a download.
    One that is given `save` outlasts its process: it hands that its steps before each is taken.
    """

    def __init__(
        self, machine: Machine, steps: Sequence[Step] = (), save: Callable[[list[Step]], None] | None = None
    ) -> None:
        self.machine, self.root = machine, machine.root
        self._steps, self._save = list(steps), save
        self.lost: list[str] = []
        self.has_begun = False
        self.cause: FleetError | None = None

    @property
    def is_lasting(self) -> bool:
        return self._save is not None

    def add(self, step: Step) -> None:
        self._steps.append(step)
        self._write()

    def on_undo(self, step: Callable[[], object]) -> None:
        self._steps.append(_Calls(on_undo=step))

    def on_finish(self, step: Callable[[], object]) -> None:
        self._steps.append(_Calls(on_finish=step))

    def may_make(self, directory: str) -> None:
        """Those of this real path and its parents that are missing now go again with an undo, if they are empty."""
        top = directory
        while not os.path.lexists(top):
            top = os.path.dirname(top)
        if top != directory:
            self.add(Made(directory, top, _is_in_overlay(self.root, directory)))

    def apply(self, edits: Mapping[str, Content]) -> None:
        for path, content in edits.items():
            views = views_of(self.root, path)
            # What is too large to be there twice lies where the running host sees it.
            for view in views[:1] if isinstance(content, (Moved, Mode)) else views:
                with view.entered():
                    if view.takes(path) and not is_in_effect(self.root, path, content):
                        self._edit(path, content)

    def undo(self, cause: FleetError | None) -> list[str]:
        """Returns what could not be taken back. A step that fails stays, and the others are tried all the same."""
        self.cause, problems = cause, list(self.lost)
        made = [step for step in self._steps if isinstance(step, Made)]
        for number in reversed(range(len(self._steps))):
            try:
                self._steps[number].undo(self)
            except (FleetError, OSError) as error:
                problems.append(as_fleet_error(error).message)
                continue
            del self._steps[number]
            # The way back needs no free space.
            with contextlib.suppress(OSError):
                self._write()
        # An overlay may still have been working in one of them.
        for step in reversed(made):
            with contextlib.suppress(FleetError, OSError):
                step.undo(self)
        return problems

    def finish(self) -> None:
        for step in self._steps:
            step.finish(self)
        self._steps.clear()

    def hand_over(self) -> None:
        """Finishes what ends with this process. The other steps wait for a verdict."""
        for step in self._steps:
            if isinstance(step, _Calls):
                step.finish(self)

    def _write(self) -> None:
        if self._save:
            self._save([step for step in self._steps if not isinstance(step, _Calls)])

    def _edit(self, path: str, content: Content) -> None:
        self.has_begun = True
        self.may_make(os.path.dirname(path))
        earlier = _earlier(path, content, is_lasting=self.is_lasting)
        source = content.source if isinstance(content, Moved) else None
        prunes = content is Special.ABSENT and os.path.dirname(path).endswith(".d")
        self.add(Edited(path, _is_in_overlay(self.root, path), earlier, source, prunes))
        if isinstance(earlier, Moved) and earlier.source:
            is_replaced = isinstance(content, bytes) or (isinstance(content, Moved) and not content.is_tree)
            _set_aside(path, earlier.source, stays=is_replaced)
        _put(path, content)


def _is_in_overlay(root: Root, path: str) -> bool:
    return separate_view(root, os.path.dirname(path)) is not None


@contextlib.contextmanager
def _seeing(root: Root, path: str, *, in_overlay: bool) -> Iterator[bool]:
    """Enters the view in which `path` was changed, whatever has been merged since. Yields whether there is one."""
    merge = separate_view(root, os.path.dirname(path))
    with View(None if in_overlay else merge).entered():
        yield not in_overlay or (merge is not None and merge.writes is not Writes.REFUSED)


def _earlier(path: str, content: Content, *, is_lasting: bool) -> Content | _Saved:
    """What brings back all that `path` is now. An image or a tree is not copied for that, but set aside.

    So is any file of a lasting journal, which then holds no secret, under a name that no update clears away.
    """
    found = file_type(path)
    if found is None:
        return Special.ABSENT
    if isinstance(content, Mode):
        return Mode(stat.S_IMODE(os.stat(path).st_mode))
    if found == stat.S_IFLNK:
        return Link(os.readlink(path))
    if found == stat.S_IFREG and not (is_lasting or isinstance(content, (Moved, Retired))):
        return _Saved(read_whole(path), os.stat(path))
    if found == stat.S_IFDIR and not list_directory(path):
        return Special.EMPTY_DIRECTORY
    from .trees import is_sealed

    named = content.aside if isinstance(content, Retired) and not is_lasting else None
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
        durable.write_file(path, content, mode=0o600 if is_secret(content) else 0o644)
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
    if os.path.lexists(temporary := durable.temporary_of(path)):
        durable.remove_file(temporary)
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
