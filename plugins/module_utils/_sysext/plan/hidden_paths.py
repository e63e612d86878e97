"""What an overlay would hide, of the host or of an extension. A file that replaces a file hides nothing,
unless it is an index of other files.
"""

from __future__ import annotations

import contextlib
import filecmp
import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._system.files.root import Root, list_directory
from ..._system.machine import Machine
from ..definitions.kinds import Kind
from ..state.release import read_attribute
from ..state.workspace import Workspace
from .overlay import Overlay

_SHOWN = 10
# Each is made from all files of its sort that were there when an image was built, and programs look at nothing else.
_INDEXES = frozenset(
    {"modules.dep", "modules.alias", "ld.so.cache", "hwdb.bin", "gschemas.compiled", "giomodule.cache", "loaders.cache"}
    | {
        "mime.cache",
        "mimeinfo.cache",
        "icon-theme.cache",
        "locale-archive",
        "gconv-modules.cache",
        "ca-certificates.crt",
    }
)


@dataclass(frozen=True)
class HiddenPath:
    """It is `harmful` if a directory of the host that shows now would lose its files, and not through a whiteout.

    The same holds if other users could use that directory than can now.
    """

    path: str
    reason: str
    harmful: bool


@dataclass(frozen=True)
class _Entry:
    """One layer's file at some place. It is the host's or the write directory's unless it is an extension's."""

    owner: str
    path: str
    is_extension: bool = False

    def child(self, name: str) -> _Entry:
        return _Entry(self.owner, os.path.join(self.path, name), self.is_extension)


def find_hidden_paths(
    root: Root, kind: Kind, overlays: Sequence[Overlay], workspace: Workspace | None
) -> list[HiddenPath]:
    return [
        hidden
        for overlay in overlays
        if overlay.layers
        for hidden in _Search(root, kind, overlay, workspace).everywhere()
    ]


def report_hidden_paths(machine: Machine, found: Sequence[HiddenPath], *, allowed: bool) -> None:
    texts = [hidden.reason for hidden in sorted(found, key=lambda hidden: not hidden.harmful)]
    text = "; ".join(texts[:_SHOWN]) + (f"; sysext_info lists {len(texts) - _SHOWN} more" if texts[_SHOWN:] else "")
    if not allowed and any(hidden.harmful for hidden in found):
        raise FleetError(
            ErrorCode.HIDES_FILES,
            f"the merge would hide files of the host, or change who may use them: {text}",
            hint="A boot merges all that is installed, so rebuild, remove or mask the extension, or set allow_hiding.",
        )
    if found:
        machine.warn(f"the merge hides files: {text}")


