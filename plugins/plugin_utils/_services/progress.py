"""How a run stands, as the metrics and the webhook tell it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ...module_utils._trial.findings import Expiry


@dataclass(frozen=True)
class HostVersion:
    """`expiries` are those that come within a week."""

    name: str
    image: str | None = None
    version: str | None = None
    support_end: str | None = None
    expiries: Sequence[Expiry] = ()


@dataclass(frozen=True)
class HeldBack:
    """The host lacks these files, and so keeps its image and channel from the version."""

    host: str
    version: str
    files: Sequence[str]


@dataclass(frozen=True)
class RunProgress:
    """`event` is start, wave, halt or end. `totals` has every outcome of the report, in its order.

    `hosts_with_work` are those that the plan changes. `wave` is the one that has just ended, with its `wave_totals`.
    """

    event: str
    run_id: str
    mode: str
    started: float
    hosts: Sequence[HostVersion]
    versions: Mapping[str, str]
    totals: Mapping[str, int]
    bytes_downloaded: int = 0
    hosts_with_work: int = 0
    wave: int = 0
    waves: int = 0
    wave_totals: Mapping[str, int] = field(default_factory=dict)
    halted: str | None = None
    stopped_after: int | None = None
    is_clean: bool = False
    held_back: Sequence[HeldBack] = ()
    warnings: Sequence[str] = ()
