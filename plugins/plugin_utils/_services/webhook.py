"""Tells a chat room, or any program, how a run is going."""

from __future__ import annotations

from typing import Any

from ...module_utils._values import plain as plain_data
from .._rollout.report.terminal import describe_totals, plain
from .._rollout.run_state import RunState
from .._rollout.scheduler import RunEvent
from .._rollout.settings.run import Mode

FORMAT_VERSION = 1
_LONGEST_QUOTE = 300
_NOUNS = {Mode.ROLLOUT: "rollout", Mode.STAGE: "staging", Mode.ROLLBACK: "rollback"}
# Slack acts on <, > and & even in code, and Mattermost would show their entities there. So they get their wide forms.
_LOOKALIKES = {ord("`"): "'", **{ord(character): chr(ord(character) + 0xFEE0) for character in "<>&@"}}


def message(run: RunState, event: RunEvent) -> dict[str, Any]:
    """Slack and Mattermost give a meaning to keys such as `channel`, `type` and `priority`, so there are none."""
    fields = {
        "text": _sentence(run, event),
        "format_version": FORMAT_VERSION,
        "event": event,
        "id": run.terms.claimant.run,
        "mode": run.settings.mode,
        "wave": run.wave if event is RunEvent.WAVE else None,
        "versions": run.versions,
        "totals": run.totals,
        "bytes_downloaded": sum(host.bytes_downloaded for host in run.hosts.values()),
        "halted": run.halted,
        "clean": run.ends_clean if event is RunEvent.END else None,
    }
    return dict(plain_data(fields))


def _sentence(run: RunState, event: RunEvent) -> str:
    hosts = run.hosts.values()
    versions = ", ".join(f"{image} {version}" for image, version in run.versions.items())
    subject = _NOUNS[run.settings.mode]
    if versions and run.settings.mode is not Mode.ROLLBACK:
        subject += f" of {_quoted(versions)}"
    if event is RunEvent.START:
        count = sum(host.route is not None for host in hosts)
        return f"The {subject} has started, with work to do on {count} of {len(hosts)} host{'s' * (len(hosts) != 1)}."
    if event is RunEvent.HALT:
        return f"The {subject} has halted: {_quoted(run.halted or '')}."
    if event is RunEvent.WAVE:
        totals = describe_totals(run.hosts[name] for name in run.waves[run.wave - 1].hosts)
        return f"Wave {run.wave} of {len(run.waves)} of the {subject} has ended: {totals}."
    if run.halted:
        ending = "has ended after a halt"
    elif run.stopped_after:
        ending = f"has stopped after wave {run.stopped_after}, as it was asked to"
    else:
        ending = "has ended clean" if run.ends_clean else "has ended, but not clean"
    return f"The {subject} {ending}: {describe_totals(hosts) or 'no hosts'}."


def _quoted(text: str) -> str:
    """As code, in which text from a host is no markup and calls nobody."""
    line = " ".join(plain(text).split()).rstrip(".").translate(_LOOKALIKES)
    return f"`{line[:_LONGEST_QUOTE]}{'...' * (len(line) > _LONGEST_QUOTE)}`"
