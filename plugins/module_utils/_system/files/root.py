"""Paths below a root directory that no symlink can lead out of."""

from __future__ import annotations

import errno
import os
import stat

from ..._errors import ErrorCode, FleetError
from ..._formats.text import format_size

STATE_DIRECTORY = "/var/lib/imagefleet"
MAX_CONFIG_SIZE = 1 << 20
_MAX_SYMLINKS = 40


class Root:
    def __init__(self, path: str) -> None:
        self.path = os.path.realpath(path)
        if not os.path.isdir(self.path):
            raise FleetError(ErrorCode.INVALID_OPTION, f"root {path} is not a directory")

    @property
    def is_live(self) -> bool:
        """Whether this is the running system, and not a tree mounted or unpacked somewhere."""
        return self.path == "/"

    def resolve(self, path: str, *, follow: bool = True) -> str:
        """The real path of `path` as a process chrooted here would see it. It need not exist.

        With `follow=False` a symlink in the last place is itself the result.
        """
        # The real path of each directory on the way, the root first.
        resolved = [self.path.rstrip("/")]
        remaining = _parts(path)
        links = 0
        while remaining:
            part = remaining.pop()
            if part == "..":
                del resolved[max(1, len(resolved) - 1) :]
                continue
            candidate = f"{resolved[-1]}/{part}"
            if not (follow or remaining) or (destination := self.destination(candidate)) is None:
                resolved.append(candidate)
                continue
            links += 1
            if links > _MAX_SYMLINKS:
                raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), candidate)
            if destination.startswith("/"):
                del resolved[1:]
            remaining += _parts(destination)
        return resolved[-1] or "/"

    def inside(self, real_path: str) -> str:
        """The reverse of `resolve`: a real path as it is spelt from within the root."""
        return os.path.normpath(os.path.join("/", os.path.relpath(real_path, self.path)))

    def is_volatile(self, real_path: str) -> bool:
        """Whether it lies in /run, which a boot empties."""
        return is_below(f"{real_path}/", self.resolve("/run"))

    def read(self, path: str, *, limit: int = MAX_CONFIG_SIZE) -> bytes | None:
        return self.content(self.resolve(path), limit=limit)

    def content(self, real_path: str, *, limit: int = MAX_CONFIG_SIZE) -> bytes | None:
        return read_file(real_path, limit=limit)

    def has(self, path: str) -> bool:
        """Whether anything is there, be it a link that leads nowhere."""
        return self.type_of(self.resolve(path, follow=False)) is not None

    def is_file(self, path: str) -> bool:
        return self.type_of(self.resolve(path)) == stat.S_IFREG

    def is_directory(self, path: str) -> bool:
        return self.type_of(self.resolve(path)) == stat.S_IFDIR

    def names(self, path: str) -> list[str]:
        return list_directory(self.resolve(path))

    def type_of(self, real_path: str) -> int | None:
        return file_type(real_path)

    def source(self, real_path: str) -> str | None:
        """Where to open it. That is another place, or none, only in a root with planned edits."""
        return real_path

    def has_changed(self, real_path: str, since: int) -> bool:
        """`since` is in nanoseconds. A directory changes when a name in it comes or goes."""
        return os.path.lexists(real_path) and os.lstat(real_path).st_ctime_ns >= since

    def is_unfetched(self, real_path: str) -> bool:
        """Whether it is planned, and check mode has not downloaded it."""
        return False

    def destination(self, real_path: str) -> str | None:
        """None unless it is a link."""
        return os.readlink(real_path) if file_type(real_path) == stat.S_IFLNK else None


def file_type(real_path: str) -> int | None:
    """One of the S_IF constants, or None if nothing can be seen there. A link is not followed."""
    try:
        return stat.S_IFMT(os.lstat(real_path).st_mode)
    except (OSError, ValueError):
        return None


def read_file(real_path: str, *, limit: int = MAX_CONFIG_SIZE) -> bytes | None:
    """The content of a small regular file, or None if there is none."""
    try:
        # Without O_NONBLOCK a FIFO in the file's place would hang the run.
        descriptor = os.open(real_path, os.O_RDONLY | os.O_NONBLOCK)
    except (FileNotFoundError, NotADirectoryError):
        return None
    try:
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode):
            raise FleetError(ErrorCode.IO_ERROR, f"{real_path} is not a regular file")
        # Memory for the whole limit would cost more than the read. A file in /proc is longer than it says.
        data, step = b"", min(limit, max(status.st_size, 1 << 16)) + 1
        while len(data) <= limit and (more := os.read(descriptor, step)):
            data += more
    finally:
        os.close(descriptor)
    if len(data) > limit:
        raise FleetError(ErrorCode.LIMIT_EXCEEDED, f"{real_path} is larger than the limit of {format_size(limit)}")
    return data


def list_directory(real_path: str) -> list[str]:
    """Sorted names. A missing directory is empty."""
    try:
        return sorted(os.listdir(real_path))
    except (FileNotFoundError, NotADirectoryError):
        return []


def is_below(path: str, directory: str) -> bool:
    return path.startswith(f"{directory.rstrip('/')}/")


def _parts(path: str) -> list[str]:
    return [part for part in reversed(path.split("/")) if part not in ("", ".")]
