"""The options that several modules share. The doc fragment _sysupdate describes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._payload.options import DOWNLOAD_OPTIONS, DownloadOptions
from .._values import typed

SOURCE_OPTIONS: dict[str, Any] = {
    "transfer_source": {"type": "path"},
    "verify": {"type": "bool"},
    **DOWNLOAD_OPTIONS,
}
SELECTION_OPTIONS: dict[str, Any] = {
    "root": {"type": "path", "default": "/"},
    "definitions": {"type": "path"},
    "component": {"type": "str"},
    "transfers": {"type": "list", "elements": "dict"},
    **SOURCE_OPTIONS,
}


@dataclass(frozen=True)
class SourceOptions:
    download: DownloadOptions
    verify: bool | None = None
    transfer_source: str | None = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> SourceOptions:
        return typed(cls, params, download=DownloadOptions.from_params(params))


@dataclass(frozen=True)
class Selection:
    """Which transfers a run is about. `transfers` are definitions in YAML, which stand in for the host's own."""

    sources: SourceOptions
    definitions: str | None = None
    component: str | None = None
    transfers: Sequence[Mapping[str, Any]] | None = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> Selection:
        return typed(cls, params, sources=SourceOptions.from_params(params))
