"""The steps of the role that run once for the whole fleet. Each returns its task's result."""

from __future__ import annotations

import contextlib
import glob
import math
import os
import secrets
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timezone
from typing import Any

from ...module_utils._errors import ErrorCode, FleetError
from .pinning import pin_versions
from .report.files import build_report, write_report
from .report.terminal import describe_plan, describe_totals
from .run_state import HostRecord, RunRecord, Store
from .scheduler import Conductor, closed_windows, end_lost_host
from .settings import RUN_VARIABLES, read_run_settings

_PREFIX = "imagefleet-rollout-"


def report_abandoned_runs(scratch: str, say: Callable[[str], None]) -> None:
    """When Ansible has lost every host in the operator's tasks, or is stopped, no task is left to write the report."""
    for directory in glob.glob(os.path.join(glob.escape(scratch), f"{_PREFIX}*")):
        with contextlib.suppress(FleetError, OSError, ValueError):
            steps = FleetSteps(Store(directory), say, check_mode=False)
            if not steps.run.reported:
                steps.report()


def begin(hosts: Sequence[str], values: Mapping[str, Any], scratch: str, *, check_mode: bool) -> dict[str, Any]:
    """Keeps the settings of the first host, since later steps run on whichever host comes first in a wave."""
    settings = read_run_settings(values)
    if not check_mode:
        # Better to learn now than after the last wave that the report has nowhere to go.
        os.makedirs(settings.report_dir, exist_ok=True)
        if not os.access(settings.report_dir, os.W_OK | os.X_OK):
            raise FleetError(ErrorCode.PERMISSION_DENIED, f"rollout_report_dir {settings.report_dir} is not writable")
    directory = tempfile.mkdtemp(prefix=_PREFIX, dir=scratch)
    run_id = f"{datetime.now(timezone.utc):%Y%m%dT%H%M%SZ}-{settings.mode}-{secrets.token_hex(2)}"
    kept = {key: values[key] for key in RUN_VARIABLES}
    Store(directory).save(RunRecord(run_id, list(hosts), time.time(), kept, reported=check_mode))
    return {"directory": directory}


class FleetSteps:
    def __init__(self, store: Store, say: Callable[[str], None], *, check_mode: bool) -> None:
        self._store, self._say, self._check_mode = store, say, check_mode
        self.run = store.run()
        self._settings = read_run_settings(self.run.settings)
        self._conductor = Conductor(self.run, store, self._settings, say)

    def pin(self) -> dict[str, Any]:
        hosts = self._store.hosts(self.run.hosts)
        for host in hosts:
            if not host.outcome and not host.survey:
                end_lost_host(host)
        self.run.versions = pin_versions(hosts, self._settings.mode)
        self._store.save(*hosts)
        return {"versions": self.run.versions}

    def plan(self) -> dict[str, Any]:
        self._conductor.plan()
        hosts, now = self._store.hosts(self.run.hosts), datetime.now(timezone.utc)
        self._say(describe_plan(self.run, hosts, {host.name: self._note(host, now) for host in hosts}))
        to_stage = not (self._check_mode or self.run.halted or self._settings.mode == "rollback")
        return {"stage": to_stage, **self._schedule(1)}

    def plan_return(self) -> dict[str, Any]:
        first = len(self.run.waves) + 1
        self._conductor.plan_return()
        return self._schedule(first)

    def admit(self, wave: int) -> dict[str, Any]:
        return {"admitted": self._conductor.next_turn(wave)}

    def report(self) -> dict[str, Any]:
        if self._check_mode:
            return {}
        self._conductor.close_wave()
        self.run.reported = True
        hosts = self._concluded_hosts()
        self._store.save(*hosts)
        summary = self._write_report(hosts)
        verdict = f"Halted: {self.run.halted}" if self.run.halted else "Clean" if summary["clean"] else "Not clean"
        self._say(f"{verdict}. {describe_totals(hosts)}.\nReport: {summary['html']}\n        {summary['json']}")
        # AWX keeps these as the job's artifacts.
        return {**summary, "ansible_stats": {"data": {"rollout": summary}, "per_host": False, "aggregate": False}}

    def _note(self, host: HostRecord, now: datetime) -> str:
        if host.down:
            return "continues an earlier run"
        if host.wave and (windows := closed_windows(host, now)):
            return f"deferred unless its maintenance window opens ({windows})"
        return ""

    def _schedule(self, first: int) -> dict[str, Any]:
        """Waves come in groups, so that a host skips about twice the root of their number, and not each of them."""
        numbers = [] if self._check_mode else list(range(first, len(self.run.waves) + 1))
        size = math.isqrt(len(numbers)) or 1
        return {
            "wave_groups": [numbers[start : start + size] for start in range(0, len(numbers), size)],
            "wave_of": {name: number for number in numbers for name in self.run.waves[number - 1]},
        }

    def _concluded_hosts(self) -> list[HostRecord]:
        hosts = self._store.hosts(self.run.hosts)
        for host in hosts:
            if not host.outcome:
                host.end("not_attempted", "the run ended before its turn")
        return hosts

    def _write_report(self, hosts: Sequence[HostRecord]) -> dict[str, Any]:
        report = build_report(self.run, hosts, self._settings.mode)
        paths = write_report(self._settings.report_dir, report, hosts)
        return {**{key: report[key] for key in ("clean", "halted", "totals", "versions")}, **paths}
