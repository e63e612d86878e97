"""What the operator reads in the terminal."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from ..run_state import OUTCOMES, HostRecord, RunRecord

_MOST_REASONS = 10
_LONGEST_REASON = 400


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


def describe_plan(run: RunRecord, hosts: Sequence[HostRecord], notes: dict[str, str]) -> str:
    rows = [("HOST", "WAVE", "DOMAIN", "FROM", "TO", "DOWNLOAD", "NOTE")]
    for host in sorted(hosts, key=lambda host: host.wave or len(run.waves) + 1):
        outcome = ": ".join(filter(None, ((host.outcome or "").replace("_", " "), host.reason)))
        note = "; ".join(filter(None, (outcome or notes.get(host.name), *host.warnings)))
        size = "" if host.outcome else readable_size(host.bytes_to_download)
        cells = (host.name, host.wave, host.domain, host.from_version, host.to_version, size)
        name, wave, domain, old, new, size = (plain(str(cell or "-")) for cell in cells)
        rows.append((name, wave, domain, old, new, size, plain(note)))
    widths = [max(len(row[column]) for row in rows) for column in range(6)] + [0]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
    pinned = ", ".join(f"{image} {version}" for image, version in run.versions.items()) or "no version"
    total = sum(host.bytes_to_download or 0 for host in hosts if not host.outcome)
    lines.insert(0, plain(f"Plan: {pinned}; {readable_size(total)} to download"))
    return "\n".join(lines + ([f"Halted: {run.halted}."] if run.halted else []))


def describe_wave(run: RunRecord, number: int, hosts: Sequence[HostRecord]) -> str:
    kind = "taking hosts back" if run.first_return_wave else "canary" if any(h.canary for h in hosts) else ""
    lines = [f"Wave {number} of {len(run.waves)}{f' ({kind})' if kind else ''}: {describe_totals(hosts)}"]
    troubled = [host for host in hosts if host.reason and host.outcome != "not_attempted"]
    lines += [f"  {plain(host.name)}: {plain(host.reason)[:_LONGEST_REASON]}" for host in troubled[:_MOST_REASONS]]
    if len(troubled) > _MOST_REASONS:
        lines.append(f"  and {len(troubled) - _MOST_REASONS} more")
    return "\n".join(lines)


def describe_totals(hosts: Sequence[HostRecord]) -> str:
    counts = Counter(host.outcome for host in hosts)
    return ", ".join(f"{counts[outcome]} {outcome.replace('_', ' ')}" for outcome in OUTCOMES if counts[outcome])
