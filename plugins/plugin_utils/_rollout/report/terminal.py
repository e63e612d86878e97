"""What the operator reads in the terminal."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from ....module_utils._formats.versions import same_version
from ..._progress import readable_size
from ..._text import duration, plain
from ..fleet.admission import RIVAL_PATIENCE
from ..fleet.events import Finished, Tell, Topic
from ..fleet.state import Host, Phase, RunState, Working
from ..host.goal import Errand
from ..planning.outcomes import Outcome
from ..planning.surveyed import Surveyed
from ..settings.run import Mode
from ..settings.windows import closed_windows

_MOST_REASONS = 10
_MOST_NAMED = 5
_LONGEST_REASON = 600


def table(rows: Sequence[Sequence[object]]) -> list[str]:
    """An empty cell shows as a dash, but in the last column."""
    cells = [[*(plain(str(cell or "-")) for cell in row[:-1]), plain(str(row[-1] or ""))] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in cells]


def describe_plan(run: RunState, surveyed: Sequence[Surveyed], wall: float) -> str:
    rows: list[Sequence[object]] = [("HOST", "WAVE", "DOMAIN", "FROM", "TO", "DOWNLOAD", "NOTE")]
    total = 0
    for found in sorted(surveyed, key=lambda found: run.hosts[found.name].account.wave or len(run.waves) + 1):
        host, rehearsal = run.hosts[found.name], found.survey.rehearsal
        notes = [describe_outcome(host, with_version=False)] if host.result else _plan_notes(run, host, found, wall)
        size = rehearsal.bytes if rehearsal and not host.result else 0
        total, note = total + size, "; ".join(filter(None, (*notes, *host.account.warnings)))
        versions = host.shown(host.course.from_version), host.shown(host.course.to_version)
        rows.append(
            (
                host.name,
                host.account.wave,
                host.place.domain,
                *versions,
                "" if host.result else readable_size(size),
                note,
            )
        )
    changes = len({host.change for host in run.hosts.values() if host.change and host.task})
    subjects = [f"{image} {version}" for image, version in run.versions.items()]
    subjects += [f"{changes or 'no'} change{'s' * (changes > 1)}"] if changes or run.settings.mode is Mode.APPLY else []
    pinned = ", ".join(subjects) or "no version"
    lines = [plain(f"Plan: {pinned}; {readable_size(total)} to download"), *table(rows)]
    lines += _checks(run, surveyed) if run.settings.mode is not Mode.STAGE else []
    if down := [host for host in run.outsiders.values() if host.counts_as_down or host.is_ailing]:
        lines.append("These hosts are left out of the run, and count as down (see rollout_look_beyond_limit):")
        lines += _some([f"{one.name}: {one.sighting.outage or one.sickness or 'its node is cordoned'}" for one in down])
    return "\n".join([*lines, *([plain(f"Halted: {run.halted}.")] if run.halted else [])])


def describe_outcome(host: Host, *, with_version: bool = True) -> str:
    if not host.result:
        return ""
    words = host.result.outcome.in_words
    if with_version and not host.is_change and host.outcome in (Outcome.UPDATED, Outcome.ROLLED_BACK):
        words += f" to {host.condition.running}"
    return ": ".join(filter(None, (words, host.result.reason)))


def describe_errand(before: Host, run: RunState, ending: Finished) -> str:
    host = run.hosts[ending.host]
    if before.is_at(Errand.STAGE) and not ending.result and before.task:
        what = f"{'the change ' * host.is_change}{before.task.goal.path[0]}"
        return f"staged {what}, {readable_size(host.account.bytes_downloaded)} downloaded"
    return describe_outcome(host) if ending.result else ending.remark


def describe_news(run: RunState, news: Tell) -> str:
    if news.topic is Topic.PAUSE:
        return f"Pausing for {run.settings.pause} seconds before wave {news.wave}."
    if news.topic is Topic.SOAK:
        return f"Soaking for {run.settings.soak} seconds; then the health checks run again."
    if news.topic is Topic.RIVAL:
        return plain(f"{news.detail}. Waiting up to {duration(RIVAL_PATIENCE)} for the other run.")
    wave = run.waves[news.wave - 1]
    hosts = [run.hosts[name] for name in wave.hosts]
    kind = "taking hosts back" if wave.taking_back else "canary" if any(one.account.is_canary for one in hosts) else ""
    heading = f"Wave {news.wave} of {len(run.waves)}{f' ({kind})' if kind else ''}: {describe_totals(hosts)}"
    results = ((host.name, host.result) for host in hosts if host.outcome is not Outcome.NOT_ATTEMPTED)
    return "\n".join(
        [heading, *_some([f"{name}: {result.reason}" for name, result in results if result and result.reason])]
    )


def describe_waits(run: RunState, now: float) -> str:
    if run.phase in (Phase.PAUSE, Phase.SOAK):
        return f"Waiting {duration(run.until - now)} more for the {run.phase} to end."
    lines = []
    for host in run.hosts.values():
        if isinstance(host.task, Working) and (wait := host.task.wait):
            words = f". Its connection last said: {wait.last_words}" if wait.last_words else ""
            left = duration(math.ceil(max(0, wait.deadline - now)))
            lines.append((wait.deadline, f"{host.name}: waiting up to {left} more for {wait.purpose}{words}"))
    return "\n".join(line.strip() for line in _some([line for dummy, line in sorted(lines)]))


def describe_totals(hosts: Iterable[Host]) -> str:
    counts = Counter(host.outcome for host in hosts)
    return ", ".join(f"{counts[outcome]} {outcome.in_words}" for outcome in Outcome if counts[outcome])


def describe_verdict(run: RunState) -> str:
    if run.halted:
        verdict = f"Halted: {run.halted}"
    elif run.stopped_after:
        verdict = f"Stopped after wave {run.stopped_after}; run again without rollout_stop_after_wave to go on"
    else:
        verdict = "Clean" if run.ends_clean else "Not clean"
    holds = _some([f"{host.name}: {host.course.hold.problem}" for host in run.hosts.values() if host.course.hold])
    return "\n".join([f"{plain(verdict).rstrip('.')}. {describe_totals(run.hosts.values()) or 'No hosts'}.", *holds])


def _plan_notes(run: RunState, host: Host, found: Surveyed, wall: float) -> list[str]:
    survey, goal, notes = found.survey, host.pending_goal, []
    if not goal:
        return []
    is_resumed = found.trial is not None and same_version(found.trial.version, goal.path[0])
    if is_resumed or host.condition.is_drained:
        notes.append("continues an earlier run")
    if goal.path[1:]:
        notes.append(f"by way of {', '.join(goal.path[:-1])}")
    notes += _change_notes(found)
    moves = ((name, one.current, one.version_beside(goal.path[-1])) for name, one in goal.components.items())
    notes += [f"with {name} {version}" for name, current, version in moves if version != current]
    for version in survey.rehearsal.removes if survey.rehearsal and not is_resumed else ():
        notes.append(f"{version} is removed to make room, so a rollback to {version} is no longer possible")
    if run.settings.mode is not Mode.STAGE and not is_resumed:
        if windows := closed_windows(host.place.windows, wall):
            notes.append(f"deferred unless its maintenance window opens ({windows})")
        notes += [f"deferred unless {holder} stops inhibiting its reboot" for holder in survey.inhibitors]
    return notes


def _change_notes(found: Surveyed) -> list[str]:
    if not (drift := found.survey.drift) or not drift.differs:
        return []
    if drift.error:
        return [f"what is declared is judged once the new version runs; this one says: {drift.error.problem}"]
    more = [f"and {len(drift.differences) - _MOST_REASONS} more"] if drift.differences[_MOST_REASONS:] else []
    notes = [f"change {drift.change}: {', '.join((*drift.differences[:_MOST_REASONS], *more))}"]
    if drift.reboots and found.survey.is_change:
        notes.append("it is rebooted for that" if found.reboots else "that waits for your own reboot")
    return notes


def _checks(run: RunState, surveyed: Sequence[Surveyed]) -> list[str]:
    """One line for the hosts that have the same ones."""
    judged: dict[tuple[str, ...], list[str]] = {}
    for host in surveyed:
        if run.hosts[host.name].task and host.wishes.checks:
            judged.setdefault(host.wishes.checks, []).append(host.name)

    def some_of(names: Sequence[str]) -> str:
        more = f" and {len(names) - _MOST_NAMED} more" if names[_MOST_NAMED:] else ""
        return f" of {', '.join(names[:_MOST_NAMED])}{more}" if len(judged) > 1 else ""

    return [plain(f"Checks{some_of(names)}: {', '.join(checks)}") for checks, names in judged.items()]


def _some(lines: Sequence[str]) -> list[str]:
    more = [f"and {len(lines) - _MOST_REASONS} more"] if len(lines) > _MOST_REASONS else []
    return [f"  {plain(line)[:_LONGEST_REASON]}" for line in (*lines[:_MOST_REASONS], *more)]
