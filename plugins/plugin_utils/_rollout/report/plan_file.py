"""The plan as a file, for somebody to approve and for a later run to keep to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ....module_utils._errors import os_errors_at
from ....module_utils._formats.versions import is_valid_version
from ....module_utils._system.store import Store
from ....module_utils._values import plain
from ..._variables import invalid
from ..fleet.state import Host, RunState
from ..host.goal import Errand
from ..planning.approval import components_of, files_of
from ..planning.planned import Approval, PlannedHost
from ..planning.surveyed import Surveyed
from ..settings.run import Mode
from ..typed import from_plain
from .files import timestamp, write_json

_FORMAT = 1
_HINT = "Name a file that rollout_plan_file has written."


@dataclass(frozen=True)
class ApprovedPlan:
    id: str
    mode: Mode
    versions: Mapping[str, str]
    hosts: Mapping[str, PlannedHost]

    def part_of(self, name: str) -> Approval:
        return Approval(self.hosts.get(plain(name)), self.versions)


def write_plan(path: str, run: RunState, surveyed: Sequence[Surveyed]) -> None:
    canaries, by_name = _canaries(run), {host.name: host for host in surveyed}
    hosts = [_entry(host, by_name[name], is_canary=name in canaries) for name, host in run.hosts.items()]
    fields = {
        # The first is what every stored file has, and the second what the report has.
        "format": _FORMAT,
        "format_version": _FORMAT,
        "id": run.terms.claimant.run,
        "mode": run.settings.mode,
        "created": timestamp(run.terms.started.wall),
        "halted": run.halted,
        "warnings": run.warnings,
        "versions": run.versions,
        "waves": [{"number": number, "hosts": wave.hosts} for number, wave in enumerate(run.waves, 1)],
        "hosts": hosts,
    }
    with os_errors_at(f"rollout_plan_file {path}"):
        write_json(path, plain(fields))


def read_plan(path: str, mode: Mode) -> ApprovedPlan:
    with os_errors_at(f"rollout_approved_plan {path}"):
        plan = _STORE.read(path)
    if not plan:
        raise invalid(f"rollout_approved_plan {path} is missing or empty", _HINT)
    # What may go out may be downloaded ahead.
    if plan.mode is not mode and (plan.mode, mode) != (Mode.ROLLOUT, Mode.STAGE):
        hint = "Make a plan with this playbook, or leave the variable out."
        raise invalid(f"rollout_approved_plan {path} is the plan of a {plan.mode}, and this run is a {mode}", hint)
    return plan


def _entry(host: Host, found: Surveyed, *, is_canary: bool) -> PlannedHost:
    goal, rehearsal, result = host.pending_goal, found.survey.rehearsal, host.result
    entry = PlannedHost(
        name=host.name,
        image=host.image or None,
        channel=host.channel,
        from_version=found.version,
        to_version=host.shown(host.course.to_version),
        path=(),
        files=(),
        components={},
        removes=(),
        checks=found.wishes.checks,
        wave=host.account.wave,
        canary=is_canary,
        domain=host.place.domain,
        outcome=host.outcome,
        reason=result.reason if result else "",
        held_back=host.course.hold,
        warnings=host.account.warnings,
    )
    if drift := found.survey.drift:
        # Which versions its components will get is known only once the host runs its own.
        entry = replace(entry, change=drift.change if host.is_change else drift.digest, differences=drift.differences)
    if not goal or host.is_change:
        return replace(entry, bytes_to_download=rehearsal.bytes if goal and rehearsal else 0)
    if goal.errand is Errand.RETURN:
        return replace(entry, from_version=goal.path[0], to_version=goal.origin, path=[goal.origin or goal.path[0]])
    entry = replace(entry, from_version=goal.origin, path=goal.path)
    entry = replace(entry, files=files_of(found, goal), components=components_of(goal))
    if not rehearsal:
        return entry
    return replace(entry, removes=rehearsal.removes, risks=plain(rehearsal.risks), bytes_to_download=rehearsal.bytes)


def _canaries(run: RunState) -> set[str]:
    taken, names = Counter[object](), set()
    for host in (run.hosts[name] for wave in run.waves for name in wave.hosts):
        if host.release not in run.proven and taken[host.release] < run.canaries:
            taken[host.release] += 1
            names.add(host.name)
    return names


def _parse(document: Any) -> ApprovedPlan:
    hosts: dict[str, PlannedHost] = {}
    for number, fields in enumerate(document["hosts"], 1):
        try:
            host = from_plain(PlannedHost, fields)
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"entry {number} of hosts is damaged: {error}") from error
        if host.name in hosts:
            raise ValueError(f"it has {host.name} twice")
        # Somebody who edits the plan may well change one of the two.
        is_a_way = isinstance(fields["path"], list) and all(map(is_valid_version, host.path))
        if not is_a_way or (host.path and host.path[-1] != host.to_version):
            raise ValueError(f"the path of {host.name} is not a list of versions that ends with its to_version")
        hosts[host.name] = host
    return ApprovedPlan(str(document["id"]), Mode(document["mode"]), dict(document["versions"]), hosts)


_STORE = Store(_FORMAT, _parse, limit=256 << 20, hint=_HINT)
