"""The JSON report of a run, and the page made from it."""

from __future__ import annotations

import base64
import hashlib
import json
import os
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from ....module_utils._system.files import durable
from ..run_state import GOAL_BY_MODE, OUTCOMES, HostRecord, RunRecord
from .terminal import readable_size

FORMAT_VERSION = 1
_LOG_LINES_ON_PAGE = 30
_LOG_CHARACTERS_ON_PAGE = 4000


def is_clean(host: HostRecord, mode: str) -> bool:
    return host.outcome in (GOAL_BY_MODE[mode], "already_current")


def build_report(run: RunRecord, hosts: Sequence[HostRecord], mode: str) -> dict[str, Any]:
    counts = Counter(host.outcome for host in hosts)
    canaries = {host.name for host in hosts if host.canary}
    first_return = run.first_return_wave or len(run.waves) + 1
    now = time.time()
    return {
        "format_version": FORMAT_VERSION,
        "id": run.id,
        "mode": mode,
        "clean": all(is_clean(host, mode) for host in hosts),
        "halted": run.halted,
        "started": _timestamp(run.started),
        "finished": _timestamp(now),
        "seconds": round(now - run.started, 1),
        "versions": run.versions,
        "totals": {outcome: counts[outcome] for outcome in OUTCOMES},
        "bytes_downloaded": sum(host.bytes_downloaded for host in hosts),
        "waves": [
            {
                "number": number,
                "canary": number < first_return and not canaries.isdisjoint(wave),
                "taking_back": number >= first_return,
                "hosts": wave,
            }
            for number, wave in enumerate(run.waves, 1)
        ],
        "hosts": [_host_entry(run, host) for host in hosts],
    }


def write_report(directory: str, report: Mapping[str, Any], hosts: Sequence[HostRecord]) -> dict[str, str]:
    """Returns the paths of the JSON file and the page. Logs can hold secrets, so only their owner may read them."""
    logs = {host.name: host.log for host in hosts if host.log}
    for entry in report["hosts"]:
        if entry["log"]:
            durable.write_file(os.path.join(directory, entry["log"]), _encode(logs[entry["name"]]), mode=0o600)
    contents = {"json": json.dumps(report, indent=1) + "\n", "html": render_page(report, logs)}
    for suffix, content in contents.items():
        for name in (report["id"], "latest"):
            durable.write_file(os.path.join(directory, f"{name}.{suffix}"), _encode(content), mode=0o640)
    return {suffix: os.path.join(directory, f"{report['id']}.{suffix}") for suffix in contents}


def render_page(report: Mapping[str, Any], logs: Mapping[str, str]) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(size=readable_size, duration=_duration, words=lambda name: name.replace("_", " "))
    template, style, script = (
        Path(__file__).with_name(f"page.{suffix}").read_text(encoding="utf-8") for suffix in ("html.j2", "css", "js")
    )
    goal = GOAL_BY_MODE[report["mode"]]
    # What needs the operator comes first.
    order = [outcome for outcome in OUTCOMES if outcome not in (goal, "already_current")] + [goal, "already_current"]
    rows = sorted(report["hosts"], key=lambda host: (order.index(host["outcome"]), host["wave"] or 0))
    return environment.from_string(template).render(
        report=report,
        order=order,
        rows=rows,
        row_of={host["name"]: number for number, host in enumerate(rows)},
        logs={
            name: "\n".join(log.splitlines()[-_LOG_LINES_ON_PAGE:])[-_LOG_CHARACTERS_ON_PAGE:]
            for name, log in logs.items()
        },
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _host_entry(run: RunRecord, host: HostRecord) -> dict[str, Any]:
    return {
        "name": host.name,
        "outcome": host.outcome,
        "reason": host.reason,
        "error": host.error,
        "warnings": host.warnings,
        "image": host.image or None,
        "domain": host.domain,
        "wave": host.wave,
        "canary": host.canary,
        "from_version": host.from_version,
        "to_version": host.to_version,
        "running_version": host.running_version,
        "down": host.down,
        "guard": host.guard,
        "started": _timestamp(host.started),
        "finished": _timestamp(host.finished),
        "seconds": round(host.finished - host.started, 1) if host.started and host.finished else None,
        "bytes_downloaded": host.bytes_downloaded,
        "log": f"{run.id}-logs/{quote(_encode(host.name), safe='')[:190]}.log" if host.log else None,
    }


def _encode(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def _timestamp(seconds: float | None) -> str | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


def _duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"
