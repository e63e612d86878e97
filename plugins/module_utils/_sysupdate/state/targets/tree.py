"""A target that is a directory with a directory or subvolume for each version."""

from __future__ import annotations

import os
from dataclasses import replace

from ...._formats.patterns import Fields
from ...._system.files.root import Root
from ...definitions.transfer import Transfer
from ..instance import Instance, State
from ..locations import Listings
from .file import FileTarget
from .interface import Target


class TreeTarget(FileTarget):
    holds_trees = True

    @classmethod
    def read(cls, root: Root, transfer: Transfer, listings: Listings) -> Target:
        from ...._system.tree_users import tree_merge, tree_user

        target = super().read(root, transfer, listings)

        def with_users(tree: Instance) -> Instance:
            name = tree.name if target.is_search_directory and tree.state is State.INSTALLED else None
            return replace(tree, used_by=tree_user(tree.path), merged=tree_merge(root, tree.path, name))

        return replace(target, instances=tuple(map(with_users, target.instances)))

    @staticmethod
    def _inspect(transfer: Transfer, instance: Instance, fields: Fields) -> Instance | None:
        from ...._system.files.trees import is_sealed

        if not os.path.isdir(instance.path):
            return None
        wants_seal = fields.read_only if transfer.target.read_only is None else transfer.target.read_only
        return replace(instance, unsealed=bool(wants_seal) and is_sealed(instance.path) is False)
