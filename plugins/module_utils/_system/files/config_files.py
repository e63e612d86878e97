"""Configuration directories that override one another, read as they would be after a run's edits."""

from __future__ import annotations

import os
import stat
from collections.abc import Mapping, Sequence

from .lasting import View, views_of
from .planned import Content, PlannedRoot, Special, is_in_effect
from .root import Root


class ConfigTree:
    """`root` is the host as it is, and `planned` as it will be. Paths are spelt from within the root."""

    def __init__(self, root: Root, edits: Mapping[str, Content] | None = None) -> None:
        self.root = root
        self.planned = PlannedRoot(root, edits or {})
        # The plain root is quicker, and most runs plan nothing.
        self._view = self.planned if edits else root
        self._null = root.resolve("/dev/null")

    def read(self, path: str) -> bytes | Special:
        real_path = self._view.resolve(path)
        if real_path == self._null:
            return Special.MASK
        data = None if self._view.type_of(real_path) == stat.S_IFDIR else self._view.content(real_path)
        return Special.ABSENT if data is None else data

    def names(self, directory: str) -> list[str]:
        return self._view.names(directory)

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

    def edit_at(self, path: str) -> Content | None:
        return self.planned.edits.get(self.root.resolve(path, follow=False))

    def edited(self, edits: Mapping[str, Content]) -> ConfigTree:
        """Edits that would change nothing, now or after a boot, are dropped."""
        new = {self.root.resolve(path, follow=False): content for path, content in edits.items()}
        needed = {path for path, content in new.items() if not is_in_effect(self.root, path, content)}
        hidden: dict[View, list[str]] = {}
        for path in new.keys() - needed:
            for view in views_of(self.root, path):
                hidden.setdefault(view, []).append(path)
        for view, paths in hidden.items():
            if view.beneath:
                with view.entered():
                    needed.update(
                        one for one in paths if view.takes(one) and not is_in_effect(self.root, one, new[one])
                    )
        wanted = {**self.planned.edits, **new}
        return ConfigTree(self.root, {path: it for path, it in wanted.items() if path in needed or path not in new})
