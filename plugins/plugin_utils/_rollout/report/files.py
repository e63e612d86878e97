"""The JSON report of a run, and the page made from it."""

from __future__ import annotations

import base64
import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from datetime import datetime, timezone
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from ....module_utils._system.files import durable
from ....module_utils._values import plain
from ..routes import Activity
from ..run_state import GOALS, HostState, Outcome, RunState
from ..settings.run import Mode
from .terminal import duration, readable_size

FORMAT_VERSION = 1
_LOG_LINES_ON_PAGE = 30
_LOG_CHARACTERS_ON_PAGE = 4000


def build_report(run: RunState, now: float) -> dict[str, Any]:
    hosts = list(run.hosts.values())
    return {
        "format_version": FORMAT_VERSION,
        "id": run.terms.claimant.run,
        "mode": run.settings.mode.value,
        "clean": run.ends_clean,
        "halted": run.halted,
        "stopped_after_wave": run.stopped_after,
        "warnings": list(run.warnings),
        "started": _timestamp(run.started),
        "finished": _timestamp(now),
        "seconds": round(now - run.started, 1),
        "versions": dict(run.versions),
        "totals": plain(run.totals),
        "bytes_downloaded": sum(host.bytes_downloaded for host in hosts),
        "waves": [
            {
                "number": number,
                "canary": not wave.taking_back and any(run.hosts[name].canary for name in wave.hosts),
                "taking_back": wave.taking_back,
                "hosts": list(wave.hosts),
            }
            for number, wave in enumerate(run.waves, 1)
        ],
        "hosts": [plain(_host_entry(run, host, now)) for host in hosts],
    }


def write_report(directory: str, report: Mapping[str, Any], hosts: Iterable[HostState]) -> dict[str, str]:
    """Returns the paths of the JSON file and the page. Logs can hold secrets, so only their owner may read them."""
    logs = {plain(host.name): host.log for host in hosts if host.log}
    for entry in report["hosts"]:
        if entry["log"]:
            durable.write_file(os.path.join(directory, entry["log"]), _encode(logs[entry["name"]]), mode=0o600)
    contents = {"json": json.dumps(report, indent=1) + "\n", "html": render_page(report, logs)}
    for suffix, content in contents.items():
        # The page quotes the logs, and a copy is never more open than its source.
        mode = 0o600 if suffix == "html" and logs else 0o640
        for name in (report["id"], "latest"):
            durable.write_file(os.path.join(directory, f"{name}.{suffix}"), _encode(content), mode=mode)
    return {suffix: os.path.join(directory, f"{report['id']}.{suffix}") for suffix in contents}


def render_page(report: Mapping[str, Any], logs: Mapping[str, str]) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(size=readable_size, duration=duration, words=lambda name: name.replace("_", " "))
    template, style, script = (
        Path(__file__).with_name(f"page.{suffix}").read_text(encoding="utf-8") for suffix in ("html.j2", "css", "js")
    )
    goal = GOALS[Mode(report["mode"])]
    # What needs the operator comes first.
    order = sorted(Outcome.choices(), key=lambda outcome: (outcome == Outcome.ALREADY_CURRENT, outcome == goal))
    rows = sorted(report["hosts"], key=lambda host: (order.index(host["outcome"]), host["wave"] or 0))
    return environment.from_string(template).render(
        report=report,
        order=order,
        activities=Activity.choices(),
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


def _host_entry(run: RunState, host: HostState, now: float) -> dict[str, Any]:
    return {
        "name": host.name,
        "outcome": host.outcome,
        "reason": host.reason,
        "error": host.error,
        "warnings": host.warnings,
        "image": host.survey.image or None,
        "domain": host.place.domain,
        "wave": host.wave,
        "canary": host.canary,
        "from_version": host.from_version,
        "to_version": host.to_version,
        "running_version": host.running_version,
        "down": host.down or host.sick,
        "drained": host.drained,
        "guard": host.guard,
        "started": _timestamp(host.started),
        "finished": _timestamp(host.finished),
        "seconds": round(host.finished - host.started, 1) if host.started and host.finished else None,
        "bytes_downloaded": host.bytes_downloaded,
        "timeline": [
            {
                "activity": span.activity,
                "start": round(span.start - run.started, 1),
                "end": round((span.end or now) - run.started, 1),
            }
            for span in host.timeline
        ],
        "log": f"{run.terms.claimant.run}-logs/{quote(_encode(host.name), safe='')[:190]}.log" if host.log else None,
    }


def _encode(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def _timestamp(seconds: float | None) -> str | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")
