"""What the operator reads in the terminal."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from ..run_state import HostState, Outcome, RunState, Stage
from ..settings.run import Mode
from ..settings.windows import closed_windows

_MOST_REASONS = 10
_LONGEST_REASON = 600


def plain(text: str) -> str:
    """Text from a host on one line, with nothing in it that a terminal would act on."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text).strip()


def readable_size(size: int | None) -> str:
    if size is None:
        return "unknown"
    for unit, factor in (("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)):
        if size >= factor:
            return f"{size / factor:.1f} {unit}"
    return f"{size} B"


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


def table(rows: Sequence[Sequence[object]]) -> list[str]:
    """An empty cell shows as a dash, but in the last column."""
    cells = [[*(plain(str(cell or "-")) for cell in row[:-1]), plain(str(row[-1] or ""))] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in cells]


def describe_plan(run: RunState, now: float) -> str:
    hosts = sorted(run.hosts.values(), key=lambda host: host.wave or len(run.waves) + 1)
    rows: list[Sequence[object]] = [("HOST", "WAVE", "DOMAIN", "FROM", "TO", "DOWNLOAD", "NOTE")]
    for host in hosts:
        notes = [describe_outcome(host, with_version=False)] if host.outcome else _plan_notes(run, host, now)
        size = "" if host.outcome else readable_size(host.bytes_to_download)
        note = "; ".join(filter(None, (*notes, *host.warnings)))
        rows.append((host.name, host.wave, host.place.domain, host.from_version, host.to_version, size, note))
    pinned = ", ".join(f"{image} {version}" for image, version in run.versions.items()) or "no version"
    total = sum(host.bytes_to_download for host in hosts if not host.outcome)
    heading = plain(f"Plan: {pinned}; {readable_size(total)} to download")
    return "\n".join([heading, *table(rows), *([plain(f"Halted: {run.halted}.")] if run.halted else [])])


def describe_outcome(host: HostState, *, with_version: bool = True) -> str:
    words = host.outcome.in_words if host.outcome else ""
    if with_version and host.outcome in (Outcome.UPDATED, Outcome.ROLLED_BACK):
        words += f" to {host.running_version}"
    return ": ".join(filter(None, (words, host.reason)))


def describe_wave(run: RunState, number: int) -> str:
    wave = run.waves[number - 1]
    hosts = [run.hosts[name] for name in wave.hosts]
    kind = "taking hosts back" if wave.taking_back else "canary" if any(host.canary for host in hosts) else ""
    heading = f"Wave {number} of {len(run.waves)}{f' ({kind})' if kind else ''}: {describe_totals(hosts)}"
    troubled = [host for host in hosts if host.reason and host.outcome is not Outcome.NOT_ATTEMPTED]
    return "\n".join([heading, *_some([f"{host.name}: {host.reason}" for host in troubled])])


def describe_waits(run: RunState, now: float) -> str:
    if run.stage in (Stage.PAUSE, Stage.SOAK):
        return f"Waiting {duration(run.until - now)} more for the {run.stage} to end."
    lines = []
    for host in run.hosts.values():
        if host.order and (wait := host.wait):
            words = f". Its connection last said: {wait.last_words}" if wait.last_words else ""
            left = duration(math.ceil(max(0, wait.deadline - now)))
            lines.append((wait.deadline, f"{host.name}: waiting up to {left} more for {wait.purpose}{words}"))
    return "\n".join(line.strip() for line in _some([line for dummy, line in sorted(lines)]))


def describe_totals(hosts: Iterable[HostState]) -> str:
    counts = Counter(host.outcome for host in hosts)
    return ", ".join(f"{counts[outcome]} {outcome.in_words}" for outcome in Outcome if counts[outcome])


def describe_verdict(run: RunState) -> str:
    hosts = run.hosts.values()
    if run.halted:
        verdict = f"Halted: {run.halted}"
    elif run.stopped_after:
        verdict = f"Stopped after wave {run.stopped_after}; run again without rollout_stop_after_wave to go on"
    else:
        verdict = "Clean" if all(map(run.is_clean, hosts)) else "Not clean"
    return f"{plain(verdict).rstrip('.')}. {describe_totals(hosts) or 'No hosts'}."


def _plan_notes(run: RunState, host: HostState, now: float) -> list[str]:
    survey, notes = host.survey, []
    if host.in_trial or host.drained:
        notes.append("continues an earlier run")
    if host.stones:
        notes.append(f"by way of {', '.join(map(str, (host.new_version, *host.stones[:-1])))}")
    moves = ((name, one.current, one.version_beside(host.to_version)) for name, one in host.components.items())
    notes += [f"with {name} {version}" for name, current, version in moves if version != current]
    for version in survey.rehearsal.removes if survey.rehearsal and not host.in_trial else ():
        notes.append(f"{version} is removed to make room, so a rollback to {version} is no longer possible")
    if run.settings.mode is not Mode.STAGE and not host.in_trial:
        if windows := closed_windows(host.place.windows, now):
            notes.append(f"deferred unless its maintenance window opens ({windows})")
        notes += [f"deferred unless {holder} stops inhibiting its reboot" for holder in survey.inhibitors]
    return notes


def _some(lines: Sequence[str]) -> list[str]:
    more = [f"and {len(lines) - _MOST_REASONS} more"] if len(lines) > _MOST_REASONS else []
    return [f"  {plain(line)[:_LONGEST_REASON]}" for line in (*lines[:_MOST_REASONS], *more)]
