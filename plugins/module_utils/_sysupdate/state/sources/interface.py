"""What every kind of source can do."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...._formats.patterns import Fields
from ...._formats.versions import VersionKey, version_key
from ...._payload.downloader import Downloader
from ...._payload.values import Payload, Sizes
from ...._system.files.root import Root
from ...definitions.transfer import Transfer
from ...options import SourceOptions

if TYPE_CHECKING:
    from ...._system.files.tree_writer import Entry, TreeWriter


@dataclass(frozen=True)
class SourceInstance:
    payload: Payload
    fields: Fields


@dataclass(frozen=True)
class Source(ABC):
    root: Root
    transfer: Transfer
    downloader: Downloader
    options: SourceOptions

    @abstractmethod
    def scan(self) -> Iterator[SourceInstance]:
        """Whatever matches a pattern."""

    @abstractmethod
    def download_size(self, sizes: Sizes) -> int:
        """How much of a payload of these sizes crosses the network."""

    def sizes(self, payload: Payload) -> Sizes:
        return self.downloader.sizes(payload, decompress=self.transfer.target.decompress)

    def unpack(self, payload: Payload, write_tree: Callable[[Iterator[Entry]], TreeWriter]) -> TreeWriter:
        """The entries are verified only once this returns. After a bad copy, `write_tree` is called again."""
        from ...._system.files.tar_reader import read_tar

        return self.downloader.stream(payload, lambda stream: write_tree(read_tar(stream, payload.name)))

    @functools.cached_property
    def instances(self) -> dict[VersionKey, SourceInstance]:
        """Of two files with one version, the one that matches the earlier pattern is taken."""
        found, patterns = list(self.scan()), self.transfer.source.match_pattern
        instances: dict[VersionKey, SourceInstance] = {}
        for pattern in patterns:
            for instance in found:
                if pattern is patterns[-1] or pattern.match(instance.payload.name):
                    instances.setdefault(version_key(instance.fields.version), instance)
        return instances
