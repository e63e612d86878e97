"""What stands in the way of the pinned courses: for one host, and for the whole run."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import has_version, same_version
from ..host.goal import Errand
from ..settings.run import Mode
from .outcomes import Outcome
from .surveyed import Course, Surveyed


def without_aliases(hosts: Sequence[Surveyed]) -> list[Surveyed]:
    """Under its second name, a machine would be rebooted out of its trial."""
    names: dict[tuple[str, str], str] = {}
    checked = []
    for host in hosts:
        survey = host.survey
        first = names.setdefault((survey.identity, survey.image), host.name) if survey.identity else host.name
        if first != host.name:
            reason = f"{first} and {host.name} are one machine. Leave one of the two names out of the run."
            host = replace(host.ended(Outcome.FAILED, reason, ErrorCode.INVALID_OPTION), rival=f"it is also {first}")
        checked.append(host)
    return checked


def first_target(course: Course) -> str | None:
    goal = course.goal
    return None if not goal else goal.origin if goal.errand is Errand.RETURN else goal.path[0]


def needs_rehearsal(host: Surveyed, course: Course) -> bool:
    """The survey rehearses the version that the host expects to be given, which mostly is the right one."""
    rehearsed = host.survey.rehearsal.version if host.survey.rehearsal else None
    if host.survey.is_change:
        return False
    return bool(course.goal) and not continues(host, course) and not same_version(rehearsed, first_target(course))


def continues(host: Surveyed, course: Course) -> bool:
    """Whether the course takes up a trial that an earlier run has begun."""
    return bool(host.trial and course.goal and same_version(host.trial.version, course.goal.path[0]))


def judge_rehearsal(host: Surveyed, course: Course, mode: Mode, *, check_mode: bool) -> Course:
    """Ends the host's run if its update is bound to fail, or is more dangerous than the operator allows."""
    rehearsal, goal, switches = host.survey.rehearsal, course.goal, mode is not Mode.STAGE
    if not goal or continues(host, course) or not rehearsal:
        return course
    if obstacle := rehearsal.error or (switches and rehearsal.refusal):
        return course.ended(Outcome.FAILED, obstacle.problem, obstacle.code)
    for risk, text in rehearsal.risks.items():
        if switches and risk not in host.wishes.tolerate:
            reason = f"{text}. To go ahead all the same, add {risk} to rollout_tolerate."
            return course.ended(Outcome.FAILED, reason, ErrorCode.ROLLOUT_RISK)
        course = course.warned(text)
    if switches and host.reboot_objection:
        if not check_mode:
            return course.ended(Outcome.FAILED, host.reboot_objection, ErrorCode.INVALID_OPTION)
        course = course.warned(host.reboot_objection)
    return replace(course, goal=replace(goal, is_staged=False)) if rehearsal.lacks_parts else course


def pin_build(hosts: Sequence[Surveyed], courses: Mapping[str, Course]) -> dict[str, str]:
    """The hashes that all hosts are held to: first those approved, then those on trial, then those on offer."""
    approved, proving, offered, staged = [], [], [], []
    for host in hosts:
        survey, course = host.survey, courses[host.name]
        is_held = continues(host, course) or (survey.stop and course.waves_done)
        if course.goal and course.goal.build:
            approved.append(dict(course.goal.build))
        if survey.last_trial and is_held and not host.wishes.retry_bad:
            proving.append(dict(survey.last_trial.build))
        if survey.rehearsal and course.goal:
            offered.append(dict(survey.rehearsal.build))
            staged.append(dict(survey.rehearsal.staged_build))
    distinct = {tuple(build.items()): build for build in (*approved, *proving, *offered, *staged)}
    return dict(ChainMap(*distinct.values()))


def failed_canary(hosts: Sequence[Surveyed], courses: Mapping[str, Course]) -> dict[tuple[str, str], str]:
    """The versions of images that the run must not take a host to, each with the canary that it has failed on."""
    by_name, found = {host.name: host for host in hosts}, {}
    targets = {
        (host.survey.image, version)
        for host in hosts
        if (goal := courses[host.name].goal) and goal.errand is Errand.UPDATE and not host.wishes.retry_bad
        for version in goal.path
        if not same_version(host.running, version)
    }
    for image, version in sorted(targets):
        peers = [host for host in hosts if host.survey.image == image]
        named = {name for one in peers for v, name in one.survey.failed_canaries.items() if same_version(v, version)}
        if not any(same_version(host.running, version) and not _rejects(host, version) for host in peers):
            # It has failed wherever it ran, or the operator has taken the fleet back from it.
            named.update(host.name for host in peers if _rejects(host, version))
        for name in sorted(named, reverse=True):
            if name not in by_name or not _may_clear(by_name[name], courses[name], version):
                found[image, version] = name
    return found


def _rejects(host: Surveyed, version: str) -> bool:
    return has_version(host.survey.rejected, version)


def _may_clear(canary: Surveyed, course: Course, version: str) -> bool:
    """Whether the canary has come to run the version after all, or is about to try it again."""
    if course.goal and course.goal.errand is Errand.UPDATE and canary.wishes.retry_bad:
        return True
    if canary.survey.is_change and not _rejects(canary, version):
        # It has failed with a change of its own, and has another one now.
        return not _rejects(canary, course.to_version or "") and course.to_version != version
    return same_version(canary.running, version) and not _rejects(canary, version)