class _Search:
    def __init__(self, root: Root, kind: Kind, overlay: Overlay, workspace: Workspace | None) -> None:
        self._root, self._kind, self._overlay = root, kind, overlay
        self._host = _Entry("the host", overlay.path)
        self._mounts = [each.name for each in workspace.submounts.get(overlay.path, ())] if workspace else []
        self._running = workspace.running.get(overlay.path) if workspace else None

    def everywhere(self) -> Iterator[HiddenPath]:
        overlay = self._overlay
        extensions = [_Entry(f"the {self._kind.name} {name}", path, True) for name, path in overlay.layers.items()]
        written = [_Entry(self._root.inside(overlay.write_directory), overlay.write_directory)]
        if overlay.writes_to_host:
            layers = [self._host, *extensions]
        else:
            layers = [*(written if overlay.work_directory or overlay.layout.imports else ()), *extensions, self._host]
        pending = [("", layers)]
        while pending:
            place, directories = pending.pop()
            for name, entries in _collisions(directories):
                if (below := os.path.join(place, name)) not in (self._kind.marker_directory, *self._mounts):
                    merged = _merged_directories(entries)
                    yield from self._covered(below, entries, merged)
                    yield from self._handed_over(below, merged) if merged else self._outdated(below, entries)
                    pending += [(below, merged)] if len(merged) > 1 else []
        for name in self._mounts:
            for entry in (each.child(name) for each in extensions):
                if os.path.isfile(entry.path) or list_directory(entry.path):
                    path = os.path.join(overlay.hierarchy, name)
                    yield HiddenPath(path, f"the mount at {path} hides what {entry.owner} has there", harmful=False)

    def _covered(self, place: str, entries: Sequence[_Entry], merged: Sequence[_Entry]) -> Iterator[HiddenPath]:
        """`entries` are what the layers have at `place`, top first. Only `merged` show, or else the first."""
        path = os.path.join(self._overlay.hierarchy, place)
        cover = merged[-1] if merged else entries[0]
        for entry in entries[max(len(merged), 1) :]:
            is_hosts = entry.owner == self._host.owner
            was_removed_by_hand = not cover.is_extension and (is_hosts or _is_whiteout(cover) or _is_opaque(cover))
            content = self._content(entry)
            if not was_removed_by_hand and not _is_whiteout(entry) and self._loses(path, entry, content, cover, merged):
                reason = (
                    f"{path} is {_describe(cover)} in {cover.owner}, which hides {_describe(entry)} of {entry.owner}"
                )
                lost = [f"{self._overlay.hierarchy}/{name}" for name in self._mounts if name.startswith(f"{place}/")]
                if lost and is_hosts and not _is_directory(cover):
                    reason += f", and the mount at {lost[0]} below it would be lost"
                is_meant = _is_whiteout(cover) or not self._is_shown_now(place, entry)
                yield HiddenPath(path, reason, harmful=is_hosts and bool(content) and not is_meant)
            if merged and _is_directory(cover) and not _is_opaque(cover):
                # No directory below this file shows either, so it is what covers them.
                cover = entry

    def _handed_over(self, place: str, merged: Sequence[_Entry]) -> Iterator[HiddenPath]:
        """A joined directory has the owner and mode of its top layer."""
        top, host = merged[0], merged[-1]
        if top.is_extension and host.owner == self._host.owner and _access(top.path) != _access(host.path):
            path = os.path.join(self._overlay.hierarchy, place)
            shown = os.path.join(self._running, place) if self._running else host.path
            reason = f"{path} has {_ownership(top.path)} in {top.owner}, and {_ownership(host.path)} on the host"
            yield HiddenPath(path, reason, harmful=not os.path.isdir(shown) or _access(shown) != _access(top.path))

    def _outdated(self, place: str, entries: Sequence[_Entry]) -> Iterator[HiddenPath]:
        top, *others = entries
        if os.path.basename(place) not in _INDEXES or not (top.is_extension and _is_file(top)):
            return
        path = os.path.join(self._overlay.hierarchy, place)
        for entry in filter(_is_file, others):
            # An extension is built on top of the host, so as a rule its index has all that the host's has.
            is_checked = entry.is_extension or path.endswith("/modules.dep")
            if is_checked and not _includes(top.path, entry.path):
                reason = (
                    f"{path} of {top.owner} replaces that of {entry.owner}, so what only that one lists is not found"
                )
                yield HiddenPath(path, reason, harmful=False)

    def _loses(
        self, path: str, entry: _Entry, content: list[str] | None, cover: _Entry, merged: Sequence[_Entry]
    ) -> bool:
        if _is_whiteout(cover):
            return True
        if _is_directory(entry):
            return not set(content or ()) <= {name for each in merged for name in list_directory(each.path)}
        if merged:
            return True
        is_same_link = os.path.islink(cover.path) and content is not None and self._lead_alike(path, entry, cover)
        return content is not None and not is_same_link

    def _lead_alike(self, path: str, *links: _Entry) -> bool:
        ends = {self._root.resolve(os.path.join(os.path.dirname(path), os.readlink(link.path))) for link in links}
        return len(ends) == 1

    def _content(self, entry: _Entry) -> list[str] | None:
        """The names in a directory, or in the one that a link leads to."""
        with contextlib.suppress(OSError):
            if not os.path.islink(entry.path):
                return os.listdir(entry.path)
            if not entry.is_extension:
                return os.listdir(self._root.resolve(self._root.inside(entry.path)))
            if not os.path.isabs(os.readlink(entry.path)):
                return os.listdir(entry.path)
        return None

    def _is_shown_now(self, place: str, entry: _Entry) -> bool:
        if not self._running:
            return True
        shown = _Entry(entry.owner, os.path.join(self._running, place))
        if os.path.islink(entry.path):
            return os.path.islink(shown.path) and os.readlink(shown.path) == os.readlink(entry.path)
        return _is_directory(shown) and set(list_directory(entry.path)) <= set(list_directory(shown.path))


