"""From surveyed hosts to a run that is ready to start."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ....module_utils._formats.versions import has_version, same_version
from ....module_utils._system.rollout_record import TrialState
from ..host.goal import Errand, Goal
from ..host.observation import is_on_trial
from ..planning import review
from ..planning.approval import judge_course
from ..planning.expiries import describe_expiry, ending_soon
from ..planning.outcomes import Outcome
from ..planning.pinning import pin_versions
from ..planning.surveyed import NO_SURVEY, Course, Surveyed
from ..planning.waves import Member, Plan, plan_waves
from ..settings.run import Mode, RunSettings
from ..settings.windows import closed_windows
from .endings import condition_at
from .limits import domain_limits, reason_to_halt
from .state import Account, Host, Phase, RunState, RunTerms, Sighting, Waiting, Wave

NOTHING_KNOWN = Sighting("nothing is known of it")


def plan_run(
    terms: RunTerms,
    settings: RunSettings,
    surveyed: Sequence[Surveyed],
    outsiders: Sequence[Surveyed],
    sightings: Mapping[str, Sighting],
    wall: float,
) -> RunState:
    """`sightings` are of the hosts that have no survey."""
    mode, surveyed = settings.mode, review.without_aliases(surveyed)
    pinning = pin_versions(surveyed, mode, revert_on_halt=settings.revert_on_halt)
    courses = {
        host.name: review.judge_rehearsal(host, pinning.courses[host.name], mode, check_mode=terms.is_check)
        for host in surveyed
    }
    courses = {host.name: judge_course(host, courses[host.name]) for host in surveyed}
    build = review.pin_build(surveyed, courses)
    run = RunState(terms, settings, versions=pinning.versions, condemned=pinning.leaving)
    run.hosts = {
        host.name: replace(_host(host, courses[host.name], build, sightings), expiries=ending_soon(host.expiries, wall))
        for host in surveyed
    }
    run.outsiders = {host.name: _host(host, Course(), {}, sightings) for host in outsiders}
    run.warnings = tuple(dict.fromkeys(describe_expiry(one) for host in run.hosts.values() for one in host.expiries))
    if mode is Mode.STAGE:
        return run
    if mode.tries_out:
        run.proven = _proven(run, surveyed, courses, build)
        for host in [host for host in run.hosts.values() if host.release in run.proven]:
            # A version that has had its canary has had its first wave, whoever ran that.
            run.hosts[host.name] = replace(host, course=replace(host.course, waves_done=host.course.waves_done or 1))
        failed = review.failed_canary(surveyed, courses)
        run.condemned = frozenset(failed)
        for (dummy, version), name in failed.items():
            is_change = any(host.is_change and host.change == version for host in run.hosts.values())
            problem = f"{'the change ' * is_change}{version} has failed on {name} before"
            run.halted = run.halted or f"{problem}; set rollout_retry_bad to try it again"
        if recalls := [course.recall for course in courses.values() if course.recall]:
            run.halted = (
                run.halted or f"an earlier run has halted, and was taking its hosts back from {recalls[0].path[0]}"
            )
    upcoming = ((host, host.condition.next_version) for host in run.hosts.values())
    run.condemned |= {(host.image, version) for host, version in upcoming if has_version(host.course.revoked, version)}
    run.halted = run.halted or reason_to_halt(run)
    # Hosts that an earlier run left in mid-trial form the first wave: they are out of service already.
    resumed = tuple(host.name for host in surveyed if review.continues(host, courses[host.name]))
    fresh = [host for host in run.hosts.values() if host.task and host.name not in resumed]
    plan = waves_for(run, fresh, wall)
    run.waves = (*([Wave(resumed, continues=True)] if resumed else []), *(Wave(tuple(one)) for one in plan.waves))
    run.canaries = plan.canaries
    for number, wave in enumerate(run.waves, 1):
        for host in map(run.hosts.__getitem__, wave.hosts):
            run.hosts[host.name] = replace(host, account=replace(host.account, wave=number))
    return run


def examination(run: RunState, surveyed: Sequence[Surveyed]) -> RunState:
    """The run before its plan, in which only checks that are files of tasks run.

    They cost rounds, so a host that is going to be updated has them only if their answer can hold another one back.
    """
    moving = [host for host in run.hosts.values() if host.task]
    domains = Counter(domain for host in moving for domain in host.domains)
    releases = Counter(host.release for host in moving)
    hosts, may_examine = {}, run.settings.mode is not Mode.STAGE and not run.terms.is_check
    for found in surveyed:
        host, is_moving = run.hosts[found.name], run.hosts[found.name].task is not None
        holds_back = any(domains[domain] > is_moving for domain in host.domains) or (run.settings.max_down and moving)
        may_be_canary = is_moving and run.canaries and releases[host.release] > 1 and run.settings.mode.tries_out
        matters = holds_back or may_be_canary or host.outcome is Outcome.ALREADY_CURRENT
        is_fit = found.survey.image and not (found.result or host.counts_as_down or host.sickness)
        is_examined = may_examine and found.wishes.has_task_checks and matters and is_fit
        hosts[host.name] = replace(host, task=Waiting(Goal(Errand.EXAMINE)) if is_examined else None)
    return replace(run, hosts=hosts, phase=Phase.EXAMINE, halted=None, waves=())


def waves_for(run: RunState, pending: Sequence[Host], wall: float) -> Plan:
    """Hosts whose window is closed go last. Those that count as down already go before their healthy neighbours."""

    def domain_of(host: Host) -> str | None:
        return next(iter(host.domains), None)

    def is_weak(host: Host) -> bool:
        return host.counts_as_down or host.is_ailing

    everybody, names = (*run.hosts.values(), *run.outsiders.values()), {host.name for host in pending}
    room = domain_limits(everybody)
    for host in everybody:
        if is_weak(host) and not host.task and host.name not in names:
            room.update({domain: room[domain] - 1 for domain in host.domains})
    weak = Counter(domain_of(host) for host in pending if is_weak(host))
    first: dict[str | None, int] = {}
    for host in pending:
        first[domain_of(host)] = min(host.place.priority, first.get(domain_of(host), host.place.priority))

    def member(host: Host) -> Member:
        domain, priority = domain_of(host), host.place.priority
        if is_weak(host) and domain is not None and weak[domain] >= room[domain]:
            priority = first[domain]
        rank = bool(closed_windows(host.place.windows, wall)), priority
        return Member(host.name, domain, str(host.release), rank, host.is_ailing and run.settings.mode.tries_out)

    # A canary that is switched off for the night looks like one that the version has killed.
    in_order = sorted(
        pending,
        key=lambda host: (not host.counts_as_down, not host.is_ailing, not host.retries_bad, host.place.may_be_off),
    )
    return plan_waves([member(host) for host in in_order], run.settings.waves, room)


def _host(found: Surveyed, course: Course, build: Mapping[str, str], sightings: Mapping[str, Sighting]) -> Host:
    survey, goal, trial = found.survey, course.goal, found.trial
    rehearsal, last = None if review.continues(found, course) else survey.rehearsal, survey.last_trial
    condition = replace(condition_at(survey.position, found.sickness), is_lost=found.is_lost)
    sighting = Sighting(is_cordoned=found.is_cordoned)
    if found.rival:
        condition = replace(condition, is_drained=False, is_unsettled=False, has_leftovers=False)
        sighting = Sighting(found.rival, is_rival=True)
    elif survey.image == NO_SURVEY.image:
        sighting = sightings.get(found.name, Sighting())
    elif found.result:
        # Its files of tasks cannot be relied on.
        condition = replace(condition, has_leftovers=False)
    task = None
    if goal:
        has_verdict = (
            trial is not None and trial.state is TrialState.CONFIRMED and same_version(found.running, trial.version)
        )
        is_returning = goal.errand is Errand.RETURN and trial is not None and trial.state.is_undecided
        is_bound = review.continues(found, course) and (
            is_on_trial(survey.position, reboots=found.reboots)
            or is_returning
            or (has_verdict and goal.errand is Errand.UPDATE)
        )
        task = Waiting(replace(goal, build=build, was_sick=bool(found.sickness)), is_bound)
    was_canary = last is not None and last.is_canary and same_version(last.version, found.running)
    return Host(
        name=found.name,
        image=survey.image,
        channel=found.wishes.channel,
        place=found.place,
        domains=found.domains,
        course=replace(course, goal=None, was_canary=was_canary, notes_stop=survey.stop is not None),
        change=survey.drift.change if survey.drift else None,
        is_change=survey.is_change,
        kept_version=found.version if survey.is_change else None,
        retries_bad=found.wishes.retry_bad,
        costs_room=rehearsal is not None and rehearsal.costs_room,
        task=task,
        result=course.result,
        condition=condition,
        sighting=sighting,
        account=Account(
            guard=trial.guard if trial else rehearsal.guard if rehearsal and goal else None,
            warnings=(*found.warnings, *course.warnings),
        ),
    )


def _proven(
    run: RunState, surveyed: Sequence[Surveyed], courses: Mapping[str, Course], build: Mapping[str, str]
) -> frozenset[tuple[str, str | None]]:
    """A version needs no further canary if a healthy host runs it, and is not known to have another build of it."""
    proven = set()
    for host in surveyed:
        course, last = courses[host.name], host.survey.last_trial
        is_current = course.result is not None and course.result.outcome is Outcome.ALREADY_CURRENT
        if not is_current or host.sickness or host.trial or has_version(host.survey.rejected, host.running):
            continue
        known = last.build if last and same_version(last.version, host.running) else {}
        if any(build.get(key, sha256) != sha256 for key, sha256 in known.items()):
            continue
        if course.cohort:
            # Files that only this host has say nothing of those that the others of its cohort are to get.
            proven.update([run.hosts[host.name].release] if course.cohort == run.hosts[host.name].change else [])
        else:
            proven.add((host.track, course.pinned if same_version(course.pinned, host.running) else host.running))
    return frozenset(proven)
