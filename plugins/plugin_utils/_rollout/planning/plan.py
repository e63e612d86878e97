"""From surveyed hosts to waves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import has_version, same_version
from ..limits import budget_overrun, domain_limits
from ..routes import Route
from ..run_state import HostState, Outcome, RunState, Wave
from ..settings.run import Mode
from ..settings.windows import closed_windows
from .waves import Member, Plan, plan_waves


@dataclass(frozen=True)
class FailedCanaries:
    """The name of the canary on which each version of each image has failed in this run."""

    names: Mapping[tuple[str, str], str] = field(default_factory=dict)

    @classmethod
    def of(cls, hosts: Iterable[HostState]) -> FailedCanaries:
        failed = (one for one in hosts if one.blames_version or (one.switched and one.outcome is Outcome.UNREACHABLE))
        return cls({(one.survey.image, one.new_version or ""): one.name for one in failed if one.canary})

    def news_for(self, host: HostState) -> list[tuple[str, str]]:
        """The versions and their canaries that a host which was spared should remember."""
        on_its_way = () if host.started or host.down else (host.new_version, *host.stones)
        failed = ((version, name) for (image, version), name in self.names.items() if image == host.survey.image)
        return [(version, name) for version, name in failed if has_version(on_its_way, version)]


def needs_rehearsal(host: HostState) -> bool:
    """The survey rehearses the version that the host expects to be given, which mostly is the right one."""
    rehearsed = host.survey.rehearsal.version if host.survey.rehearsal else None
    return bool(host.route) and not host.in_trial and not same_version(rehearsed, first_target(host))


def first_target(host: HostState) -> str | None:
    return host.old_version if host.route is Route.RETURN else host.new_version


def judge_rehearsal(host: HostState, mode: Mode, *, check_mode: bool) -> None:
    """Ends the host's run if its update is bound to fail, or is more dangerous than the operator allows."""
    rehearsal, switches = host.survey.rehearsal, mode is not Mode.STAGE
    if not host.route or host.in_trial or not rehearsal:
        return
    host.bytes_to_download, host.guard = rehearsal.bytes, rehearsal.guard
    if obstacle := rehearsal.error or (switches and rehearsal.refusal):
        host.end(Outcome.FAILED, obstacle.problem, obstacle.code)
        return
    for risk, text in rehearsal.risks.items():
        if switches and risk not in host.wishes.tolerate:
            reason = f"{text}. To go ahead all the same, add {risk} to rollout_tolerate."
            host.end(Outcome.FAILED, reason, ErrorCode.ROLLOUT_RISK)
            return
        host.warn(text)
    if switches and host.reboot_objection:
        if check_mode:
            host.warn(host.reboot_objection)
        else:
            host.end(Outcome.FAILED, host.reboot_objection, ErrorCode.INVALID_OPTION)


def failed_canary(hosts: Sequence[HostState]) -> str | None:
    """Why the run must not start, if it would take a host to a version that has failed its canary before."""
    by_name = {host.name: host for host in hosts}
    targets = {
        (host.survey.image, version)
        for host in hosts
        if host.route is Route.UPDATE and not host.wishes.retry_bad
        for version in (host.new_version or "", *host.stones)
    }
    for image, version in sorted(targets):
        peers = [host for host in hosts if host.survey.image == image]
        named = {name for one in peers for v, name in one.survey.failed_canaries.items() if same_version(v, version)}
        if not any(same_version(host.running_version, version) and not _rejects(host, version) for host in peers):
            # Release 1.0.0 did not note which host was the canary.
            named.update(host.name for host in peers if _rejects(host, version))
        for name in sorted(named):
            if name not in by_name or not _may_clear(by_name[name], version):
                return f"{version} has failed on {name} before; set rollout_retry_bad to try it again"
    return None


def plan_run(run: RunState, now: float, *, check_mode: bool) -> None:
    """Hosts that an earlier run left in mid-trial form the first wave: they are out of service already."""
    hosts, mode = list(run.hosts.values()), run.settings.mode
    for host in hosts:
        judge_rehearsal(host, mode, check_mode=check_mode)
    if mode is Mode.STAGE:
        return
    run.halted = failed_canary(hosts) or budget_overrun(run)
    pending = [host for host in hosts if host.route]
    resumed = tuple(host.name for host in pending if host.in_trial)
    plan = waves_for(run, [host for host in pending if not host.in_trial], now)
    run.waves = (*([Wave(resumed, continues=True)] if resumed else []), *(Wave(tuple(one)) for one in plan.waves))
    run.canaries = plan.canaries
    for number, wave in enumerate(run.waves, 1):
        for name in wave.hosts:
            run.hosts[name].wave = number


def waves_for(run: RunState, pending: Sequence[HostState], now: float) -> Plan:
    """Hosts whose window is closed go last. Those that count as down already go before their healthy neighbours."""
    room = domain_limits(run.hosts.values())
    for host in run.hosts.values():
        if (host.down or host.sick) and not host.route and host.place.domain is not None:
            room[host.place.domain] -= 1
    ailing = Counter(host.place.domain for host in pending if host.down or host.sick)
    first: dict[str | None, int] = {}
    for place in (host.place for host in pending):
        first[place.domain] = min(place.priority, first.get(place.domain, place.priority))

    def member(host: HostState) -> Member:
        domain, priority = host.place.domain, host.place.priority
        if (host.down or host.sick) and domain is not None and ailing[domain] >= room[domain]:
            priority = first[domain]
        return Member(host.name, domain, host.release, (bool(closed_windows(host.place.windows, now)), priority))

    in_order = sorted(pending, key=lambda host: (not host.down, not host.sick, not host.wishes.retry_bad))
    return plan_waves([member(host) for host in in_order], run.settings.waves, room)


def _rejects(host: HostState, version: str) -> bool:
    return has_version(host.survey.rejected, version)


def _may_clear(canary: HostState, version: str) -> bool:
    """Whether the canary has come to run the version after all, or is about to try it again."""
    if canary.route is Route.UPDATE and canary.wishes.retry_bad:
        return True
    return same_version(canary.running_version, version) and not _rejects(canary, version)
