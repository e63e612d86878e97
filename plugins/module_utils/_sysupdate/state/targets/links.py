"""Finds the symlinks by which something other than CurrentSymlink= has put a version into service."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from ...._system.files.root import Root
from .interface import Target

# Where systemd looks for extensions, portable services and machines.
_DIRECTORIES = (
    *(f"{base}/{name}" for base in ("/etc", "/run", "/var/lib") for name in ("extensions", "portables", "machines")),
    *(f"{base}/confexts" for base in ("/run", "/var/lib", "/usr/local/lib", "/usr/lib")),
)


def with_links(root: Root, targets: Sequence[Target]) -> tuple[Target, ...]:
    places = {target.location for target in targets if target.instances and not target.table}
    own = {target.link.path for target in targets if target.link}
    found: dict[str, list[str]] = {}
    for directory in sorted({*map(root.resolve, _DIRECTORIES), *places}):
        for link in _links_in(directory):
            path = _destination(root, link, own)
            # A link to a file in a tree needs that tree.
            while path and path != os.path.dirname(path):
                found.setdefault(path, []).append(root.inside(link))
                path = os.path.dirname(path)

    def linked(target: Target) -> Target:
        instances = (replace(one, links=tuple(found.get(one.node, ()))) for one in target.instances)
        return replace(target, instances=tuple(instances))

    return tuple(linked(target) if found else target for target in targets)


def _links_in(directory: str) -> Iterator[str]:
    with contextlib.suppress(OSError):
        for entry in sorted(os.scandir(directory), key=lambda entry: entry.name):
            if entry.is_symlink() and not entry.name.startswith("."):
                yield entry.path
            elif entry.name.endswith(".v") and not entry.is_symlink():
                yield from _links_in(entry.path)


def _destination(root: Root, path: str, own: Collection[str]) -> str | None:
    """None for a link that leads through one of `own`, and so moves with it."""
    seen = set()
    with contextlib.suppress(OSError):
        while path not in own and path not in seen:
            if not os.path.islink(path):
                return path
            seen.add(path)
            path = root.resolve(os.path.join(os.path.dirname(root.inside(path)), os.readlink(path)), follow=False)
    return None
