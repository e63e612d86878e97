"""Keeps the report of a run that has not ended up to date, since nothing can be written once it is killed."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

from ansible.utils.display import Display

from ..fleet.state import RunState
from ..host.goal import Errand
from .files import build_report, write_unfinished

_SHORTEST_INTERVAL = 1.0
# A large report takes long to write, and may take no more than one part in so many of the run's time.
_SHARE = 50


class _Clock(Protocol):
    def steady(self) -> float: ...


@dataclass
class CurrentReport:
    """It says nothing of what the hosts that are `in_doubt` run: those at work, and the rest of their wave."""

    in_doubt: frozenset[str] = frozenset()
    is_stale: bool = False
    not_before: float = 0

    def note_change(self) -> None:
        self.is_stale = True

    def keep_up(self, run: RunState, clock: _Clock, *, starting: Collection[str] = (), is_due: bool = False) -> None:
        began = clock.steady()
        must = any(name not in self.in_doubt and _may_switch(run, name) for name in starting)
        is_early = began < self.not_before - (_SHORTEST_INTERVAL if is_due else 0)
        if run.terms.is_check or not (must or (self.is_stale and not is_early)):
            return
        in_wave = run.waves[run.wave - 1].hosts if run.wave else ()
        waiting = (name for name in in_wave if run.hosts[name].task)
        self.in_doubt = frozenset((*waiting, *(name for name in run.hosts if _may_switch(run, name))))
        self.write(run, began)
        self.is_stale, self.not_before = False, began + _SHORTEST_INTERVAL + _SHARE * (clock.steady() - began)

    def write(self, run: RunState, now: float) -> None:
        try:
            write_unfinished(run.settings.report_dir, build_report(run, now, in_doubt=self.in_doubt))
        except OSError as error:
            Display().warning(f"the report could not be kept up to date: {error}")


def _may_switch(run: RunState, name: str) -> bool:
    return any(map(run.hosts[name].is_at, (Errand.UPDATE, Errand.RETURN, Errand.WATCH, Errand.REST)))
