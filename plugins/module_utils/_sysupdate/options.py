"""The options that several modules share. The doc fragment _sysupdate describes them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._payload.options import DOWNLOAD_OPTIONS, DownloadOptions
from .._system.boot.options import LOADER_OPTION
from .._values import Word, typed


class Risk(Word):
    """What an update refuses unless the operator accepts it. A rollout calls them the same."""

    SEALED_DISK = "sealed_disk"
    NO_FALLBACK = "no_fallback"


RISK_OPTIONS: dict[str, Any] = {
    "tolerate": {"type": "list", "elements": "str", "choices": Risk.choices(), "default": []},
}
SOURCE_OPTIONS: dict[str, Any] = {
    "transfer_source": {"type": "path"},
    "verify": {"type": "bool"},
    **DOWNLOAD_OPTIONS,
    **LOADER_OPTION,
}
SELECTION_OPTIONS: dict[str, Any] = {
    "root": {"type": "path", "default": "/"},
    "definitions": {"type": "path"},
    "component": {"type": "str"},
    "transfers": {"type": "list", "elements": "dict"},
    **SOURCE_OPTIONS,
}


@dataclass(frozen=True)
class Rules:
    """What the caller answers for, so that a plan need not.

    One that `unmerges` takes a feature that is off out of the merge before its files go.
    A rollout has judged the risks in its survey and runs the trial itself. When it `takes_back` a version, it refreshes
    the merge afterwards.
    """

    tolerate: Collection[Risk] = ()
    unmerges: bool = False
    in_rollout: bool = False
    takes_back: bool = False

    @classmethod
    def from_params(cls, params: Mapping[str, Any], *, unmerges: bool = False) -> Rules:
        return cls(tuple(map(Risk, params.get("tolerate") or ())), unmerges)

    def accepts(self, risk: Risk) -> bool:
        return self.in_rollout or risk in self.tolerate


STRICT = Rules()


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
