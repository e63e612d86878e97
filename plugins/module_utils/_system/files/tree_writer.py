"""Fills a fresh directory with entries from an archive or another tree. No name can lead out of it."""

from __future__ import annotations

import errno
import hashlib
import itertools
import os
import stat
from collections.abc import Callable

from ..._errors import ErrorCode, FleetError
from ..._formats.text import format_size
from ..os_release import OS_RELEASE_PATHS
from .digest import SparseDigest
from .durable import set_mode, write_all
from .root import Root
from .tree_reader import SMALL_FILE_SIZE, WHOLE_FILE, Entry

MAX_DIRECTORY_ATTRIBUTES = 32 << 20
_ATTRIBUTE_OVERHEAD = 64
_MOST_DIGESTS = 100_000
_MOST_LOST_ATTRIBUTES = 20
_LONGEST_NAME_KEPT = 200
_MAX_DEPTH = 256


class TreeWriter:
    """`digests` are those of files by their path, to save reading them again. In a huge tree some are missing."""

    def __init__(self, top: str, origin: str, warn: Callable[[str], None]) -> None:
        self._root = Root(top)
        self._origin = origin
        self._warn = warn
        self._may_chown = os.geteuid() == 0
        self._first_file: os.stat_result | None = None
        self._lost_xattrs: set[str] = set()
        # A directory gets its mode and time last: filling it needs the one and changes the other.
        self._directories: dict[str, Entry | None] = {self._root.path: None}
        self._attributes_size = self.size = 0
        self.digests: dict[str, str] = {}

    def add(self, entry: Entry) -> None:
        is_directory = stat.S_ISDIR(entry.mode)
        path = self._locate(entry.name, is_directory=is_directory)
        original = self._original_of(entry) if entry.same_as else None
        # tar stores a file that it is given twice as a hard link to itself.
        if original == path:
            return
        if path in self._directories:
            if not is_directory:
                self._give_up_directory(path, entry)
        else:
            self._make_directory(path.rpartition("/")[0])
        try:
            self._create(path, entry, original)
        except FileExistsError:
            os.unlink(path)
            self.digests.pop(path, None)
            self._create(path, entry, original)

    def finish(self) -> None:
        self._hoist_lone_os_tree()
        for path, entry in sorted(self._directories.items(), reverse=True):
            if entry:
                self._describe(path, entry)
            else:
                set_mode(path, 0o755)
        if self._lost_xattrs:
            self._warn(f"{self._origin}: the target cannot store the attributes {', '.join(sorted(self._lost_xattrs))}")

    def _create(self, path: str, entry: Entry, original: str | None) -> None:
        """If the name is taken, this fails before it has done anything. It never follows a symlink there."""
        if stat.S_ISDIR(entry.mode):
            self._make_directory(path)
            self._put_off(path, entry)
        elif original:
            os.link(original, path, follow_symlinks=False)
        elif stat.S_ISREG(entry.mode):
            self._write(path, entry)
        else:
            if stat.S_ISLNK(entry.mode):
                os.symlink(entry.link, path)
            else:
                os.mknod(path, stat.S_IFMT(entry.mode) | 0o600, entry.device)
            self._describe(path, entry)

    def _put_off(self, path: str, directory: Entry) -> None:
        """Attributes wait in memory: a default ACL that was set at once would pass to the files still to come."""
        self._attributes_size += sum(
            len(name) + len(value) + _ATTRIBUTE_OVERHEAD for name, value in directory.xattrs.items()
        )
        if self._attributes_size > MAX_DIRECTORY_ATTRIBUTES:
            raise FleetError(
                ErrorCode.LIMIT_EXCEEDED,
                f"{self._origin}: the extended attributes of its directories are larger than the limit of "
                f"{format_size(MAX_DIRECTORY_ATTRIBUTES)} in all",
            )
        name = directory.name[-_LONGEST_NAME_KEPT:] if directory.xattrs else ""
        self._directories[path] = directory._replace(name=name, content=(), extents=None)

    def _original_of(self, entry: Entry) -> str:
        original = self._locate(entry.same_as, is_directory=False)
        if not os.path.lexists(original) or original in self._directories:
            raise self._unsafe(entry.name, f"is a hard link to {entry.same_as}, which is no file of this tree")
        return original

    def _give_up_directory(self, path: str, entry: Entry) -> None:
        """As in GNU tar, only an empty one makes way. Later members of it must not be led elsewhere."""
        may_lead_out = entry.link.startswith("/") or ".." in entry.link.split("/")
        if path == self._root.path or may_lead_out or os.listdir(path):
            raise self._unsafe(entry.name, "would replace a directory")
        os.rmdir(path)
        del self._directories[path]

    def _locate(self, name: str, *, is_directory: bool) -> str:
        # Most members are files with a plain name, in a directory that has just been made.
        path = f"{self._root.path}/{name.removeprefix('./')}"
        parent, dummy, last = path.rpartition("/")
        if not is_directory and parent in self._directories and last not in ("", ".", "..") and "\0" not in last:
            return path
        parts = [part for part in name.split("/") if part not in ("", ".")]
        if ".." in parts or "\0" in name:
            raise self._unsafe(name, "leads out of the target")
        if len(parts if is_directory else parts[:-1]) > _MAX_DEPTH:
            raise FleetError(ErrorCode.LIMIT_EXCEEDED, f"{self._origin} nests directories more than {_MAX_DEPTH} deep")
        path = "/".join([self._root.path, *parts])
        if not parts or path.rpartition("/")[0] in self._directories:
            return path
        parent = self._root.resolve("/".join(parts[:-1]))
        if parent != os.path.realpath(os.path.dirname(path)):
            raise self._unsafe(name, "leads out of the target through a symlink")
        return os.path.join(parent, parts[-1])

    def _make_directory(self, path: str) -> None:
        if path not in self._directories:
            self._make_directory(os.path.dirname(path))
            os.mkdir(path, 0o700)
            self._directories[path] = None

    def _write(self, path: str, entry: Entry) -> None:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            digest = self._fill(descriptor, entry)
            # What its owner cannot read later must not have a digest now.
            if digest and len(self.digests) < _MOST_DIGESTS and entry.mode & stat.S_IRUSR:
                self.digests[path] = digest
            self._describe(descriptor, entry)
        except OSError as error:
            raise OSError(
                error.errno, error.strerror, error.filename if isinstance(error.filename, str) else path
            ) from error
        finally:
            os.close(descriptor)

    def _fill(self, descriptor: int, entry: Entry) -> str | None:
        """Returns what `file_digest` would, or None for a small file with holes."""
        chunks = iter(entry.content)
        first, second = next(chunks, b""), next(chunks, None)
        if second is None and len(first) <= SMALL_FILE_SIZE and not entry.extents:
            write_all(descriptor, first, 0)
            self.size += len(first)
            return hashlib.sha256(first).hexdigest()
        extents = iter(entry.extents or WHOLE_FILE)
        offset = room = 0
        digest = SparseDigest()
        for data in itertools.chain((first, second or b""), chunks):
            chunk = memoryview(data)
            while chunk:
                while not room:
                    offset, room = next(extents)
                piece, chunk = chunk[:room], chunk[room:]
                write_all(descriptor, piece, offset)
                digest.add(offset, piece)
                offset, room = offset + len(piece), room - len(piece)
                self.size += len(piece)
        if entry.extents:
            offset = entry.extents[-1][0]
            os.ftruncate(descriptor, offset)
        return digest.finish(offset) if offset > SMALL_FILE_SIZE else None

    def _describe(self, file: str | int, entry: Entry) -> None:
        """A change of owner drops setuid bits and capabilities, so it comes first."""
        # Python takes a descriptor only with follow_symlinks, though there is no link to follow.
        is_open = isinstance(file, int)
        if self._may_chown and self._owner_of(file) != (entry.uid, entry.gid):
            os.chown(file, entry.uid, entry.gid, follow_symlinks=is_open)
        for name, value in entry.xattrs.items():
            try:
                os.setxattr(file, name, value, follow_symlinks=is_open)
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EPERM):
                    raise
                self._do_without(name, entry)
        if not stat.S_ISLNK(entry.mode):
            set_mode(file, stat.S_IMODE(entry.mode))
        os.utime(file, ns=(entry.mtime_ns, entry.mtime_ns), follow_symlinks=is_open)

    def _owner_of(self, file: str | int) -> tuple[int, int]:
        """All new files have the same, since directories get their own owner and mode last."""
        if isinstance(file, str):
            status = os.lstat(file)
        else:
            status = self._first_file = self._first_file or os.fstat(file)
        return status.st_uid, status.st_gid

    def _do_without(self, attribute: str, entry: Entry) -> None:
        """Without its ACL a file may be open to more users, and without its capabilities a program is broken."""
        if attribute.startswith("system.posix_acl_") or (attribute == "security.capability" and self._may_chown):
            raise FleetError(
                ErrorCode.IO_ERROR,
                f"{self._origin}: the target cannot store the attribute {attribute} of {entry.name or 'its top'}",
                hint="Install it on a file system that can, or make it without that attribute.",
            )
        if len(self._lost_xattrs) < _MOST_LOST_ATTRIBUTES:
            self._lost_xattrs.add(attribute)

    def _hoist_lone_os_tree(self) -> None:
        """As systemd does, for archives that wrap an OS in one directory."""
        top = self._root.path
        names = os.listdir(top)
        lone = os.path.join(top, names[0]) if len(names) == 1 else ""
        if lone not in self._directories:
            return
        if not any(os.path.isfile(Root(lone).resolve(path)) for path in OS_RELEASE_PATHS):
            return
        children = os.listdir(lone)
        aside = os.path.join(top, os.urandom(8).hex())
        os.rename(lone, aside)
        for child in children:
            os.rename(os.path.join(aside, child), os.path.join(top, child))
        os.rmdir(aside)
        del self._directories[top]
        self._directories = {top + path.removeprefix(lone): entry for path, entry in self._directories.items()}
        self.digests = {top + path.removeprefix(lone): digest for path, digest in self.digests.items()}

    def _unsafe(self, name: str, cause: str) -> FleetError:
        return FleetError(ErrorCode.INVALID_ARCHIVE, f"{self._origin}: the member {name} {cause}")
