"""Keeps a run to a plan that somebody has approved."""

from __future__ import annotations

from dataclasses import replace

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import has_version, same_version
from ....module_utils._trial.findings import Component, File
from ....module_utils._trial.protocol import Risk
from ..host.goal import Errand, Goal
from ..settings.host import Wishes
from .outcomes import Outcome
from .planned import Approval, PlannedComponent, PlannedHost
from .review import continues
from .surveyed import Course, Surveyed

_UNAPPROVED = "it is left alone, as {}, which the approved plan does not say"
# To tolerate these is not yet to approve them for a host.
_LOSSES = (Risk.LOST_EXTENSIONS, Risk.NO_FALLBACK)


def wishes_within(approval: Approval | None, wishes: Wishes) -> Wishes:
    """The approved version acts as the host's pin, so that no later release can take its place."""
    planned = approval.host if approval else None
    if not planned or not planned.destination or _pin_differs(planned, wishes):
        return wishes
    return replace(wishes, version=planned.destination)


def judge_start(host: Surveyed, approval: Approval | None) -> Surveyed:
    """Ends the run of a host that the plan does not cover. Any other takes its place in the approved order."""
    if not approval or host.result:
        return host
    planned = approval.host
    if not planned or not planned.is_covered:
        reason = "it is not in the approved plan"
        if planned:
            reason = f"the approved plan has nothing for it, and says: {planned.reason or planned.outcome}"
        is_alone, drift = host.survey.is_change and not host.of_version, host.survey.drift
        has_arrived = is_alone or same_version(host.running, approval.versions.get(host.track))
        is_current = has_arrived and host.is_sound(host.running) and not (host.trial or (drift and drift.differs))
        return _left_alone(host, reason, Outcome.ALREADY_CURRENT if is_current else Outcome.DEFERRED)
    if change := _changed_start(host, planned) or _changed_declaration(host, planned):
        return _left_alone(host, f"its starting point has changed since the plan was approved: {change}")
    return replace(host, planned=planned, place=replace(host.place, priority=planned.wave or 0))


def judge_course(host: Surveyed, course: Course) -> Course:
    """The pin gives the host its version. This sees that the way there is the approved one too."""
    planned, goal = host.planned, course.goal
    if not planned:
        return course
    course = replace(course, hold=planned.held_back)
    if not goal or goal.errand is not Errand.UPDATE:
        return course
    if host.survey.is_change:
        problem = "" if continues(host, course) else _dropped_check(host, planned)
        return course.ended(Outcome.DEFERRED, _UNAPPROVED.format(problem)) if problem else course
    approved = {file.key: file.sha256 for file in planned.files}
    components = {
        name: Component(one.current, planned.components[name].versions)
        for name, one in goal.components.items()
        if name in planned.components
    }
    goal = replace(goal, components=components, build={key: one for key, one in approved.items() if one})
    # A host in mid-trial is out of service, and what it tries was judged when that began.
    if not continues(host, course):
        files = files_of(host, goal)
        if other := next((one for one in files if approved.get(one.key, one.sha256) != one.sha256), None):
            reason = f"{other.name or other.version} is not the build that was approved; make a new plan"
            return course.ended(Outcome.FAILED, reason, ErrorCode.CHECKSUM_MISMATCH)
        unapproved = [one.name for one in files if one.key not in approved and one.name]
        if change := _changed_way(host, goal, planned, unapproved):
            return course.ended(Outcome.DEFERRED, _UNAPPROVED.format(change))
    return replace(course, goal=goal)


def components_of(goal: Goal) -> dict[str, PlannedComponent]:
    return {
        name: PlannedComponent(one.current, list(dict.fromkeys(filter(None, map(one.version_beside, goal.path)))))
        for name, one in goal.components.items()
    }


def files_of(host: Surveyed, goal: Goal) -> list[File]:
    """Those of the goal's versions. With no repository to ask, a staged file is known only by its hash."""
    survey = host.survey
    files = [one for one in survey.releases.files if has_version(goal.path, one.version)]
    for name, component in components_of(goal).items():
        files += [one for one in survey.components[name].releases.files if has_version(component.versions, one.version)]
    staged = survey.rehearsal.staged_build if survey.rehearsal and not files else {}
    return files + [File(goal.path[0], "", sha256, key) for key, sha256 in staged.items()]


def _changed_start(host: Surveyed, planned: PlannedHost) -> str:
    if (host.survey.image, host.wishes.channel) != (planned.image, planned.channel):
        return f"it now follows {host.track}"
    if host.survey.is_change:
        is_there = host.version == planned.from_version or has_version(planned.path, host.version)
        return "" if is_there else f"it runs {host.version}, and not {planned.from_version}"
    if _pin_differs(planned, host.wishes):
        return f"rollout_version is {host.wishes.version}, and not {planned.destination}"
    if host.running != planned.from_version and not has_version((planned.from_version, *planned.path), host.running):
        return f"it runs {host.running}, and not {planned.from_version}"
    if host.trial and not has_version((planned.from_version, *planned.path), host.trial.version):
        return f"it is in a trial of {host.trial.version}"
    for name, one in planned.components.items():
        current = host.survey.components[name].current if name in host.survey.components else None
        if current != one.from_version and not has_version(one.versions, current):
            return f"its component {name} is {current or 'left out'}, and not {one.from_version}"
    return ""


def _changed_declaration(host: Surveyed, planned: PlannedHost) -> str:
    if not (drift := host.survey.drift):
        return "the plan has rollout_apply, and this run has not" if planned.change else ""
    if planned.change not in (drift.change, drift.digest if planned.path else drift.change):
        return f"what is declared for it is {drift.change}, and not {planned.change or 'left as it is'}"
    # A version may bring differences of its own, and so does a trial.
    added = [] if planned.path or host.trial else [one for one in drift.differences if one not in planned.differences]
    return f"it differs in more: {added[0]}" if added else ""


def _changed_way(host: Surveyed, goal: Goal, planned: PlannedHost, unapproved: list[str]) -> str:
    rehearsal, rest = host.survey.rehearsal, planned.path[-len(goal.path) :]
    if len(rest) != len(goal.path) or not all(map(same_version, rest, goal.path)):
        return f"it would boot {' and then '.join(goal.path)}"
    if added := [name for name in host.survey.components if name not in planned.components]:
        return f"it would move the component {added[0]}"
    if unapproved:
        return f"it would get {unapproved[0]}"
    # A later leg of the way needs room too, which no plan can foresee.
    if rehearsal and same_version(host.running, planned.from_version):
        if lost := [one for one in rehearsal.removes if not has_version(planned.removes, one)]:
            return f"it would lose {lost[0]}"
        if risks := [risk for risk in _LOSSES if risk in rehearsal.risks and risk not in planned.risks]:
            return rehearsal.risks[risks[0]]
    return _dropped_check(host, planned)


def _dropped_check(host: Surveyed, planned: PlannedHost) -> str:
    dropped = [name for name in planned.checks if name not in host.wishes.checks]
    return f"the check {dropped[0]} would not judge it" if dropped else ""


def _pin_differs(planned: PlannedHost, wishes: Wishes) -> bool:
    return wishes.version is not None and not same_version(wishes.version, planned.destination)


def _left_alone(host: Surveyed, reason: str, outcome: Outcome = Outcome.DEFERRED) -> Surveyed:
    """Nothing is done to it, not even about its next boot."""
    position = host.survey.position
    if position.running:
        position = replace(position, running=replace(position.running, next_version=None))
    return replace(host, survey=replace(host.survey, position=position)).ended(outcome, reason)
