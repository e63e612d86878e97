"""Hashes of what is written and verified, but not installed yet. They are hints: nothing breaks without them."""

from __future__ import annotations

import contextlib
import os
from typing import Any

from ..._formats.disk.gpt import Partition
from ..._payload.values import Written
from ..._system.files.digest import has_digest
from ..._system.files.root import STATE_DIRECTORY, Root
from ..._system.store import Store
from .instance import Instance
from .new_instance import NewInstance
from .targets.interface import Target

_PATH = f"{STATE_DIRECTORY}/receipts.json"
_STORE: Store[dict[str, Any]] = Store(2, lambda document: dict(document["written"]))
_MAX_RECEIPTS = 200


class Receipts:
    def __init__(self, root: Root) -> None:
        self._root = root
        self._entries = _STORE.read_in(root, _PATH) or {}

    def vouch_for(self, new: NewInstance, path: str, partition: Partition | None) -> bool:
        """Whether an earlier run left exactly this payload here."""
        receipt = self._receipt(new.target, new.name)
        source = [new.payload.sha256, new.target.definition.decompress]
        return bool(new.payload.sha256) and receipt.get("source") == source and _holds(path, partition, receipt)

    def contradict(self, target: Target, instance: Instance) -> bool:
        receipt = self._receipt(target, instance.name)
        return bool(receipt) and not _holds(instance.path, instance.partition, receipt)

    def source(self, target: Target, name: str) -> str | None:
        """The hash that the manifest gave for the payload."""
        source = self._receipt(target, name).get("source")
        return source[0] if isinstance(source, list) and source and isinstance(source[0], str) else None

    def source_of(self, target: Target, instance: Instance) -> str | None:
        """The same for a staged instance, from whichever record knows it."""
        return (instance.staged.source_sha256 if instance.staged else None) or self.source(target, instance.name)

    def written(self, target: Target, name: str) -> Written | None:
        receipt = self._receipt(target, name)
        return Written(receipt["size"], _digest(receipt)) if receipt else None

    def record(self, new: NewInstance, written: Written) -> None:
        key = self._key(new.target, new.name)
        source = [new.payload.sha256, new.target.definition.decompress]
        self._entries.pop(key, None)
        self._entries[key] = {"source": source, "size": written.size, "digest": written.digest}
        self._save()

    def forget(self, target: Target, name: str) -> None:
        if self._entries.pop(self._key(target, name), None) is not None:
            self._save()

    def _key(self, target: Target, name: str) -> str:
        return f"{target.identity(self._root)}/{name}"

    def _receipt(self, target: Target, name: str) -> dict[str, Any]:
        receipt = self._entries.get(self._key(target, name))
        return receipt if isinstance(receipt, dict) and isinstance(receipt.get("size"), int) else {}

    def _save(self) -> None:
        path = self._root.resolve(_PATH, follow=False)
        with contextlib.suppress(OSError):
            if self._entries:
                _STORE.write(path, {"written": dict(list(self._entries.items())[-_MAX_RECEIPTS:])})
            else:
                _STORE.remove(path)


def _digest(receipt: dict[str, Any]) -> str:
    """Format 1 knew only one kind."""
    return str(receipt.get("digest", receipt.get("sha256")))


def _holds(path: str, partition: Partition | None, receipt: dict[str, Any]) -> bool:
    if os.path.isdir(path):
        from ..._system.files.tree_reader import tree_has_digest

        return tree_has_digest(path, _digest(receipt))
    size = receipt["size"]
    if not os.path.exists(path) or (size > partition.size if partition else size != os.path.getsize(path)):
        return False
    return has_digest(path, partition.offset if partition else 0, size, _digest(receipt))
