"""Where a fleet stands: one document, from which the terminal's table and the three forms of the file are made."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ....module_utils._formats.versions import has_version
from ....module_utils._sysupdate.history import Verdict
from ....module_utils._trial.findings import Expiry, Status, VersionState
from ....module_utils._values import Word
from ....module_utils._values import plain as plain_data
from ..._text import plain
from ..planning.expiries import describe_expiry, ending_soon
from .files import timestamp
from .terminal import table

FORMAT_VERSION = 1
_HEADINGS = (
    *("HOST", "IMAGE", "BOOTED", "INSTALLED", "AVAILABLE", "REBOOT"),
    *("COMPONENTS", "FEATURES", "EXTENSIONS", "DRIFT", "SUPPORT ENDS"),
)
_AVAILABLE_SHOWN = 3


class HostState(Word):
    ATTENTION = "attention"
    UNREACHABLE = "unreachable"
    FINE = "fine"
    UNMANAGED = "unmanaged"


class Concern(Word):
    """Why a host needs attention, the gravest first."""

    REVOKED = "revoked"
    DRAINED = "drained"
    ON_TRIAL = "on_trial"
    UNREADABLE = "unreadable"
    FAILED_TRIAL = "failed_trial"
    SUPPORT_ENDED = "support_ended"
    EXPIRY = "expiry"
    DRIFT = "drift"
    REBOOT = "reboot"


@dataclass(frozen=True)
class HostStatus:
    """A host that did not answer has no `found`."""

    found: Status | None
    problems: Sequence[str] = ()
    channel: str | None = None
    is_unmanaged: bool = False

    def expiries(self, wall: float) -> tuple[Expiry, ...]:
        return ending_soon(self.found.expiries if self.found else (), wall)


def build_status(hosts: Mapping[str, HostStatus], wall: float) -> dict[str, Any]:
    entries = [_entry(name, host, wall) for name, host in hosts.items()]
    document = {
        "format_version": FORMAT_VERSION,
        "time": timestamp(wall),
        "warnings": list(dict.fromkeys(describe_expiry(one) for host in hosts.values() for one in host.expiries(wall))),
        "unreachable": [entry["name"] for entry in entries if entry["state"] is HostState.UNREACHABLE],
        "hosts": entries,
    }
    return dict(plain_data(document))


def status_table(document: Mapping[str, Any]) -> list[str]:
    rows = [_HEADINGS, *((host["name"], *(cell or "-" for cell in _cells(host))) for host in document["hosts"])]
    told = (Concern.REVOKED, Concern.DRAINED, Concern.DRIFT)
    notes = [
        plain(f"{host['name']}: {note}")
        for host in document["hosts"]
        for note in (*host["problems"], *(host["attention"][one] for one in told if one in host["attention"]))
    ]
    return [*table(rows), *notes]


def marked(host: Mapping[str, Any], version: str | None) -> str:
    return f"{version} (revoked)" if has_version(host["revoked"], version) else version or ""


def component_words(host: Mapping[str, Any]) -> list[str]:
    return [
        f"{name} {version or 'none'}{' (revoked)' * (name in host['revoked_components'])}"
        for name, version in host["components"].items()
    ]


def _entry(name: str, host: HostStatus, wall: float) -> dict[str, Any]:
    found = host.found or Status()
    facts, last = found.os_release, found.last_trial
    running = found.running or facts.get("image_version") or facts.get("version_id")
    own = (running, found.next_version, found.fallback, *(one.version for one in found.installed))
    attention = {} if host.is_unmanaged or not host.found else _attention(host, found, running, wall)
    state = HostState.ATTENTION if attention else HostState.FINE if host.found else HostState.UNREACHABLE
    return {
        "name": name,
        "state": HostState.UNMANAGED if host.is_unmanaged else state,
        "image": facts.get("image_id") or facts.get("id"),
        "channel": host.channel,
        "running_version": running,
        "next_version": found.next_version,
        "fallback_version": found.fallback,
        "revoked": [version for version in found.revoked if has_version(own, version)],
        "installed": found.installed,
        "available": found.available,
        "reboot_required": found.reboot_required,
        "components": found.components,
        "revoked_components": found.revoked_components,
        "features": found.features,
        "extensions": found.extensions,
        "drift": found.drift,
        "support_end": facts.get("support_end"),
        "support_ended": bool(facts.get("support_ended")),
        "last_verdict": last and last.verdict,
        "last_trial": last,
        "attention": attention,
        "problems": list(dict.fromkeys(host.problems)),
    }


def _attention(host: HostStatus, found: Status, running: str | None, wall: float) -> dict[Concern, str]:
    last, facts = found.last_trial, found.os_release
    revoked = [f"its component {name} is revoked" for name in found.revoked_components]
    if has_version(found.revoked, running):
        revoked.insert(0, f"it runs {running}, which is revoked")
    elif has_version(found.revoked, found.next_version):
        revoked.insert(0, f"it is about to boot {found.next_version}, which is revoked")
    on_trial = [one.version for one in found.installed if one.state is VersionState.ON_TRIAL]
    has_failed = last and last.verdict is not Verdict.GOOD and not on_trial
    concerns = {
        Concern.REVOKED: "; ".join(revoked),
        Concern.DRAINED: found.drained and "a rollout has drained it, and not undrained it yet",
        Concern.ON_TRIAL: on_trial and f"its trial of {on_trial[0]} is unfinished",
        Concern.UNREADABLE: "; ".join(dict.fromkeys(host.problems)),
        Concern.FAILED_TRIAL: has_failed and last and f"the verdict of its last trial is {last.verdict}: {last.reason}",
        Concern.SUPPORT_ENDED: facts.get("support_ended") and f"its support ended on {facts['support_end']}",
        Concern.EXPIRY: "; ".join(map(describe_expiry, host.expiries(wall))),
        Concern.DRIFT: found.drift and f"it differs from its variables: {'; '.join(found.drift)}",
        Concern.REBOOT: found.reboot_required and not on_trial and "it waits for a reboot",
    }
    return {concern: text for concern, text in concerns.items() if text and isinstance(text, str)}


def _cells(host: Mapping[str, Any]) -> list[object]:
    if host["state"] in (HostState.UNREACHABLE, HostState.UNMANAGED):
        return [host["state"], *[None] * (len(_HEADINGS) - 2)]
    available, drift = host["available"], host["drift"]
    more = ["..."] if available and available[_AVAILABLE_SHOWN:] else []
    installed = (
        (
            one["version"],
            ", ".join(filter(None, (one["state"], "revoked" * has_version(host["revoked"], one["version"])))),
        )
        for one in host["installed"]
    )
    return [
        host["image"],
        marked(host, host["running_version"]),
        ", ".join(f"{version} ({state})" if state else version for version, state in installed),
        "?" if available is None else ", ".join([*available[:_AVAILABLE_SHOWN], *more]),
        {None: "?", True: "pending", False: "no"}[host["reboot_required"]],
        ", ".join(component_words(host)),
        ", ".join(host["features"]),
        ", ".join(host["extensions"]),
        None if drift is None else len(drift) or "no",
        f"{host['support_end']} (ended)" if host["support_ended"] else host["support_end"],
    ]
