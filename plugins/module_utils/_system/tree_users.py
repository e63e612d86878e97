"""Who is using a directory tree: a mount, a process, or a merge of extensions."""

from __future__ import annotations

import contextlib
import glob
import itertools
import os
from collections.abc import Iterator, Sequence

from .files.root import Root, is_below
from .mounts.merges import read_marker
from .mounts.mountinfo import Mount, read_mounts

_FILES_COMPARED = 32
_NAMES_FILES = {"sysext": "extensions", "confext": "confexts"}
_LAYER_OPTIONS = ("lowerdir", "lowerdir+", "upperdir")


def tree_user(path: str) -> str | None:
    """What would break if the tree at the real path `path` were removed, in words. Merges are left out."""
    return next(_users(path, read_mounts()), None)


def tree_merge(root: Root, path: str, name: str | None = None) -> str | None:
    """The merge that shows its files, in words. `name` is the one that a merge would list it by."""
    for mount in read_mounts():
        if mount.is_merge and is_below(mount.path, root.path):
            listed = read_marker(mount.source, mount.path, _NAMES_FILES[mount.source]).split("\n")
            if name in listed or _shows_through(path + root.inside(mount.path), mount.path):
                return f"it is merged into {root.inside(mount.path)}"
    return None


def _users(path: str, mounts: Sequence[Mount]) -> Iterator[str]:
    yield from (f"{mount.path} is mounted" for mount in mounts if _is_within(mount.path, path))
    home = max(reversed([one for one in mounts if _is_within(path, one.path)]), key=_depth, default=None)
    for mount in mounts:
        if home and mount.device == home.device:
            if _is_within(mount.root, os.path.join(home.root, os.path.relpath(path, home.path))):
                yield f"it is mounted on {mount.path}"
        elif mount.file_system == "overlay" and not mount.is_merge:
            settings = (option.partition("=")[::2] for option in mount.file_system_options)
            layers = (layer for key, value in settings if key in _LAYER_OPTIONS for layer in value.split(":"))
            if any(_is_within(layer, path) for layer in layers):
                yield f"it is a layer of the overlay on {mount.path}"
    # A container or a service with RootDirectory= has its mounts in a namespace of its own.
    status = os.stat(path)
    for link in glob.glob("/proc/[0-9]*/root"):
        with contextlib.suppress(OSError):
            if os.path.samestat(os.stat(link), status):
                yield f"it is the root directory of process {link.split('/')[2]}"


def _shows_through(layer: str, hierarchy: str) -> bool:
    """A merge names its layers by paths that are gone, but its files keep the inode numbers and times of theirs."""
    releases = glob.glob(f"{glob.escape(layer)}/extension-release.d/*")
    releases += glob.glob(f"{glob.escape(layer)}/lib/extension-release.d/*")
    others = (os.path.join(directory, name) for directory, dummy, names in os.walk(layer) for name in names)
    for file in itertools.islice(itertools.chain(releases, others), _FILES_COMPARED):
        with contextlib.suppress(OSError):
            if _identity(file) == _identity(hierarchy + file.removeprefix(layer)):
                return True
    return False


def _identity(path: str) -> tuple[int, int, int]:
    """An overlay may put the number of the layer into the high bits of an inode number."""
    status = os.lstat(path)
    return status.st_ino & 0xFFFFFFFF, status.st_ctime_ns, status.st_size


def _is_within(path: str, directory: str) -> bool:
    return is_below(f"{path}/", directory)


def _depth(mount: Mount) -> int:
    return len(mount.path)
