"""What every kind of source can do."""

from __future__ import annotations

import difflib
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from ...._formats.patterns import Fields
from ...._formats.releases.facts import Facts
from ...._formats.versions import VersionKey, version_key
from ...._payload.repositories import Repositories
from ...._payload.values import Payload, Sizes
from ...._system.files.root import Root
from ...definitions.transfer import Transfer
from ...options import SourceOptions
from ..locations import Listings

_NAMES_COMPARED = 5000


@dataclass(frozen=True)
class SourceInstance:
    payload: Payload
    fields: Fields


@dataclass(frozen=True)
class Source(ABC):
    root: Root
    transfer: Transfer
    downloader: Repositories
    options: SourceOptions
    warn: Callable[[str], None]
    listings: Listings

    @abstractmethod
    def names(self) -> Iterable[str]:
        """All that is there, for a message."""

    @abstractmethod
    def scan(self) -> Iterator[SourceInstance]:
        """Whatever matches a pattern."""

    @abstractmethod
    def facts(self, *, is_brief: bool = False) -> Facts:
        """What the publisher says of the releases. If `is_brief`, an outage is not waited out."""

    @property
    @abstractmethod
    def is_verified(self) -> bool:
        """Whether a signature vouches for what it says."""

    @abstractmethod
    def download_size(self, sizes: Sizes) -> int:
        """How much of a payload of these sizes crosses the network."""

    def sizes(self, payload: Payload, room: int) -> Sizes:
        return self.downloader.sizes(payload, decompress=self.transfer.target.decompress, room=room)

    @functools.cached_property
    def instances(self) -> dict[VersionKey, SourceInstance]:
        """Of two files with one version, the one that matches the earlier pattern is taken."""
        found, patterns = list(self.scan()), self.transfer.source.match_pattern
        if not found:
            self.warn(self.no_match())
        instances: dict[VersionKey, SourceInstance] = {}
        for pattern in patterns:
            for instance in found:
                if pattern is patterns[-1] or pattern.match(instance.payload.name):
                    instances.setdefault(version_key(instance.fields.version), instance)
        return instances

    def no_match(self) -> str:
        source, names = self.transfer.source, list(itertools.islice(self.names(), _NAMES_COMPARED))
        patterns = [pattern.text for pattern in source.match_pattern]
        nearest = difflib.get_close_matches(patterns[0], names, cutoff=0)
        hint = f"The nearest names are {', '.join(nearest)}." if nearest else "There is nothing."
        return f"{self.transfer.name}: no name in {source.printable_path} matches {' or '.join(patterns)}. {hint}"
