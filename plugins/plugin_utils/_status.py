"""The table that the status playbook prints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

_HEADINGS = ("HOST", "IMAGE", "BOOTED", "INSTALLED", "AVAILABLE", "REBOOT", "FEATURES", "EXTENSIONS", "SUPPORT ENDS")
_AVAILABLE_SHOWN = 3


def status_table(hosts: Sequence[str], hostvars: Mapping[str, Mapping[str, Any]]) -> list[str]:
    rows: list[Sequence[str]] = [_HEADINGS]
    notes = []
    for host in hosts:
        cells, problems = _row(hostvars[host])
        rows.append([host, *(" ".join(str(cell or "-").split()) for cell in cells)])
        notes += [f"{host}: {problem}" for problem in dict.fromkeys(problems)]
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)) for row in rows] + notes


def _row(variables: Mapping[str, Any]) -> tuple[list[object], list[str]]:
    release, online, offline, extensions = (
        variables.get(f"__status_{name}", {}) for name in ("release", "online", "offline", "extensions")
    )
    if variables.get("__status_runtime", {}).get("msg"):
        release = variables["__status_runtime"]
    if release.get("unreachable"):
        return ["unreachable", *[None] * (len(_HEADINGS) - 2)], [release.get("msg", "")]
    merges = extensions.get("results", [])
    info = online if "versions" in online else offline
    problems = [result["msg"] for result in (release, online, offline, *merges) if result.get("msg")]
    problems += [transfer["error"] for transfer in info.get("transfers", []) if "error" in transfer]

    facts = release.get("ansible_facts", {}).get("os_release", {})
    versions = info.get("versions", [])
    available = [entry["version"] for entry in versions if entry["available"]]
    more = ["..."] if available[_AVAILABLE_SHOWN:] else []
    support_end = facts.get("support_end")
    return [
        facts.get("image_id") or facts.get("id"),
        facts.get("image_version") or facts.get("version_id"),
        ", ".join(_installed(entry) for entry in versions if entry["installed"] or entry["staged"]),
        ", ".join(available[:_AVAILABLE_SHOWN] + more) if info is online else "?",
        "pending" if info.get("reboot_required") else "no" if "versions" in info else "?",
        ", ".join(name for name, feature in info.get("features", {}).items() if feature["enabled"]),
        ", ".join(name for merge in merges for name in merge.get("extensions", [])),
        f"{support_end} (ended)" if facts.get("support_ended") else support_end,
    ], problems


def _installed(entry: Mapping[str, Any]) -> str:
    return str(entry["version"]) + (" (staged)" if entry["staged"] else " (incomplete)" if entry["incomplete"] else "")
