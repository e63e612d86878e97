"""How a run stands, as the metrics and the webhook tell it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class HostVersion:
    name: str
    image: str | None = None
    version: str | None = None
    support_end: str | None = None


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


def progress_of(run: Any, event: str) -> RunProgress:
    hosts = run.hosts.values()
    outcomes = [run.hosts[name].outcome for name in run.waves[run.wave - 1].hosts] if event == "wave" else []
    return RunProgress(
        *(event, run.terms.claimant.run, run.settings.mode, run.started),
        [HostVersion(host.name, host.survey.image, host.running_version, host.support_end) for host in hosts],
        *(run.versions, run.totals, sum(host.bytes_downloaded for host in hosts)),
        *(sum(host.route is not None for host in hosts), run.wave, len(run.waves)),
        wave_totals={one: outcomes.count(one) for one in run.totals},
        halted=run.halted,
        stopped_after=run.stopped_after,
        is_clean=run.ends_clean,
    )
