"""Keeps the parts of one version of one build, though the version may be published again with other bytes."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence

from ..._formats.versions import version_key
from ..._payload.values import Payload
from ..._system.disk.table import hash_range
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


class Build:
    """What the host has of a version in `targets`, beside what their sources offer of it now."""

    def __init__(
        self, receipts: Receipts, targets: Sequence[Target], sources: Mapping[str, Source], version: str
    ) -> None:
        self._receipts = receipts
        self._parts: list[tuple[Target, Instance, Source, Payload]] = []
        self._missing: list[Target] = []
        # For each part that an earlier run verified and did not install, whether the manifest still has its hash.
        self._witnesses: list[bool] = []
        for target in targets:
            source = sources[target.transfer.name]
            instance = target.find(version, State.INSTALLED) or target.find(version, State.PENDING)
            if not (offer := source.instances.get(version_key(version))):
                continue
            if instance:
                self._parts.append((target, instance, source, offer.payload))
            else:
                self._missing.append(target)
            if not instance or instance.state is State.PENDING:
                known = (
                    receipts.source_of(target, instance)
                    if instance
                    else receipts.source(target, final_name(target, offer))
                )
                self._witnesses += [known == offer.payload.sha256] if known else []

    @property
    def is_republished(self) -> bool:
        return not all(self._witnesses)

    def staged_apart(self) -> list[Instance]:
        """Once any part has to be fetched, a staged one stays only if it is known to be of the same manifest."""
        staged = [part for part in self._parts if part[1].state is State.PENDING]
        if not (self._missing or self.is_republished or any(self._has_other_bytes(*part) for part in staged)):
            return []
        return [part[1] for part in staged if not self._is_of_manifest(*part)]

    def installed_apart(self) -> list[tuple[Target, Instance]]:
        """No record outlasts an installation, so only a cause for doubt has an installed part looked at.

        One is a run that was cut short before the version was published again. The other is an OS of which a part is
        to be fetched with nothing to say when the rest was. Other files may have been changed by their users.
        """
        lacks_os_part = any(one.transfer.is_os_part and not one.transfer.is_optional for one in self._missing)
        return [
            (target, instance)
            for target, instance, source, payload in self._parts
            if instance.state is State.INSTALLED and payload.sha256 and not target.transfer.is_optional
            if self.is_republished or (lacks_os_part and target.transfer.is_os_part and not self._witnesses)
            if not self._is_of_manifest(target, instance, source, payload)
        ]

    def _is_of_manifest(self, target: Target, instance: Instance, source: Source, payload: Payload) -> bool:
        if not payload.sha256:
            return False
        if instance.state is State.PENDING and (known := self._receipts.source_of(target, instance)):
            return known == payload.sha256
        if instance.partition:
            size = source.sizes(payload).download or 0
            return hash_range(instance.path, instance.partition.offset, min(size, instance.size)) == payload.sha256
        return not target.holds_trees and _file_hash(instance) == payload.sha256

    def _has_other_bytes(self, target: Target, instance: Instance, source: Source, payload: Payload) -> bool:
        """A file that no receipt speaks for can still be compared, if it is served as it is installed."""
        is_plain = os.path.splitext(payload.name)[1] == os.path.splitext(instance.name)[1]
        is_unknown = payload.sha256 and not self._receipts.source_of(target, instance)
        is_file = not (instance.partition or target.holds_trees)
        return bool(is_plain and is_unknown and is_file) and _file_hash(instance) != payload.sha256


def _file_hash(instance: Instance) -> str:
    return hash_range(instance.path, 0, os.path.getsize(instance.path))
