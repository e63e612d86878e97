"""Gives each surveyed host the version to go to and the route there or, if it has none, an outcome."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import (
    compare_versions,
    has_version,
    newest_version,
    same_version,
    sort_versions,
    version_key,
)
from ....module_utils._trial.protocol import Component, Phase, UnfinishedTrial
from ..routes import Route
from ..run_state import HostState, Outcome
from ..settings.run import Mode

_RESUME_ON = {
    Phase.ARMED: Route.UPDATE,
    Phase.RUNNING: Route.VERIFY,
    Phase.FELL_BACK: Route.REJECT,
    Phase.REJECTED: Route.REJECT,
    Phase.CONFIRMED: Route.UNDRAIN,
}


def pin_versions(hosts: Iterable[HostState], mode: Mode) -> dict[str, str]:
    """Returns the version of each image: that of its hosts with no rollout_version or, if all have one, the newest."""
    by_image: dict[str, list[HostState]] = {}
    for host in hosts:
        if not host.outcome:
            by_image.setdefault(host.survey.image, []).append(host)
    versions = {}
    for image, group in by_image.items():
        version = _aim_back(group) if mode is Mode.ROLLBACK else _aim(group, mode)
        if version := version or newest_version(filter(None, (host.wishes.version for host in group))):
            versions[image] = version
    return versions


def _aim(group: Sequence[HostState], mode: Mode) -> str | None:
    free = [host for host in group if not host.wishes.version]
    under_way = (host.survey.trial.version for host in free if host.survey.trial and _sets_the_course(host))
    version = newest_version(under_way) or _newest_for_all(free)
    for host in group:
        _aim_host(host, host.wishes.version or version, mode)
    _pin_components([host for host in group if host.route])
    return version


def _sets_the_course(host: HostState) -> bool:
    """An interrupted run goes on to its own version, though a newer one is out."""
    trial = host.survey.trial
    if not trial or trial.phase is Phase.REJECTED or has_version(host.wishes.via, trial.version):
        return False
    return has_version(_choices(host), trial.version)


def _aim_host(host: HostState, version: str | None, mode: Mode) -> None:
    running, trial, wanted = host.running_version, host.survey.trial, host.wishes.version
    host.pinned_version = host.to_version = version
    for withdrawn in () if wanted else _withdrawn(host, version):
        host.warn(f"{withdrawn} is on the host, but has been withdrawn from the repository, and so is not picked")
    if trial and mode is Mode.STAGE:
        host.end(Outcome.DEFERRED, f"its trial of {trial.version} is unfinished; run the rollout again first")
    elif trial and not _may_start_afresh(host, trial, version):
        _go_on(host, trial, version)
    elif version is None:
        host.end(Outcome.FAILED, "no version is available to every host of its image", ErrorCode.NO_COMMON_VERSION)
    elif same_version(running, version) or (not wanted and _is_at_least(running, version)):
        host.to_version = running
        host.end(Outcome.ALREADY_CURRENT)
    else:
        _set_out(host, _path(host, running, version))


def _set_out(host: HostState, path: Sequence[str]) -> None:
    if bad := next((one for one in path if not _may_try(host, one)), None):
        reason = f"{bad} was marked bad here earlier; set rollout_retry_bad to try it again"
        host.end(Outcome.ROLLED_BACK, reason, ErrorCode.MARKED_BAD)
    elif missing := next((one for one in path[:-1] if not has_version(host.survey.obtainable, one)), None):
        reason = f"rollout_via does not let it skip {missing}, which it cannot get"
        host.end(Outcome.FAILED, reason, ErrorCode.VERSION_UNAVAILABLE)
    else:
        host.old_version, host.new_version, host.stones = host.running_version, path[0], tuple(path[1:])
        host.route = Route.UPDATE


def _go_on(host: HostState, trial: UnfinishedTrial, version: str | None) -> None:
    wanted = host.wishes.version
    _resume(host, trial, _RESUME_ON[trial.phase])
    if trial.phase is not Phase.REJECTED and wanted and same_version(wanted, trial.previous):
        host.route = Route.RETURN
    elif trial.phase is Phase.ARMED and not wanted and not has_version(_choices(host), trial.version):
        host.route, host.parting, host.to_version = Route.WITHDRAW, Outcome.ALREADY_CURRENT, host.running_version
    elif version and has_version(host.wishes.via, trial.version) and compare_versions(trial.version, version) < 0:
        host.to_version, host.stones = version, _path(host, trial.version, version)


def _path(host: HostState, start: str | None, goal: str) -> tuple[str, ...]:
    """The stepping stones that lie between the two, and then the goal."""
    side = compare_versions(goal, start or "")
    between = [v for v in host.wishes.via if compare_versions(v, start or "") == side == compare_versions(goal, v)]
    return (*_distinct(between)[::side], goal)


def _may_start_afresh(host: HostState, trial: UnfinishedTrial, version: str | None) -> bool:
    """A drained host that still, or again, runs its old version can go straight on to another: that may be the fix."""
    running = host.running_version
    if trial.phase not in (Phase.ARMED, Phase.REJECTED) or not same_version(running, trial.previous):
        return False
    if (
        version is None
        or same_version(running, version)
        or (not host.wishes.version and _is_at_least(running, version))
    ):
        return False
    path = _path(host, running, version)
    is_same_trial = trial.phase is Phase.ARMED and same_version(trial.version, path[0])
    return not is_same_trial and all(_may_try(host, one) for one in path)


def _may_try(host: HostState, version: str | None) -> bool:
    return host.wishes.retry_bad or not has_version(host.survey.rejected, version)


def _choices(host: HostState) -> Sequence[str]:
    return host.survey.obtainable if host.survey.offered is None else host.survey.offered


def _withdrawn(host: HostState, version: str | None) -> list[str]:
    newest = newest_version(filter(None, (host.running_version, version))) or ""
    newer = [one for one in host.survey.obtainable if compare_versions(one, newest) > 0]
    return [one for one in newer if not has_version((*_choices(host), *host.survey.rejected), one)]


def _distinct(versions: Iterable[str | None]) -> list[str]:
    """Oldest first, with one spelling of each."""
    return list({version_key(one): one for one in sort_versions(filter(None, versions))}.values())


def _newest_for_all(group: Sequence[HostState]) -> str | None:
    """A host that is past a version already does not need to be able to get it."""
    kinds = {(host.running_version, frozenset(_choices(host))): host for host in group}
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
                host.warn(f"it cannot get {version}, which holds back every host of {host.survey.image}")
    return None


def _pin_components(hosts: Sequence[HostState]) -> None:
    """Each host chooses among the versions that all of them are offered, so all choose alike."""
    common: dict[str, set[str]] = {}
    for host in hosts:
        for name, component in host.survey.components.items():
            common[name] = common.get(name, set(component.offered)).intersection(component.offered)
    for host in hosts:
        surveyed = host.survey.components.items()
        host.components = {name: Component(one.current, sort_versions(common[name])) for name, one in surveyed}


def _aim_back(group: Sequence[HostState]) -> str | None:
    """Only hosts on the image's newest version go back, so that a second run takes none back further."""
    rejected = [v for host in group for v in host.survey.rejected if has_version(host.survey.installed, v)]
    leaving = newest_version([*rejected, *(host.running_version for host in group if host.running_version)])
    for host in group:
        _aim_host_back(host, leaving)
    return newest_version(host.to_version for host in group if host.to_version and not host.wishes.version)


