"""A source that is a folder on a server, with a manifest."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

from ...._errors import ErrorCode, FleetError
from ...._formats.patterns import match_first
from ...._payload.values import Payload, Sizes
from .interface import Source, SourceInstance


class UrlSource(Source):
    def names(self) -> Iterable[str]:
        return self._listing()

    def scan(self) -> Iterator[SourceInstance]:
        source = self.transfer.source
        for name, payload in self._listing().items():
            if fields := match_first(source.match_pattern, name):
                if payload.sha256 and fields.sha256 not in (None, payload.sha256):
                    raise FleetError(
                        ErrorCode.CHECKSUM_MISMATCH,
                        f"the manifest of {source.printable_path} gives {name} another hash than its name does",
                    )
                yield SourceInstance(payload, replace(fields, sha256=payload.sha256))

    def download_size(self, sizes: Sizes) -> int:
        return sizes.download or 0

    def _listing(self) -> Mapping[str, Payload]:
        verify = self.transfer.verify if self.options.verify is None else self.options.verify
        source = self.transfer.source
        return self.downloader.listing(source.path, verify=verify, wanted=partial(match_first, source.match_pattern))
