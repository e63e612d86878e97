"""The JSON report of a run, and the page made from it."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Collection, Mapping
from datetime import datetime, timezone
from typing import Any
from urllib.parse import quote

from ....module_utils._system.files import durable
from ....module_utils._values import plain
from ..._controller_files import locked_directory
from ..fleet.state import Activity, Host, RunState
from ..planning.outcomes import GOALS, Outcome
from ..settings.run import Mode
from .page import render

FORMAT_VERSION = 1
_LOG_LINES_ON_PAGE = 30
_LOG_CHARACTERS_ON_PAGE = 4000
_LONGEST_LOG_NAME = 170
_UNFINISHED_PAGE = """<!DOCTYPE html>
<html lang="en">
<head><meta charset="utf-8"><title>Unfinished run</title></head>
<body>
<h1>Unfinished run</h1>
<p id="verdict">The run {run} is still going on, or was killed. What is known of it is in {run}.json.</p>
</body>
</html>
"""


def build_report(run: RunState, now: float, *, in_doubt: Collection[str] | None = None) -> dict[str, Any]:
    """`now` is by the steady clock. The run is unfinished if it is given the hosts that are `in_doubt`."""
    hosts, is_finished = list(run.hosts.values()), in_doubt is None
    return {
        "format_version": FORMAT_VERSION,
        "id": run.terms.claimant.run,
        "mode": run.settings.mode.value,
        "clean": is_finished and run.ends_clean,
        "halted": run.halted,
        "stopped_after_wave": run.stopped_after,
        "warnings": list(run.warnings),
        "held_back": [
            plain({"host": host.name, "version": hold.version, "files": hold.files})
            for host in hosts
            if (hold := host.course.hold)
        ],
        "approved_plan": run.terms.approved_plan,
        "started": _timestamp(run, run.terms.started.steady),
        "finished": _timestamp(run, now) if is_finished else None,
        "seconds": round(now - run.terms.started.steady, 1),
        "versions": dict(run.versions),
        "totals": {outcome.value: count for outcome, count in run.totals.items() if count or is_finished},
        "bytes_downloaded": sum(host.account.bytes_downloaded for host in hosts),
        "waves": [
            {
                "number": number,
                "canary": not wave.taking_back and any(run.hosts[name].account.is_canary for name in wave.hosts),
                "taking_back": wave.taking_back,
                "hosts": list(wave.hosts),
            }
            for number, wave in enumerate(run.waves, 1)
        ],
        "hosts": [plain(_host_entry(run, host, now, is_in_doubt=host.name in (in_doubt or ()))) for host in hosts],
    }


def write_json(path: str, document: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(document, indent=1) + "\n")


def write_text(path: str, text: str) -> None:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    durable.write_file(path, _encode(text), mode=0o640)


def timestamp(wall: float) -> str:
    return datetime.fromtimestamp(wall, timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


def write_unfinished(directory: str, report: Mapping[str, Any], *, with_page: bool = False) -> None:
    page = {"html": _UNFINISHED_PAGE.format(run=report["id"])} if with_page else {}
    _write(directory, report["id"], {"json": json.dumps(report) + "\n", **page}, quotes_logs=False)


def write_report(directory: str, report: Mapping[str, Any], logs: Mapping[str, str]) -> dict[str, str]:
    """Returns the paths of the JSON file and the page. Logs can hold secrets, so only their owner may read them."""
    logs = {plain(name): log for name, log in logs.items()}
    for entry in report["hosts"]:
        if entry["log"]:
            durable.write_file(os.path.join(directory, entry["log"]), _encode(logs[entry["name"]]), mode=0o600)
    contents = {"json": json.dumps(report, indent=1) + "\n", "html": render_page(report, logs)}
    _write(directory, report["id"], contents, quotes_logs=bool(logs))
    return {suffix: os.path.join(directory, f"{report['id']}.{suffix}") for suffix in contents}


def render_page(report: Mapping[str, Any], logs: Mapping[str, str]) -> str:
    goal = GOALS[Mode(report["mode"])]
    # What needs the operator comes first.
    order = sorted(
        Outcome.choices(), key=lambda one: (one == Outcome.UNMANAGED, one == Outcome.ALREADY_CURRENT, one == goal)
    )
    holding = {one["host"] for one in report["held_back"]}
    rows = sorted(
        report["hosts"], key=lambda host: (host["name"] not in holding, order.index(host["outcome"]), host["wave"] or 0)
    )
    return render(
        "run",
        report=report,
        order=order,
        activities=Activity.choices(),
        rows=rows,
        row_of={host["name"]: number for number, host in enumerate(rows)},
        logs={
            name: "\n".join(log.splitlines()[-_LOG_LINES_ON_PAGE:])[-_LOG_CHARACTERS_ON_PAGE:]
            for name, log in logs.items()
        },
    )


def _write(directory: str, run: str, contents: Mapping[str, str], *, quotes_logs: bool) -> None:
    with locked_directory(directory):
        for suffix, content in contents.items():
            # The page quotes the logs, and a copy is never more open than its source.
            mode = 0o600 if suffix == "html" and quotes_logs else 0o640
            for name in ("latest", run):
                durable.write_file(os.path.join(directory, f"{name}.{suffix}"), _encode(content), mode=mode)


def _host_entry(run: RunState, host: Host, now: float, *, is_in_doubt: bool) -> dict[str, Any]:
    result, account, start = None if is_in_doubt else host.result, host.account, run.terms.started.steady
    began, ended = account.started, None if is_in_doubt else account.finished
    return {
        "name": host.name,
        "outcome": result and result.outcome,
        "verdict": result and result.verdict,
        "reason": result.reason if result else "",
        "error": result and result.error,
        "warnings": account.warnings,
        "image": host.image or None,
        "channel": host.channel,
        "domain": host.place.domain,
        "wave": account.wave,
        "canary": account.is_canary,
        "from_version": host.shown(host.course.from_version),
        "to_version": host.shown(host.course.to_version),
        "running_version": None if is_in_doubt else host.shown(host.condition.running),
        "change": host.change,
        "down": host.is_out or host.is_ailing or is_in_doubt,
        "drained": host.condition.is_drained,
        "guard": account.guard,
        "started": _timestamp(run, began),
        "finished": _timestamp(run, ended),
        "seconds": None if began is None or ended is None else round(ended - began, 1),
        "bytes_downloaded": account.bytes_downloaded,
        "timeline": [
            {
                "activity": span.activity,
                "start": round(span.start - start, 1),
                "end": round((span.end or now) - start, 1),
            }
            for span in account.timeline
        ],
        "log": f"{run.terms.claimant.run}-logs/{_log_name(host.name)}.log" if account.has_log and result else None,
    }


def _log_name(host: str) -> str:
    """A long name is cut, and then told from others by its hash."""
    name = quote(_encode(host), safe="")
    if len(name) <= _LONGEST_LOG_NAME:
        return name
    return f"{name[:_LONGEST_LOG_NAME]}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def _encode(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def _timestamp(run: RunState, steady: float | None) -> str | None:
    """Counted from the start, so that a jump of the wall clock makes no host end before it began."""
    if steady is None:
        return None
    return timestamp(run.terms.started.wall + steady - run.terms.started.steady)
