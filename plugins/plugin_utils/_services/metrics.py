"""A file in Prometheus's text format, as the textfile collector of node_exporter reads it."""

from __future__ import annotations

import contextlib
import fcntl
import os
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timezone

from ...module_utils._errors import os_errors_at
from ...module_utils._system.files import durable
from ...module_utils._values import plain
from .._rollout.run_state import RunState

_HELP = {
    "rollout_info": "The mode of the last run.",
    "rollout_running": "1 until the run has ended.",
    "rollout_halted": "1 if the run has halted.",
    "rollout_hosts": "The run's hosts by outcome. Those that have none yet are pending.",
    "rollout_downloaded_bytes": "What all hosts have downloaded in the run.",
    "rollout_start_timestamp_seconds": "When the run began.",
    "rollout_duration_seconds": "How long the run had taken when it last wrote this file.",
    "host_info": "The image and version that a host runs. They are empty where they are not known.",
    "host_seen_timestamp_seconds": "When a run or a status last wrote of the host.",
    "host_support_end_timestamp_seconds": "The SUPPORT_END of the version that a host runs.",
    # promtool refuses a name that has the unit days.
    "host_support_remaining": "Days to that SUPPORT_END, as of the time at which the host was seen.",
}
_SAMPLE = re.compile(r'imagefleet_(\w+)(?:\{host="((?:[^"\\]|\\.)*)")?')


@dataclass(frozen=True)
class HostVersion:
    name: str
    image: str | None = None
    version: str | None = None
    support_end: str | None = None


def write_run(path: str, run: RunState, now: float, inventory: Collection[str], *, has_ended: bool) -> None:
    hosts = run.hosts.values()
    totals = {**plain(run.totals), "pending": sum(not host.outcome for host in hosts)}
    samples = [
        _sample("rollout_info", 1, mode=run.settings.mode),
        _sample("rollout_running", not has_ended),
        _sample("rollout_halted", bool(run.halted)),
        *(_sample("rollout_hosts", count, outcome=outcome) for outcome, count in totals.items()),
        _sample("rollout_downloaded_bytes", sum(host.bytes_downloaded for host in hosts)),
        _sample("rollout_start_timestamp_seconds", run.started),
        _sample("rollout_duration_seconds", now - run.started),
    ]
    versions = [HostVersion(host.name, host.survey.image, host.running_version, host.support_end) for host in hosts]
    _write(path, samples, versions, now, inventory)


def write_status(path: str, hosts: Collection[HostVersion], now: float, inventory: Collection[str]) -> None:
    """What the file says of the last run stays, so that a status does not end the alert of a halt."""
    _write(path, [], hosts, now, inventory)


def _write(path: str, of_run: list[str], hosts: Collection[HostVersion], now: float, inventory: Iterable[str]) -> None:
    """Hosts of the `inventory` that this run leaves out, as with --limit, keep their lines."""
    others = set(map(_escaped, inventory)) - {_escaped(host.name) for host in hosts}
    with os_errors_at(path), _locked(os.path.dirname(path)):
        kept = [
            line
            for line in _lines_of(path)
            if (match := _SAMPLE.match(line)) and (not of_run if match[2] is None else match[2] in others)
        ]
        families: dict[str, list[str]] = {name: [] for name in _HELP}
        for line in (*of_run, *(line for host in hosts for line in _host_samples(host, now)), *kept):
            families.get(re.split("[{ ]", line)[0].removeprefix("imagefleet_"), []).append(f"{line}\n")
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


@contextlib.contextmanager
def _locked(directory: str) -> Iterator[None]:
    """A status may well run during a rollout."""
    durable.make_directories(directory)
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        # NFS cannot lock a directory. The file is still replaced whole.
        with contextlib.suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
