"""Tells a chat room, or any program, how a run is going."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...module_utils._values import plain as plain_data
from .._text import plain
from .progress import RunProgress

FORMAT_VERSION = 1
_LONGEST_QUOTE = 300
_MOST_TOLD = 3
# Slack acts on <, > and & even in code, and Mattermost would show their entities there. So they get their wide forms.
_LOOKALIKES = {ord("`"): "'", **{ord(character): chr(ord(character) + 0xFEE0) for character in "<>&@"}}


def body(run: RunProgress) -> dict[str, Any]:
    """Slack and Mattermost give a meaning to keys such as `channel`, `type` and `priority`, so there are none."""
    fields = {
        "text": " ".join([_sentence(run), *(_concerns(run) if run.event == "end" else ())]),
        "format_version": FORMAT_VERSION,
        "event": run.event,
        "id": run.run_id,
        "mode": run.mode,
        "wave": run.wave if run.event == "wave" else None,
        "versions": run.versions,
        "totals": run.totals,
        "bytes_downloaded": run.bytes_downloaded,
        "halted": run.halted,
        "clean": run.is_clean if run.event == "end" else None,
        "held_back": run.held_back,
        "warnings": run.warnings,
    }
    return dict(plain_data(fields))


def _sentence(run: RunProgress) -> str:
    versions = ", ".join(f"{image} {version}" for image, version in run.versions.items())
    subject = "staging" if run.mode == "stage" else str(run.mode)
    if versions and run.mode != "rollback":
        subject += f" of {_quoted(versions)}"
    if run.event == "start":
        hosts = f"{len(run.hosts)} host{'s' * (len(run.hosts) != 1)}"
        return f"The {subject} has started, with work to do on {run.hosts_with_work} of {hosts}."
    if run.event == "halt":
        return f"The {subject} has halted: {_quoted(run.halted or '')}."
    if run.event == "wave":
        return f"Wave {run.wave} of {run.waves} of the {subject} has ended: {_counted(run.wave_totals)}."
    if run.halted:
        ending = "has ended after a halt"
    elif run.stopped_after:
        ending = f"has stopped after wave {run.stopped_after}, as it was asked to"
    else:
        ending = "has ended clean" if run.is_clean else "has ended, but not clean"
    return f"The {subject} {ending}: {_counted(run.totals) or 'no hosts'}."


def _concerns(run: RunProgress) -> list[str]:
    holds = [
        f"{_quoted(one.host)} holds back {_quoted(one.version)}: it cannot get {_quoted(', '.join(one.files))}."
        for one in run.held_back[:_MOST_TOLD]
    ]
    more = [f"So do {len(run.held_back) - _MOST_TOLD} more."] if run.held_back[_MOST_TOLD:] else []
    return [*holds, *more, *(f"Warning: {_quoted(warning)}." for warning in run.warnings[:_MOST_TOLD])]


def _counted(totals: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {outcome.replace('_', ' ')}" for outcome, count in totals.items() if count)


def _quoted(text: str) -> str:
    """As code, in which text from a host is no markup and calls nobody."""
    line = " ".join(plain(text).split()).rstrip(".").translate(_LOOKALIKES)
    return f"`{line[:_LONGEST_QUOTE]}{'...' * (len(line) > _LONGEST_QUOTE)}`"
