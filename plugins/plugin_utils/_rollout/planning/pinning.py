"""Gives each surveyed host the version to go to and its goal or, if it has none, its result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import (
    compare_versions,
    has_version,
    newest_version,
    same_version,
    sort_versions,
    version_key,
)
from ....module_utils._system.rollout_record import Stop, TrialState
from ....module_utils._trial.findings import Component
from ....module_utils._trial.protocol import OpenTrial
from ..host.goal import Errand, Goal
from ..settings.run import Mode
from .changes import aim_change, cohorts_of, with_stops
from .going_back import aim_back, with_recalls
from .holds import holds_on, newest_for_all
from .outcomes import Outcome
from .publisher import recall_warnings, way_off, with_release_facts
from .surveyed import Course, Surveyed


@dataclass(frozen=True)
class Pinning:
    """`versions` has that of each track's hosts with no rollout_version or, if all have one, the newest.

    `leaving` has the images and versions that a rollback leaves.
    """

    courses: Mapping[str, Course]
    versions: Mapping[str, str]
    leaving: frozenset[tuple[str, str]]


def with_changes_alone(hosts: Sequence[Surveyed], mode: Mode) -> list[Surveyed]:
    """In a rollout that applies, a host that has its version already gets only the change."""
    courses = _pin_versions(hosts, mode, revert_on_halt=False).courses

    def lacks_only_change(host: Surveyed) -> bool:
        result, survey = courses[host.name].result, host.survey.of_change
        is_current = result is not None and result.outcome is Outcome.ALREADY_CURRENT and not host.result
        return is_current and not host.trial and bool(survey and survey.drift and survey.drift.differs)

    return [host.for_its_change() if lacks_only_change(host) else host for host in hosts]


def pin_versions(hosts: Sequence[Surveyed], mode: Mode, *, revert_on_halt: bool = False) -> Pinning:
    """A host that gets only a change still has its say in the version that goes out."""
    voters = [replace(host, survey=host.of_version or host.survey) for host in hosts]
    pinning = _pin_versions([host for host in voters if not host.survey.is_change], mode, revert_on_halt=revert_on_halt)
    courses, cohorts, changing = dict(pinning.courses), cohorts_of(hosts), []
    for host in (host for host in hosts if host.survey.drift):
        course = courses.get(host.name)
        if host.survey.is_change and host.survey.drift and not host.result:
            changing.append(host)
            course = aim_change(host, host.survey.drift, course)
        courses[host.name] = replace(course or Course(result=host.result), cohort=cohorts[host.name])
    courses.update(with_stops(changing, courses))
    courses = with_recalls(changing, courses) if revert_on_halt else courses
    return replace(pinning, courses=courses)


def _pin_versions(hosts: Sequence[Surveyed], mode: Mode, *, revert_on_halt: bool) -> Pinning:
    by_track: dict[str, list[Surveyed]] = {}
    courses, versions, leaving = {}, {}, set[tuple[str, str]]()
    for host in hosts:
        courses[host.name] = Course(host.running, result=host.result, revoked=host.survey.releases.revoked)
        if not host.result:
            by_track.setdefault(host.track, []).append(host)
    for track, members in by_track.items():
        group = with_release_facts(members)
        if mode is Mode.ROLLBACK:
            aimed, left = aim_back(group, hosts)
            leaving.update([(group[0].survey.image, left)] if left else [])
            version = newest_version(
                filter(None, (aimed[one.name].to_version for one in group if not one.wishes.version))
            )
        else:
            aimed, version = _aim(group, mode)
            aimed = with_recalls(group, aimed) if revert_on_halt and mode is Mode.ROLLOUT else aimed
        for host in group:
            courses[host.name] = replace(aimed[host.name], revoked=host.survey.releases.revoked).warned(
                *recall_warnings(host)
            )
        if version := version or newest_version(filter(None, (host.wishes.version for host in group))):
            versions[track] = version
    return Pinning(courses, versions, frozenset(leaving))


def _aim(group: Sequence[Surveyed], mode: Mode) -> tuple[dict[str, Course], str | None]:
    free = [host for host in group if not host.wishes.version]
    newest = newest_for_all(free)
    holds = holds_on(free, newest)
    stops = _stops(group) if mode is Mode.ROLLOUT else []
    under_way = newest_version(host.trial.version for host in free if host.trial and _sets_the_course(host))
    # The operator approves the version that stopped, and not one that has come out since.
    waiting = newest_version(stop.version for stop in stops if _is_owed(free, stop.version))
    version, courses = under_way or waiting or newest, {}
    for host in group:
        course = _aim_host(host, host.wishes.version or version, mode)
        if hold := holds.get(host.name):
            course = replace(course, hold=hold).warned(hold.problem)
        if young := newest_version(host.survey.releases.too_young):
            course = course.warned(f"{young} is out, but is younger than rollout_min_age")
        if course.goal and not host.wishes.version and compare_versions(newest or "", version or "") > 0:
            why = "an earlier run has begun" if under_way else "stopped for approval"
            course = course.warned(f"{newest} is out, but this run keeps to {version}, which {why}")
        waves = [stop.wave for stop in stops if same_version(stop.version, course.pinned)]
        courses[host.name] = replace(course, waves_done=max(waves, default=0))
    return _with_components(group, courses), version


def _stops(group: Sequence[Surveyed]) -> list[Stop]:
    """A stop no longer counts once its version has been taken back, and does not yet while its host is on trial."""
    rejected = {version for host in group for version in host.survey.rejected}
    stops = {host.survey.stop for host in group if not host.trial}
    return [stop for stop in stops if stop and not has_version(rejected, stop.version)]


def _is_owed(hosts: Sequence[Surveyed], version: str) -> bool:
    behind = [host for host in hosts if not host.runs_at_least(version)]
    return bool(behind) and all(has_version(host.choices, version) for host in behind)


def _sets_the_course(host: Surveyed) -> bool:
    """An interrupted run goes on to its own version, though a newer one is out."""
    trial = host.trial
    if not trial or trial.state in (TrialState.RETURNING, TrialState.RETURNED):
        return False
    return not has_version(host.wishes.via, trial.version) and has_version(host.choices, trial.version)


def _aim_host(host: Surveyed, version: str | None, mode: Mode) -> Course:
    running, trial, wanted = host.running, host.trial, host.wishes.version
    course = Course(running, version, version)
    for withdrawn in () if wanted else _withdrawn(host, version):
        course = course.warned(
            f"{withdrawn} is on the host, but has been withdrawn from the repository, and so is not picked"
        )
    if trial and mode is Mode.STAGE:
        reason = f"its trial of {trial.version} is unfinished; run the rollout again first"
        return course.ended(Outcome.DEFERRED, reason)
    if trial and (resumed := _go_on(host, trial, course)):
        return resumed
    if wanted and not host.is_sound(wanted):
        pin = "the approved plan" if host.planned else "rollout_version"
        return course.ended(Outcome.FAILED, f"{pin} names {wanted}, which is revoked", ErrorCode.VERSION_REVOKED)
    if not wanted and not host.is_sound(running):
        if not (version := way_off(host, version)):
            reason = f"{running} is revoked, and it can get no other version"
            return Course(running, running).ended(Outcome.FAILED, reason, ErrorCode.VERSION_REVOKED)
        course = replace(course, to_version=version, pinned=version).warned(f"{running} is revoked")
        return _set_out(host, course, running, _path(host, running, version))
    if version is None:
        reason = "no version is available to every host of its image"
        return course.ended(Outcome.FAILED, reason, ErrorCode.NO_COMMON_VERSION)
    if same_version(running, version) or (not wanted and host.runs_at_least(version)):
        return replace(course, to_version=running).ended(Outcome.ALREADY_CURRENT)
    return _set_out(host, course, running, _path(host, running, version))


def _set_out(host: Surveyed, course: Course, origin: str | None, path: tuple[str, ...]) -> Course:
    if bad := next((one for one in path if not host.may_try(one)), None):
        reason = f"{bad} was marked bad here earlier; set rollout_retry_bad to try it again"
        return course.ended(Outcome.ROLLED_BACK, reason, ErrorCode.MARKED_BAD)
    if missing := next((one for one in path[:-1] if not has_version(host.survey.obtainable, one)), None):
        rule = "its repository" if has_version(host.survey.releases.stepping_stones, missing) else "rollout_via"
        lack = "it cannot get" if host.is_sound(missing) else "is revoked"
        reason = f"{rule} does not let it skip {missing}, which {lack}"
        return course.ended(Outcome.FAILED, reason, ErrorCode.VERSION_UNAVAILABLE)
    # What an earlier run has applied is installed.
    is_staged = host.trial is not None and same_version(host.trial.version, path[0]) and host.reboots
    is_staged = is_staged and has_version(host.survey.whole, path[0])
    return replace(course, goal=Goal(Errand.UPDATE, origin, path, is_staged=is_staged))


def _go_on(host: Surveyed, trial: OpenTrial, course: Course) -> Course | None:
    """For a host that has the version of its trial. One that is on its old version is planned for like any other."""
    version, wanted = course.pinned, host.wishes.version
    if not same_version(host.running, trial.version):
        return None
    course = replace(course, from_version=trial.previous, to_version=trial.version)
    is_leaving = trial.state in (TrialState.RETURNING, TrialState.RETURNED)
    onward = version and has_version(host.wishes.via, trial.version) and compare_versions(trial.version, version) < 0
    is_unwanted = is_leaving and not (host.may_try(trial.version) and (onward or same_version(version, trial.version)))
    if not host.is_sound(trial.version) and host.is_sound(trial.previous):
        goal = Goal(Errand.RETURN, trial.previous, (trial.version,))
        return replace(course, goal=goal).warned(f"{trial.version} is revoked")
    if is_unwanted or (wanted and same_version(wanted, trial.previous)):
        return replace(course, goal=Goal(Errand.RETURN, trial.previous, (trial.version,), ban=not is_leaving))
    if version and onward:
        path = (trial.version, *_path(host, trial.version, version))
        return replace(course, to_version=version, goal=Goal(Errand.UPDATE, trial.previous, path))
    return replace(course, goal=Goal(Errand.UPDATE, trial.previous, (trial.version,)))


def _path(host: Surveyed, start: str | None, goal: str) -> tuple[str, ...]:
    """The stepping stones that lie between the two, and then the goal."""
    side = compare_versions(goal, start or "")
    between = [v for v in host.wishes.via if compare_versions(v, start or "") == side == compare_versions(goal, v)]
    return (*_distinct(between)[::side], goal)


def _withdrawn(host: Surveyed, version: str | None) -> list[str]:
    newest = newest_version(filter(None, (host.running, version))) or ""
    newer = [one for one in host.survey.obtainable if compare_versions(one, newest) > 0]
    passed_over = (*host.survey.releases.revoked, *host.survey.releases.too_young, *host.survey.releases.undated)
    return [one for one in newer if not has_version((*host.choices, *host.survey.rejected, *passed_over), one)]


def _distinct(versions: Iterable[str | None]) -> list[str]:
    """Oldest first, with one spelling of each."""
    return list({version_key(one): one for one in sort_versions(filter(None, versions))}.values())


def _with_components(group: Sequence[Surveyed], courses: dict[str, Course]) -> dict[str, Course]:
    """Each host chooses among the versions that all of them are offered, so all choose alike."""
    moving = [(host, goal) for host in group if (goal := courses[host.name].goal) and host.survey.components]
    common: dict[str, set[str]] = {}
    for host, dummy in moving:
        for name, component in host.survey.components.items():
            common[name] = common.get(name, set(component.offered)).intersection(component.offered)
    for host, goal in moving:
        surveyed = host.survey.components.items()
        components = {name: Component(one.current, sort_versions(common[name])) for name, one in surveyed}
        courses[host.name] = replace(courses[host.name], goal=replace(goal, components=components))
    return courses
