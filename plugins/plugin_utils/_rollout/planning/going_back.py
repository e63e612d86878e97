"""Which hosts a rollback takes back, and which a halted run still has to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import compare_versions, has_version, newest_version, same_version
from ....module_utils._system.rollout_record import TrialState
from ..host.goal import Errand, Goal
from .outcomes import Outcome
from .surveyed import Course, Surveyed


def aim_back(group: Sequence[Surveyed], fleet: Sequence[Surveyed]) -> tuple[dict[str, Course], str | None]:
    """For the hosts of one image and channel. Also returns the version that they leave."""
    peers = [host for host in fleet if host.survey.image == group[0].survey.image and not host.result]
    # A channel that the image's last rollout did not move must not lose a version that has long been good.
    leaving = _last_version(group if _last_rollout(group) == _last_rollout(peers) else peers)
    return {host.name: _aim_host_back(host, leaving) for host in group}, leaving


def _last_rollout(hosts: Sequence[Surveyed]) -> str:
    """By the trials, as a rollback writes over a host's aim."""
    return max((last.run or "" for host in hosts if (last := host.survey.last_trial)), default="")


def _last_version(group: Sequence[Surveyed]) -> str | None:
    """The one that the last rollout was for, or a newer one that has come to a host in another way since."""
    aims = [host.survey.aim for host in group if host.survey.aim]
    last_run = max((aim.run for aim in aims), default=None)
    versions = [aim.version for aim in aims if aim.run == last_run]
    for host in group:
        survey, last = host.survey, host.survey.last_trial
        if host.running and not (last and has_version((last.version, last.previous), host.running)):
            versions.append(host.running)
        if not aims:
            # Releases before 1.2.0 noted no aim, and neither does an update outside of a rollout.
            versions += [*survey.failed_canaries, *([last.version] if last else [])]
            versions += [one for one in survey.rejected if has_version(survey.installed, one)]
    return newest_version(versions)


def _aim_host_back(host: Surveyed, leaving: str | None) -> Course:
    running, wanted, trial, survey = host.running, host.wishes.version, host.trial, host.survey
    course = Course(running, running)
    # A trial with no verdict may fall back to a revoked version, since a host that boots comes first.
    if trial and (trial.state.is_undecided or (same_version(running, trial.version) and host.is_sound(trial.previous))):
        goal = Goal(Errand.RETURN, trial.previous, (trial.version,), ban=True)
        return Course(trial.version, trial.previous, trial.previous, goal)
    older = [one for one in survey.installed if running and compare_versions(one, running) < 0]
    whole = [one for one in older if has_version(survey.whole, one) and host.is_sound(one)]
    is_pinned_here = wanted is not None and (running is None or compare_versions(wanted, running) >= 0)
    if is_pinned_here and same_version(running, leaving) and older:
        reason = f"rollout_version pins it to {wanted}, so it cannot go back from {running}"
        hint = f"""Change the pin, or pass -e '{{"rollout_version": "{newest_version(whole or older)}"}}'."""
        return course.ended(Outcome.FAILED, f"{reason}. {hint}", ErrorCode.INVALID_OPTION)
    if is_pinned_here or not running:
        return course.ended(Outcome.ALREADY_CURRENT, f"rollout_version is {wanted}" if wanted else "")
    if not wanted and not same_version(running, leaving):
        reason = f"it does not run {leaving}, which the last rollout was for" if older else ""
        return course.ended(Outcome.ALREADY_CURRENT, reason)
    if not host.is_sound(wanted):
        return course.ended(
            Outcome.FAILED, f"rollout_version names {wanted}, which is revoked", ErrorCode.VERSION_REVOKED
        )
    choices = [one for one in whole if host.may_try(one)]
    last = survey.last_trial
    came_from = last.previous if last and same_version(last.version, running) else None
    if not wanted and has_version(survey.whole, came_from) and host.may_try(came_from) and host.is_sound(came_from):
        previous = came_from
    elif not has_version(whole, previous := wanted or newest_version(choices)):
        missing = f"version {wanted} is not" if wanted else f"no good version older than {running} is"
        partial = "".join(
            f" ({one} is {'incomplete' if host.is_sound(one) else 'revoked'})" for one in older if one not in whole
        )
        reason = f"{missing} installed{partial}; a rollout with rollout_version can fetch one"
        return course.ended(Outcome.FAILED, reason, ErrorCode.NO_FALLBACK)
    return Course(running, previous, previous, Goal(Errand.RETURN, previous, (running,), ban=True))


def with_recalls(group: Sequence[Surveyed], courses: Mapping[str, Course]) -> dict[str, Course]:
    """A run that was killed while it took its hosts back has left a mark on those that it got to."""
    trials = [(host, host.survey.last_trial) for host in group if host.survey.last_trial]
    recalled = {last.run for host, last in trials if last.run and last.is_recalled}
    # It may also have been killed between a canary's verdict and the first mark.
    failed = {last.run for host, last in trials if last.run and has_version(host.survey.failed_canaries, last.version)}
    result = dict(courses)
    for host, last in trials:
        course = courses[host.name]
        is_on_it = same_version(host.running, last.version) and same_version(course.pinned, last.version)
        if (
            last.run not in recalled | failed
            or not is_on_it
            or host.wishes.retry_bad
            or not host.is_sound(last.previous)
        ):
            continue
        goal = Goal(Errand.RETURN, last.previous, (last.version,), recall=True)
        if not host.trial:
            result[host.name] = replace(course, recall=goal)
        elif host.trial.state is TrialState.RETURNING:
            result[host.name] = replace(course, goal=goal, recall=goal)
    return result
