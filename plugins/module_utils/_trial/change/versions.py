"""A change of version that also fetches what the host lacks."""

from __future__ import annotations

from ..._payload.downloader import Downloader
from .staged import StagedChange


class VersionChange(StagedChange):
    def _downloader(self) -> Downloader:
        return Downloader(self._machine, self._selection.sources.download)
