"""A source that is a folder on a server, with a manifest."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

from ...._errors import ErrorCode, FleetError
from ...._formats.patterns import match_first
from ...._formats.releases.facts import Facts
from ...._payload.values import Payload, Sizes
from .interface import Source, SourceInstance


class UrlSource(Source):
    def names(self) -> Iterable[str]:
        return self._listing()

    def scan(self) -> Iterator[SourceInstance]:
        source, listing = self.transfer.source, self._listing()
        for name in self.listings.in_manifest(listing, source.match_pattern):
            if fields := match_first(source.match_pattern, name):
                payload = listing[name]
                if payload.sha256 and fields.sha256 not in (None, payload.sha256):
                    raise FleetError(
                        ErrorCode.CHECKSUM_MISMATCH,
                        f"the manifest of {source.printable_path} gives {name} another hash than its name does",
                    )
                yield SourceInstance(payload, replace(fields, sha256=payload.sha256))

    def facts(self, *, is_brief: bool = False) -> Facts:
        source = self.transfer.source
        wanted = partial(match_first, source.match_pattern)
        return self.downloader.facts(source.path, verify=self.is_verified, wanted=wanted, is_brief=is_brief)

    @property
    def is_verified(self) -> bool:
        return self.transfer.verify if self.options.verify is None else self.options.verify

    def download_size(self, sizes: Sizes) -> int:
        return sizes.download or 0

    def _listing(self) -> Mapping[str, Payload]:
        source = self.transfer.source
        wanted = partial(match_first, source.match_pattern)
        return self.downloader.listing(source.path, verify=self.is_verified, wanted=wanted)