def _collisions(directories: Sequence[_Entry]) -> Iterator[tuple[str, list[_Entry]]]:
    """The names that an extension shares with another layer, unless all are plain files and none an index."""
    found: dict[str, list[tuple[_Entry, bool]]] = {}
    for directory in directories:
        with contextlib.suppress(FileNotFoundError, PermissionError), os.scandir(directory.path) as listing:
            for each in listing:
                found.setdefault(each.name, []).append((directory, each.is_file(follow_symlinks=False)))
    for name in sorted(name for name, owners in found.items() if len(owners) > 1):
        owners = found[name]
        is_plain = name not in _INDEXES and all(is_file for dummy, is_file in owners)
        if any(owner.is_extension for owner, dummy in owners) and not is_plain:
            yield name, [owner.child(name) for owner, dummy in owners]


def _merged_directories(entries: Sequence[_Entry]) -> list[_Entry]:
    """overlayfs joins directories from the top, until it meets something else or one that is opaque."""
    merged = []
    for entry in entries:
        if not _is_directory(entry):
            break
        merged.append(entry)
        if _is_opaque(entry):
            break
    return merged


def _includes(index: str, other: str) -> bool:
    if not index.endswith("/modules.dep"):
        return filecmp.cmp(index, other, shallow=False)
    with open(index, "rb") as one, open(other, "rb") as two:
        return {line.partition(b":")[0] for line in two} <= {line.partition(b":")[0] for line in one}


def _access(directory: str) -> tuple[object, ...]:
    """Who may do what there. The superuser may do all anyway, and no other user is in its group."""
    status = os.stat(directory)
    owner, group, others = (status.st_mode >> shift & 7 for shift in (6, 3, 0))
    members = (status.st_gid, group) if status.st_gid and group != others else None
    is_sticky = bool(status.st_mode & stat.S_ISVTX and (others | (group if members else 0)) & 2)
    acl = read_attribute(directory, "system.posix_acl_access")
    return (status.st_uid, owner) if status.st_uid else None, members, others, is_sticky, acl


def _ownership(directory: str) -> str:
    status = os.stat(directory)
    acl = ", with an ACL" if read_attribute(directory, "system.posix_acl_access") else ""
    return f"the owner {status.st_uid}:{status.st_gid} and the mode {stat.S_IMODE(status.st_mode):04o}{acl}"


def _describe(entry: _Entry) -> str:
    if os.path.islink(entry.path):
        return f"a link to {os.readlink(entry.path)}"
    if _is_directory(entry):
        return "an opaque directory" if _is_opaque(entry) else "a directory"
    return "a whiteout" if _is_whiteout(entry) else "a file"


def _is_directory(entry: _Entry) -> bool:
    return os.path.isdir(entry.path) and not os.path.islink(entry.path)


def _is_file(entry: _Entry) -> bool:
    return os.path.isfile(entry.path) and not os.path.islink(entry.path)


def _is_opaque(entry: _Entry) -> bool:
    return _is_directory(entry) and read_attribute(entry.path, "trusted.overlay.opaque") == "y"


def _is_whiteout(entry: _Entry) -> bool:
    status = os.lstat(entry.path)
    return stat.S_ISCHR(status.st_mode) and not status.st_rdev
