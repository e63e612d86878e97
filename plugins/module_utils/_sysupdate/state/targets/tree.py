"""A target that is a directory with a directory or subvolume for each version."""

from __future__ import annotations

import os
from dataclasses import replace

from ...._formats.patterns import Fields
from ...definitions.transfer import Transfer
from ..instance import Instance
from .file import FileTarget


class TreeTarget(FileTarget):
    @staticmethod
    def _inspect(transfer: Transfer, instance: Instance, fields: Fields) -> Instance | None:
        from ...._system.files.trees import is_sealed, mount_within

        if not os.path.isdir(instance.path):
            return None
        mount = mount_within(instance.path)
        wants_seal = fields.read_only if transfer.target.read_only is None else transfer.target.read_only
        unsealed = bool(wants_seal) and is_sealed(instance.path) is False
        return replace(instance, used_by=f"{mount} is mounted" if mount else None, unsealed=unsealed)