def _aim_host_back(host: HostState, leaving: str | None) -> None:
    running, wanted = host.running_version, host.wishes.version
    older = [v for v in host.survey.installed if running and compare_versions(v, running) < 0]
    whole = [v for v in older if has_version(host.survey.whole, v)]
    previous = wanted or newest_version(v for v in whole if _may_try(host, v))
    is_pinned_here = wanted is not None and (running is None or _is_at_least(wanted, running))
    if trial := host.survey.trial:
        _resume(host, trial, Route.RETURN)
        host.from_version, host.to_version = trial.version, trial.previous
    elif is_pinned_here and same_version(running, leaving) and older:
        reason = f"rollout_version pins it to {wanted}, so it cannot go back from {running}"
        hint = f"""Change the pin, or pass -e '{{"rollout_version": "{newest_version(whole or older)}"}}'."""
        host.end(Outcome.FAILED, f"{reason}. {hint}", ErrorCode.INVALID_OPTION)
    elif is_pinned_here or (not wanted and not same_version(running, leaving)):
        host.to_version = running
        host.end(Outcome.ALREADY_CURRENT, f"rollout_version is {wanted}" if wanted else "")
    elif not has_version(whole, previous):
        missing = f"version {wanted} is not" if wanted else f"no good version older than {running} is"
        partial = "".join(f" ({v} is incomplete)" for v in older if v not in whole)
        reason = f"{missing} installed{partial}; a rollout with rollout_version can fetch one"
        host.end(Outcome.FAILED, reason, ErrorCode.NO_FALLBACK)
    else:
        host.to_version, host.old_version, host.new_version, host.route = previous, previous, running, Route.RETURN


def _resume(host: HostState, trial: UnfinishedTrial, route: Route) -> None:
    host.from_version = host.old_version = trial.previous
    host.to_version = host.new_version = trial.version
    host.route, host.guard, host.in_trial = route, trial.guard, True


def _is_at_least(version: str | None, other: str) -> bool:
    return version is not None and compare_versions(version, other) >= 0
