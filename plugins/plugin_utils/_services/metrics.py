"""A file in Prometheus's text format, as the textfile collector of node_exporter reads it."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime, timezone

from ...module_utils._errors import os_errors_at
from ...module_utils._system.files import durable
from ...module_utils._values import plain
from .._controller_files import locked_directory
from .progress import HostVersion, RunProgress

_HELP = {
    "rollout_info": "The mode of the last run.",
    "rollout_running": "1 until the run has ended.",
    "rollout_halted": "1 if the run has halted.",
    "rollout_clean": "1 if the run has ended with every host where it should be. There is none while it runs.",
    "rollout_held_back": "A file that a host lacks, which keeps its image and channel from a newer version.",
    "rollout_hosts": "The run's hosts by outcome. Those that have none yet are pending.",
    "rollout_downloaded_bytes": "What all hosts have downloaded in the run.",
    "rollout_start_timestamp_seconds": "When the run began.",
    "rollout_duration_seconds": "How long the run had taken when it last wrote this file.",
    "host_info": "The image and version that a host runs. They are empty where they are not known.",
    "host_seen_timestamp_seconds": "When a run or a status last wrote of the host.",
    "host_support_end_timestamp_seconds": "The SUPPORT_END of the version that a host runs.",
    "host_expiry_timestamp_seconds": "When a manifest or key that the host needs ends, if that is within a week.",
    # promtool refuses a name that has the unit days.
    "host_support_remaining": "Days to that SUPPORT_END, as of the time at which the host was seen.",
}
_SAMPLE = re.compile(r'imagefleet_(\w+)(?:\{host="((?:[^"\\]|\\.)*)")?')
# A sample's name, its labels but for the fleet, and its value. Release 1.1.0 wrote no fleet.
_PARTS = re.compile(r'imagefleet_(\w+)(?:\{(.*?),?(?:fleet="(?:[^"\\]|\\.)*")?\})? (-?[0-9]+)')


def write_progress(path: str, run: RunProgress, now: float, inventory: Collection[str]) -> None:
    totals = {**plain(run.totals), "pending": len(run.hosts) - sum(run.totals.values())}
    samples = [
        _sample("rollout_info", 1, mode=run.mode),
        _sample("rollout_running", run.event != "end"),
        _sample("rollout_halted", bool(run.halted)),
        *([_sample("rollout_clean", run.is_clean)] if run.event == "end" else []),
        # The host is not the first label, so these stay or go with the run's other lines.
        *(
            _sample("rollout_held_back", 1, version=one.version, host=one.host, file=file)
            for one in run.held_back
            for file in dict.fromkeys(one.files or [""])
        ),
        *(_sample("rollout_hosts", count, outcome=outcome) for outcome, count in totals.items()),
        _sample("rollout_downloaded_bytes", run.bytes_downloaded),
        _sample("rollout_start_timestamp_seconds", run.started),
        _sample("rollout_duration_seconds", now - run.started),
    ]
    _write(path, samples, run.hosts, now, inventory)


def write_status(path: str, hosts: Collection[HostVersion], now: float, inventory: Collection[str]) -> None:
    """What the file says of the last run stays, so that a status does not end the alert of a halt."""
    _write(path, [], hosts, now, inventory)


def _write(path: str, of_run: list[str], hosts: Collection[HostVersion], now: float, inventory: Iterable[str]) -> None:
    """Hosts of the `inventory` that this run leaves out, as with --limit, keep their lines."""
    others = set(map(_escaped, inventory)) - {_escaped(host.name) for host in hosts}
    # The collector refuses a series that two of its files have. Their names are sure to differ.
    fleet = f'fleet="{_escaped(os.path.basename(path).removesuffix(".prom"))}"'
    with os_errors_at(path):
        # The collector runs as another user, whatever our umask is.
        durable.make_directories(os.path.dirname(path))
    with os_errors_at(path), locked_directory(os.path.dirname(path)):
        kept = [
            line
            for line in _lines_of(path)
            if (match := _SAMPLE.match(line)) and (not of_run if match[2] is None else match[2] in others)
        ]
        families: dict[str, list[str]] = {name: [] for name in _HELP}
        for line in (*of_run, *(line for host in hosts for line in _host_samples(host, now)), *kept):
            if parts := _PARTS.fullmatch(line):
                labels = ",".join(filter(None, (parts[2], fleet)))
                families.get(parts[1], []).append(f"imagefleet_{parts[1]}{{{labels}}} {parts[3]}\n")
        text = "".join(
            f"# HELP imagefleet_{name} {_HELP[name]}\n# TYPE imagefleet_{name} gauge\n{''.join(sorted(lines))}"
            for name, lines in families.items()
            if lines
        )
        # The collector reads every name that ends in .prom, even a hidden one.
        durable.write_file(f"{path}.new", text.encode())
        try:
            durable.rename(f"{path}.new", path)
        finally:
            durable.remove_file(f"{path}.new")


def _host_samples(host: HostVersion, now: float) -> Iterator[str]:
    yield _sample("host_info", 1, host=host.name, image=host.image or "", version=host.version or "")
    yield _sample("host_seen_timestamp_seconds", now, host=host.name)
    # A series may be there only once, and so the earliest end counts.
    ends = {(one.kind, one.url): one.time for one in sorted(host.expiries, key=lambda one: -one.time)}
    for (kind, url), time in ends.items():
        yield _sample("host_expiry_timestamp_seconds", time, host=host.name, kind=kind, url=url)
    try:
        end = datetime.strptime(host.support_end or "", "%Y-%m-%d").replace(tzinfo=timezone.utc)
    except ValueError:
        return
    days = (end.date() - datetime.fromtimestamp(now, timezone.utc).date()).days
    yield _sample("host_support_end_timestamp_seconds", end.timestamp(), host=host.name)
    yield _sample("host_support_remaining", days, host=host.name)


def _sample(name: str, value: float, **labels: str) -> str:
    pairs = ",".join(f'{label}="{_escaped(text)}"' for label, text in labels.items())
    return f"imagefleet_{name}{pairs and f'{{{pairs}}}'} {round(value)}"


def _escaped(text: str) -> str:
    return str(plain(text)).replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")


def _lines_of(path: str) -> list[str]:
    try:
        with open(path, "rb") as file:
            return file.read().decode(errors="replace").split("\n")
    except FileNotFoundError:
        return []
