"""Gives its course to each host whose trial is of what is declared. The digest of that stands where a version would."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import has_version
from ....module_utils._system.rollout_record import TrialState
from ....module_utils._trial.findings import Drift
from ....module_utils._trial.protocol import PREVIOUS
from ..host.goal import Errand, Goal
from .outcomes import Outcome
from .surveyed import Course, Surveyed

# With more contents than these for the same files, a template has put something of each host's own into them.
_MOST_CONTENTS = 3


def cohorts_of(hosts: Sequence[Surveyed]) -> dict[str, str]:
    """Hosts with one cohort share their canaries."""
    drifts = {host.name: drift for host in hosts if (drift := host.survey.drift)}
    sharing = Counter(drift.digest for drift in drifts.values())
    contents = Counter(family for family, dummy in {(one.family, one.digest) for one in drifts.values()})
    return {
        name: f"like {drift.family}"
        if sharing[drift.digest] == 1 and contents[drift.family] > _MOST_CONTENTS
        else drift.change
        for name, drift in drifts.items()
    }


def aim_change(host: Surveyed, drift: Drift, of_version: Course | None) -> Course:
    """`of_version` is the course that the host would have had in a rollout of a version."""
    change, trial = drift.change, host.trial
    course = replace(of_version or Course(), from_version=PREVIOUS, to_version=change, pinned=change)
    course = replace(course, goal=None, result=None, recall=None, waves_done=0)
    if of_version and of_version.goal:
        # It must first finish the change that it has on trial.
        course = replace(course, pinned=of_version.pinned)
    elif of_version and of_version.result and of_version.result.outcome is not Outcome.ALREADY_CURRENT:
        return replace(course, result=of_version.result)
    is_leaving = trial is not None and trial.state in (TrialState.RETURNING, TrialState.RETURNED)
    if trial and host.running == trial.version == change and not is_leaving:
        return replace(course, goal=Goal(Errand.UPDATE, PREVIOUS, (change,)))
    # One that is on its way back is about to differ.
    if not drift.differs and not (is_leaving and host.running != PREVIOUS):
        return replace(course, from_version=change).ended(Outcome.ALREADY_CURRENT)
    if not host.may_try(change):
        reason = f"the change {change} was marked bad here earlier; mend the variables, or set rollout_retry_bad"
        return course.ended(Outcome.ROLLED_BACK, reason, ErrorCode.MARKED_BAD)
    return replace(course, goal=Goal(Errand.UPDATE, PREVIOUS, (change,), is_staged=False))


def with_stops(hosts: Sequence[Surveyed], courses: Mapping[str, Course]) -> dict[str, Course]:
    """An earlier run may have stopped for approval, which the hosts that it took or spared remember."""
    waves: dict[tuple[str, str | None], int] = {}
    for host in hosts:
        survey, course = host.survey, courses[host.name]
        if survey.stop and survey.stop.version == course.to_version and not host.trial:
            wave = 0 if has_version(survey.rejected, course.to_version) else survey.stop.wave
            waves[host.track, course.cohort] = max(wave, waves.get((host.track, course.cohort), 0))
    return {
        host.name: replace(courses[host.name], waves_done=waves.get((host.track, courses[host.name].cohort), 0))
        for host in hosts
    }
