"""The newest version that a group of hosts can share, and what keeps it from a newer one."""

from __future__ import annotations

from collections.abc import Sequence

from ....module_utils._formats.versions import compare_versions, has_version, newest_version, sort_versions
from .planned import Hold
from .surveyed import Surveyed


def newest_for_all(group: Sequence[Surveyed]) -> str | None:
    """A host that is past a version already does not need to be able to get it."""
    kinds = {(host.running, frozenset(host.choices)): host for host in group}.values()
    known = {version for host in kinds for version in (host.running, *host.choices) if host.is_sound(version)}
    for version in reversed(sort_versions(filter(None, known))):
        if not any(_lacks(host, version) for host in kinds):
            return version
    return None


def holds_on(group: Sequence[Surveyed], chosen: str | None) -> dict[str, Hold]:
    """By the host that is the cause. To wait for rollout_min_age is the operator's own choice, and no hold."""
    asked = [host for host in group if host.survey.offered is not None]
    young = {version for host in asked for version in host.survey.releases.too_young}
    out = {
        version
        for host in asked
        for version in (*host.choices, *host.survey.releases.lacking, *host.survey.releases.undated)
        if host.is_sound(version)
    }
    newest = newest_version(version for version in out if not has_version(young, version))
    if not newest or compare_versions(newest, chosen or "") <= 0:
        return {}
    return {host.name: _hold(host, newest) for host in asked if _lacks(host, newest)}


def _lacks(host: Surveyed, version: str) -> bool:
    return not has_version(host.choices, version) and not host.runs_at_least(version)


def _hold(host: Surveyed, version: str) -> Hold:
    releases = host.survey.releases
    files = next((names for one, names in releases.lacking.items() if has_version([one], version)), ())
    files = tuple(files or filter(None, [releases.pattern.replace("@v", version)]))
    problem = f"it cannot get {version}, which holds back every host of {host.track}"
    if has_version(releases.undated, version):
        problem += f": its repository does not say when {files[0]} was published, as rollout_min_age needs"
    elif files:
        problem += f": its repository lacks {', '.join(files)}"
    return Hold(version, files, problem)
