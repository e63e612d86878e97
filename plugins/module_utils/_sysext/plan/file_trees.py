"""The directory extension that `files` make: what it is to hold, and how that differs from the installed one."""

from __future__ import annotations

import contextlib
import grp
import os
import pwd
import stat
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from ..._errors import ErrorCode, FleetError
from ..._formats.disk.image_policy import parse_image_policy
from ..._system.files.root import Root, is_below
from ..._system.units import UNIT_DIRECTORIES
from ..definitions.file_specs import FileSpec, parents
from ..definitions.image_specs import ImageSpec
from ..definitions.settings import Settings

_HEADER = "# Written by imagefleet.linux from the files of sysext_images."
_HIDDEN = "(not shown, since others may not read it)\n"
_LONGEST_DIFF = 100_000


@dataclass(frozen=True)
class Node:
    """A file or, with no `data`, a directory. `mode` has the type too."""

    mode: int
    owner: int
    group: int
    data: bytes | None = field(default=None, repr=False)


# By the path that each has once it is merged, parents first.
Tree = Mapping[str, Node]


def wanted_tree(root: Root, spec: ImageSpec) -> Tree:
    """A merged directory has the owner and mode of its top layer, so each takes those that the host shows."""
    files = spec.files or ()
    has_units = any(is_below(one.dest, directory) for one in files for directory in UNIT_DIRECTORIES)
    release = f"{_HEADER}\nID=_any\n{'EXTENSION_RELOAD_MANAGER=1' * has_units}".strip() + "\n"
    tree: dict[str, Node] = {}
    for one in (FileSpec(_release_path(spec), release.encode(), 0o644), *files):
        for parent in parents(one.dest):
            if parent not in tree:
                tree[parent] = _like_host(root, parent, stat.S_IFDIR | 0o755)
        like = _like_host(root, one.dest, stat.S_IFREG | 0o644)
        tree[one.dest] = Node(
            like.mode if one.mode is None else stat.S_IFREG | one.mode,
            _account(root, "passwd", one.owner, one.dest) if one.owner else like.owner,
            _account(root, "group", one.group, one.dest) if one.group else like.group,
            one.data,
        )
    return tree


def read_tree(path: str) -> Tree:
    tree = {}
    for directory, directories, names in os.walk(path):
        for real_path in (os.path.join(directory, name) for name in (*directories, *names)):
            status = os.lstat(real_path)
            node = Node(status.st_mode, status.st_uid, status.st_gid)
            if stat.S_ISREG(status.st_mode):
                with open(real_path, "rb") as file:
                    node = replace(node, data=file.read())
            tree[real_path[len(path) :]] = node
    return tree


def has_same_files(one: Tree, other: Tree) -> bool:
    return next(changed_files(one, other), None) is None


def changed_files(old: Tree, new: Tree) -> Iterator[str]:
    for dest in sorted({*old, *new}):
        before, after = old.get(dest), new.get(dest)
        if before != after and not all(stat.S_ISDIR(node.mode) for node in (before, after) if node):
            yield dest


def is_own_tree(root: Root, spec: ImageSpec) -> bool:
    path = spec.tree_path + _release_path(spec)
    return root.is_file(path) and (root.read(path) or b"").startswith(_HEADER.encode())


def tree_diff(spec: ImageSpec, old: Tree, new: Tree) -> Iterator[dict[str, str]]:
    """A file that is closed before or after the change is hidden on both sides."""
    for dest in changed_files(old, new):
        if dest != _release_path(spec):
            is_open = _is_open(old, dest) and _is_open(new, dest)
            before, after = (_shown(tree.get(dest), is_open=is_open) for tree in (old, new))
            header = f"{dest} in the {spec.kind.name} {spec.name}"
            after += "(it has changed)\n" if before == after else ""
            yield {"before_header": header, "after_header": header, "before": before, "after": after}


def refuse_under_policy(spec: ImageSpec, settings: Settings) -> None:
    """No policy applies to a directory, so `files` would be a way round one."""
    if not settings.image_policy:
        return
    policy = parse_image_policy(settings.image_policy, "image_policy")
    if not any("unprotected" in policy.flags(one) for one in ("root", "usr")[: len(spec.kind.hierarchies)]):
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            f"the {spec.kind.name} {spec.name} is made of files, which have no signature or other protection, "
            f"against the image policy {policy.text}",
            hint="Build a signed image of them and give its url or src, or relax the policy.",
        )


def _release_path(spec: ImageSpec) -> str:
    return f"{spec.kind.release_directory}/extension-release.{spec.name}"


def _like_host(root: Root, dest: str, default: int) -> Node:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        status = os.stat(root.resolve(dest))
        if stat.S_IFMT(status.st_mode) == stat.S_IFMT(default):
            return Node(status.st_mode, status.st_uid, status.st_gid)
    return Node(default, os.geteuid(), os.getegid())


def _account(root: Root, database: str, name: str, dest: str) -> int:
    if name.isascii() and name.isdigit():
        return int(name)
    if root.is_live:
        with contextlib.suppress(KeyError):
            return pwd.getpwnam(name).pw_uid if database == "passwd" else grp.getgrnam(name).gr_gid
    for line in (root.read(f"/etc/{database}") or b"").decode(errors="replace").splitlines():
        if (fields := line.split(":"))[0] == name and fields[2:] and fields[2].isdigit():
            return int(fields[2])
    if name == "root":
        return 0
    problem = f"{dest} is to belong to the {'user' if database == 'passwd' else 'group'} {name}, which the host lacks"
    raise FleetError(ErrorCode.INVALID_OPTION, problem, hint="Create it first, or give its number.")


def _is_open(tree: Tree, dest: str) -> bool:
    if dest not in tree:
        return True
    return bool(tree[dest].mode & stat.S_IROTH) and all(tree[one].mode & stat.S_IXOTH for one in parents(dest))


def _shown(node: Node | None, *, is_open: bool) -> str:
    if not node:
        return ""
    data, text = node.data or b"", _HIDDEN
    if is_open:
        text = f"({len(data)} bytes)\n"
        with contextlib.suppress(UnicodeDecodeError):
            text = text if b"\0" in data or len(data) > _LONGEST_DIFF else data.decode()
    return f"mode {stat.S_IMODE(node.mode):04o}, owner {node.owner}:{node.group}\n{text}"
