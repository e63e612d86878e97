"""Keeps the parts of one version of one build, though the version may be published again with other bytes."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ..._formats.disk.partition_types import READ_ONLY_FLAG
from ..._formats.versions import compare_versions, version_key
from ..._payload.values import Payload
from ..._system.files.digest import hash_range
from ..definitions.transfer import BootRole
from .installed import Installed
from .instance import Instance, State
from .new_instance import final_name
from .receipts import Receipts
from .sources.interface import Source
from .targets.interface import Target


def changed_stages(receipts: Receipts, targets: Sequence[Target], version: str) -> Iterator[Instance]:
    """Those whose bytes are no longer the ones that were verified."""
    for target in targets:
        for instance in (one for one in target.having(State.PENDING, State.PARTIAL) if one.is_version(version)):
            if instance.staged and instance.partition:
                is_changed = not instance.staged.is_intact(instance.path, instance.partition)
            else:
                is_changed = instance.state is State.PENDING and receipts.contradict(target, instance)
            if is_changed:
                yield instance


@dataclass(frozen=True)
class _Part:
    """`payload` is what the source has now, and `recorded` the hash that it had when the part was fetched."""

    target: Target
    instance: Instance | None
    source: Source
    payload: Payload
    recorded: str | None

    @property
    def is_republished(self) -> bool:
        return self.recorded not in (None, self.payload.sha256)

    def is_of_manifest(self, instance: Instance) -> bool:
        """False also where that cannot be told, as of a part that was decompressed."""
        if self.recorded or not self.payload.sha256 or self.target.holds_trees:
            return bool(self.recorded) and not self.is_republished
        if instance.partition:
            size = min(self.source.sizes(self.payload, instance.size).download or 0, instance.size)
            return hash_range(instance.path, instance.partition.offset, size) == self.payload.sha256
        return hash_range(instance.path, 0, os.path.getsize(instance.path)) == self.payload.sha256

    def has_other_bytes(self, instance: Instance) -> bool:
        """A file of which there is no record can still be compared, if it is served as it is installed."""
        is_file = not (instance.partition or self.target.holds_trees)
        is_plain = os.path.splitext(self.payload.name)[1] == os.path.splitext(instance.name)[1]
        return self.is_republished or bool(
            is_file and is_plain and self.payload.sha256 and not self.is_of_manifest(instance)
        )


class Build:
    """What a host has of a version, beside what the sources offer of it now."""

    def __init__(self, receipts: Receipts, installed: Installed, sources: Mapping[str, Source], version: str) -> None:
        self._is_yet_to_run = bool(installed.booted) and compare_versions(version, installed.booted or "") > 0
        self._parts = []
        for target in installed.enabled:
            source = sources[target.transfer.name]
            if not (offer := source.instances.get(version_key(version))):
                continue
            if instance := target.find(version, State.INSTALLED):
                recorded = None
            elif instance := target.find(version, State.PENDING):
                recorded = receipts.source_of(target, instance)
            else:
                recorded = receipts.source(target, final_name(target, offer))
            self._parts.append(_Part(target, instance, source, offer.payload, recorded))
        self._core = [part for part in self._parts if not part.target.transfer.is_optional]

    @property
    def is_republished(self) -> bool:
        """Whether that has happened since a run verified a part that the version needs, and did not install it."""
        return any(part.is_republished for part in self._core)

    def staged_apart(self) -> list[Instance]:
        """Once any part has to be fetched, a staged one stays only if it is known to be of the same manifest."""
        staged = _having(self._parts, State.PENDING)
        if all(part.instance for part in self._parts) and not any(part.has_other_bytes(one) for part, one in staged):
            return []
        return [instance for part, instance in staged if not part.is_of_manifest(instance)]

    def installed_apart(self) -> list[tuple[Target, Instance]]:
        """No record outlasts an installation, so only a cause for doubt has an installed part looked at.

        One is a run that was cut short before the version was published again. The other is an OS of which a part is
        to be fetched, with nothing to say when the rest was.
        """
        lacks_os_part = any(part.target.transfer.is_os_part and not part.instance for part in self._core)
        is_in_doubt = lacks_os_part and not any(part.recorded for part in self._core)
        return [
            (part.target, instance)
            for part, instance in _having(self._core, State.INSTALLED)
            if self.is_republished or (is_in_doubt and self._is_replaceable(part.target, instance))
            if part.payload.sha256 and not part.is_of_manifest(instance)
        ]

    def _is_replaceable(self, target: Target, instance: Instance) -> bool:
        """A writable partition of a version that has run may hold somebody's data."""
        if instance.partition:
            return self._is_yet_to_run or bool(instance.partition.flags & READ_ONLY_FLAG)
        return target.transfer.boot_role is BootRole.IMAGE


def _having(parts: Sequence[_Part], state: State) -> list[tuple[_Part, Instance]]:
    return [(part, part.instance) for part in parts if part.instance and part.instance.state is state]
