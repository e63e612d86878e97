"""Picks one version for each image, and from it what each host has to do."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ...module_utils._errors import ErrorCode
from ...module_utils._formats.versions import (
    compare_versions,
    has_version,
    newest_version,
    same_version,
    sort_versions,
    version_key,
)
from .run_state import HostRecord

# Where a host stands in an unfinished trial, and the step at which it goes on.
_RESUME_AT = {
    "armed": "start",
    "running": "verify",
    "fell_back": "fell_back",
    "rejected": "reject",
    "confirmed": "undrain",
}


def pin_versions(hosts: Sequence[HostRecord], mode: str) -> dict[str, str]:
    """Returns the version of each image. Every surveyed host gets its target or, if it has none, an outcome."""
    by_image: dict[str, list[HostRecord]] = {}
    for host in hosts:
        if not host.outcome:
            by_image.setdefault(host.image, []).append(host)
    versions = {}
    for image, group in by_image.items():
        wanted = _distinct(host.wanted_version for host in group)
        if len(wanted) > 1:
            for host in group:
                reason = f"the hosts of {image} ask for different versions ({', '.join(wanted)}); a run takes one"
                host.end("failed", reason, ErrorCode.INVALID_OPTION)
            continue
        choice = wanted[0] if wanted else None
        version = _aim_back(group, choice) if mode == "rollback" else _aim(group, choice, mode)
        if version:
            versions[image] = version
    return versions


def _aim(group: Sequence[HostRecord], wanted: str | None, mode: str) -> str | None:
    trials = [host.survey["trial"] for host in group if host.survey["trial"]]
    unfinished = newest_version(trial["version"] for trial in trials if trial["phase"] != "rejected")
    version = wanted or unfinished or _newest_for_all(group)
    for host in group:
        running, trial = host.running_version, host.survey["trial"]
        host.pinned_version = host.to_version = version
        if trial and mode == "stage":
            host.end("deferred", f"its trial of {trial['version']} is unfinished; run the rollout again first")
        elif trial and _may_start_afresh(host, version):
            host.survey["trial"], host.down = None, True
        elif trial:
            called_off = wanted is not None and same_version(wanted, trial["previous"]) and trial["phase"] != "rejected"
            _resume(host, "return" if called_off else _RESUME_AT[trial["phase"]])
        elif version is None:
            host.end("failed", "no version is available to every host of its image", ErrorCode.NO_COMMON_VERSION)
        elif same_version(running, version) or (not wanted and _is_at_least(running, version)):
            host.to_version = running
            host.end("already_current")
        elif not _may_try(host, version):
            reason = f"{version} was marked bad here earlier; set rollout_retry_bad to try it again"
            host.end("rolled_back", reason, ErrorCode.MARKED_BAD)
    return version


def _may_start_afresh(host: HostRecord, version: str | None) -> bool:
    """A drained host that still, or again, runs its old version can go straight on to another: that may be the fix."""
    trial = host.survey["trial"]
    if trial["phase"] not in ("armed", "rejected") or not same_version(host.running_version, trial["previous"]):
        return False
    return not has_version((None, host.running_version), version) and _may_try(host, version)


def _may_try(host: HostRecord, version: str | None) -> bool:
    return host.retry_bad or not has_version(host.survey["rejected"], version)


def _distinct(versions: Iterable[str | None]) -> list[str]:
    """Oldest first, with one spelling of each."""
    return list({version_key(one): one for one in sort_versions(filter(None, versions))}.values())


def _newest_for_all(group: Sequence[HostRecord]) -> str | None:
    """A host that is past a version already does not need to be able to get it."""
    kinds = {(host.running_version, frozenset(host.survey["obtainable"])): host for host in group}
    known = _distinct(version for running, offered in kinds for version in (running, *offered))
    for version in reversed(known):
        lacking = [
            host
            for (running, offered), host in kinds.items()
            if not has_version(offered, version) and not _is_at_least(running, version)
        ]
        if not lacking:
            return version
        if version == known[-1]:
            for host in lacking:
                host.warn(f"it cannot get {version}, which holds back every host of {host.image}")
    return None


def _aim_back(group: Sequence[HostRecord], wanted: str | None) -> str | None:
    """Only hosts on the image's newest version go back, so that a second run takes none back further."""
    rejected = [v for host in group for v in host.survey["rejected"] if has_version(host.survey["installed"], v)]
    leaving = newest_version([*rejected, *(host.running_version for host in group if host.running_version)])
    for host in group:
        running = host.running_version
        older = [v for v in host.survey["installed"] if running and compare_versions(v, running) < 0]
        whole = [v for v in older if has_version(host.survey["whole"], v)]
        previous = wanted or newest_version(v for v in whole if _may_try(host, v))
        host.going_back = True
        if host.survey["trial"]:
            _resume(host, "return")
            host.from_version, host.to_version = host.to_version, host.from_version
        elif (running is None or _is_at_least(wanted, running)) if wanted else not same_version(running, leaving):
            host.to_version = running
            host.end("already_current")
        elif not has_version(whole, previous):
            missing = f"version {wanted} is not" if wanted else f"no good version older than {running} is"
            partial = "".join(f" ({v} is incomplete)" for v in older if v not in whole)
            reason = f"{missing} installed{partial}; a rollout with rollout_version can fetch one"
            host.end("failed", reason, ErrorCode.NO_FALLBACK)
        else:
            host.to_version, host.start_at = previous, "return"
    return wanted or newest_version(host.to_version for host in group if host.to_version)


def _resume(host: HostRecord, step: str) -> None:
    trial = host.survey["trial"]
    host.from_version, host.to_version, host.guard = trial["previous"], trial["version"], trial["guard"]
    host.start_at, host.down = step, True


def _is_at_least(version: str | None, other: str) -> bool:
    return version is not None and compare_versions(version, other) >= 0
