"""Configuration directories that override one another, read as they would be after some planned edits."""

from __future__ import annotations

import enum
import functools
import hashlib
import os
import stat
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Union

from ..._secrets import holds_secret
from . import durable
from .lasting import in_each_view, require_changeable
from .root import Root


class Special(enum.Enum):
    ABSENT = ""
    MASK = "symlink to /dev/null\n"


Content = Union[bytes, Special]


@dataclass(frozen=True)
class ConfigTree:
    """Paths are spelt from within the root. Check mode and a real run both read through `edits`."""

    root: Root
    edits: Mapping[str, Content] = field(default_factory=dict)

    def read(self, path: str) -> Content:
        if path in self.edits:
            return self.edits[path]
        real_path = self.root.resolve(path)
        if real_path == self.root.resolve("/dev/null"):
            return Special.MASK
        data = None if os.path.isdir(real_path) else self.root.read(path)
        return Special.ABSENT if data is None else data

    def names(self, directory: str) -> list[str]:
        return sorted(self._planned_names.get(directory.rstrip("/"), set()).union(self.root.names(directory)))

    @functools.cached_property
    def _planned_names(self) -> dict[str, set[str]]:
        names: dict[str, set[str]] = {}
        for path in self.edits:
            while path:
                path, name = path.rsplit("/", 1)
                names.setdefault(path, set()).add(name)
        return names

    def find(self, directories: Sequence[str], suffix: str) -> dict[str, str]:
        """The path of each file name, in name order. The first directory that has a name wins."""
        found: dict[str, str] = {}
        for directory in directories:
            for name in self.names(directory):
                path = os.path.join(directory, name)
                visible = name.endswith(suffix) and not name.startswith(".")
                if visible and name not in found and self.read(path) is not Special.ABSENT:
                    found[name] = path
        return dict(sorted(found.items()))

    def edited(self, edits: Mapping[str, Content]) -> ConfigTree:
        """Edits that would change nothing, now or after a boot, are dropped."""
        wanted = {**self.edits, **edits}
        for path, new in edits.items():
            if self._is_saved(path, new):
                del wanted[path]
        return ConfigTree(self.root, wanted)

    def apply(self, *, check_mode: bool) -> list[dict[str, str]]:
        """Saves the edits, and returns a diff with an entry for each."""
        self.require_writable()
        diff = self._diff()
        if not check_mode:
            self._save()
        return diff

    def _diff(self) -> list[dict[str, str]]:
        on_disk = ConfigTree(self.root)
        return [
            {"before_header": path, "after_header": path, "before": _shown(on_disk.read(path)), "after": _shown(new)}
            for path, new in self.edits.items()
        ]

    def require_writable(self) -> None:
        for path in self.edits:
            require_changeable(self.root, self.root.resolve(path, follow=False))

    def _is_saved(self, path: str, content: Content) -> bool:
        is_on_disk = functools.partial(self._is_on_disk, path, content)
        return all(in_each_view(self.root, self.root.resolve(path, follow=False), is_on_disk))

    def _is_on_disk(self, path: str, content: Content) -> bool:
        if ConfigTree(self.root).read(path) != content:
            return False
        return not (_holds_secret(content) and os.stat(self.root.resolve(path)).st_mode & stat.S_IROTH)

    def _save(self) -> None:
        for path in self.edits:
            in_each_view(self.root, self.root.resolve(path, follow=False), functools.partial(self._write, path))

    def _write(self, path: str) -> None:
        content, real_path = self.edits[path], self.root.resolve(path, follow=False)
        if self._is_on_disk(path, content):
            return
        if isinstance(content, bytes):
            durable.write_file(real_path, content, mode=0o600 if _holds_secret(content) else 0o644)
        elif content is Special.MASK:
            durable.write_symlink(real_path, "/dev/null")
        else:
            durable.remove_file(real_path)
            directory = os.path.dirname(real_path)
            durable.prune_directories(directory, stop_at=os.path.dirname(directory))


def _holds_secret(content: Content) -> bool:
    """A keyring is binary, and is public whatever URLs its keys name."""
    return isinstance(content, bytes) and content.startswith(b"[") and holds_secret(content.decode(errors="replace"))


def _shown(content: Content) -> str:
    if isinstance(content, Special):
        return str(content.value)
    try:
        return content.decode()
    except UnicodeDecodeError:
        return f"{len(content)} bytes with the SHA-256 {hashlib.sha256(content).hexdigest()}\n"
