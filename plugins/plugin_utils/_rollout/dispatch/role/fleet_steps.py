"""The steps of the role that run once for the whole fleet, between its survey and its report."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ansible.utils.display import Display

from .....module_utils._errors import FleetError, as_fleet_error
from .....module_utils._values import plain
from ...._ansible import Absence, Ansible
from ...._role_variables import role_variables
from ...._services.settings import BuiltInHook
from ...fleet.events import RunEvent
from ...fleet.plan import examination, plan_run
from ...fleet.state import RunState, Sighting
from ...planning import review
from ...planning.outcomes import Outcome
from ...planning.pinning import pin_versions, with_changes_alone
from ...planning.surveyed import Surveyed
from ...report.current import CurrentReport
from ...report.plan_file import write_plan
from ...report.printer import Printer
from ...report.terminal import describe_plan
from ...settings.run import Mode, RunSettings, require_agreement
from ...settings.task_files import TaskFiles
from .. import host_process
from ..clock import Clock
from ..dispatcher import Dispatch, Dispatcher, RunHooks
from ..looks import Looks
from ..processes import Processes
from ..rounds import Batch, Round, TaskFile
from ..store import Base, Store
from ..survey import applying_for
from .host_tasks import Target, placed, with_control_plane
from .reporting import report_refusal

_ROUND_VARIABLE = "__rollout_round_"


@dataclass(frozen=True)
class Outsiders:
    hosts: Sequence[Surveyed]


class FleetSteps:
    def __init__(self, ansible: Ansible, store: Store) -> None:
        self._ansible, self._store, self._clock = ansible, store, Clock()
        self._own_host = str(ansible.variables["inventory_hostname"])

    def pin(self) -> dict[str, Any]:
        """Gives each host its version, and finds out what must still be asked before the plan."""
        store, run = self._store, self._store.load(RunState)
        hosts = self._hosts_of_the_run(list(run.hosts))
        for warning in dict.fromkeys(window.warning for host in hosts for window in host.place.windows):
            if warning:
                Display().warning(warning)
        try:
            require_agreement({one.name: found for one in hosts if (found := store.find(RunSettings, one.name))})
            hosts, alone = self._with_task_files(hosts)
            hooks = self._run_hooks(run.settings)
        except FleetError as error:
            report_refusal(store, plan_run(run.terms, run.settings, hosts, (), {}, run.terms.started.wall), error)
            raise
        hosts = self._with_what_is_declared(hosts, run)
        courses, prelude = pin_versions(hosts, run.settings.mode).courses, []
        if outsiders := self._outsiders(run.settings, hosts):
            prelude.append(Round(TaskFile.OUTSIDERS, [self._own_host], outsiders=[host.name for host in outsiders]))
        if unrehearsed := [host.name for host in hosts if review.needs_rehearsal(host, courses[host.name])]:
            prelude.append(Round(TaskFile.REHEARSE, unrehearsed))
        for name in unrehearsed:
            store.save(Target(review.first_target(courses[name])), host=name)
        run = examination(plan_run(run.terms, run.settings, hosts, (), {}, run.terms.started.wall), hosts)
        has_hooks = any(host.wishes.task_files for host in hosts) or any(hooks.files.values())
        dropped = set(run.hosts) - set(self._ansible.variables["ansible_play_hosts"])
        processes = Processes([Batch(frozenset(run.hosts))], has_hooks, alone, dropped=dropped)
        store.save(
            run, Outsiders(outsiders), Dispatch(processes, hooks, CurrentReport(), self._clock.steady(), prelude)
        )
        return self._next_round(1, entering=True)

    def wait(self) -> dict[str, Any]:
        depth = sum(name.startswith(_ROUND_VARIABLE) for name in self._ansible.variables)
        entering = bool(self._ansible.arguments.get("entering"))
        return self._next_round(depth + entering, entering=entering)

    def _next_round(self, depth: int, *, entering: bool) -> dict[str, Any]:
        launch = functools.partial(host_process.launch, self._ansible, self._store)
        dispatcher = Dispatcher(self._store, self._clock, self._plan, launch)
        chosen = dispatcher.next_round(depth, self._own_host, entering=entering)
        ignored = self._ansible.ignored_failures(self._own_host) if chosen.ignore_errors else None
        told = {
            "hosts": dict.fromkeys(chosen.hosts, True),
            "goes_on": chosen.file is not None,
            "may_fail": not (dispatcher.run.terms.is_check or dispatcher.run.ends_clean),
            "ignored_before": ignored,
        }
        return {**plain(chosen), **told}

    def _plan(self, examined: RunState) -> RunState:
        hosts, outsiders = [], self._store.load(Outsiders).hosts
        for name, host in examined.hosts.items():
            found = self._store.load(Surveyed, name)
            if host.sickness and not found.sickness:
                found = replace(found, sickness=host.sickness).warned(
                    f"it was unhealthy before the run: {host.sickness}"
                )
            if host.condition.is_lost and host.result and not found.result:
                found = replace(found, result=host.result, is_lost=True)
            hosts.append(found)
        has_limit, is_stage = examined.settings.max_down, examined.settings.mode is Mode.STAGE
        unknown = [
            host.name
            for host in (*hosts, *outsiders)
            if not (host.survey.image or host.is_lost or is_stage or host.is_unmanaged) and (host.domains or has_limit)
        ]
        run = plan_run(
            examined.terms,
            examined.settings,
            hosts,
            outsiders,
            self._look_at(examined, unknown),
            self._clock.now().wall,
        )
        Printer().say(describe_plan(run, hosts, self._clock.now().wall))
        if run.settings.plan_file:
            try:
                write_plan(run.settings.plan_file, run, hosts)
            except (FleetError, OSError) as error:
                report_refusal(self._store, run, as_fleet_error(error))
                raise
        return run

    def _look_at(self, run: RunState, names: Sequence[str]) -> dict[str, Sighting]:
        found = {}
        with contextlib.closing(Looks(run.terms.claimant, self._clock)) as looks:
            looks.start(names)
            while looks:
                found.update({one.host: one.sighting for one in looks.collect(1)})
        return found

    def _hosts_of_the_run(self, names: Sequence[str]) -> list[Surveyed]:
        """A host that the play has lost belongs to the run. One that it has ended or skipped on purpose does not."""
        in_play, hosts = set(self._ansible.variables["ansible_play_hosts"]), []
        surveyed = {name: self._store.find(Surveyed, name) for name in names}
        absences = self._ansible.absences([name for name in names if not surveyed[name] and name not in in_play])
        for name, host in surveyed.items():
            if not host and (absence := absences.get(name, Absence.ENDED)) is not Absence.ENDED:
                variables = role_variables(self._ansible, self._ansible.variables_of(name))
                host = replace(with_control_plane(placed(name, variables), self._ansible, variables), is_lost=True)
                if absence is Absence.UNREACHABLE:
                    host = host.ended(Outcome.UNREACHABLE, "Ansible could not reach it before the rollout began")
                    host = host.excused_if_off()
                else:
                    host = host.ended(Outcome.FAILED, "a task failed on it before the rollout began")
                self._store.save(host, host=name)
            hosts += [host] if host else []
        return hosts

    def _with_what_is_declared(self, hosts: Sequence[Surveyed], run: RunState) -> list[Surveyed]:
        """Tells each host's steps what its trial is of."""
        chosen = with_changes_alone(hosts, run.settings.mode) if any(one.survey.of_change for one in hosts) else hosts
        for before, host in zip(hosts, chosen):
            if host is not before:
                base = self._store.load(Base, host.name)
                position = replace(host.survey.position, drained=base.position.drained)
                self._store.save(host, replace(base, position=position), host=host.name)
            if terms := applying_for(host, run.settings, run.terms.claimant.run):
                self._store.save(terms, host=host.name)
        return list(chosen)

    def _outsiders(self, settings: RunSettings, hosts: Sequence[Surveyed]) -> list[Surveyed]:
        """The hosts that --limit leaves out of the failure domains of the run."""
        domains, outsiders = {domain for host in hosts for domain in host.domains}, []
        if not domains or not settings.look_beyond_limit or settings.mode is Mode.STAGE:
            return []
        has_control_plane = any(host.control_plane for host in hosts)
        for name in self._ansible.hosts_beyond_limit():
            variables = role_variables(self._ansible, self._ansible.variables_of(name))
            host = replace(placed(name, variables), result=None)
            host = with_control_plane(host, self._ansible, variables) if has_control_plane else host
            outsiders += [] if domains.isdisjoint(host.domains) else [host]
        return outsiders

    def _with_task_files(self, hosts: Sequence[Surveyed]) -> tuple[list[Surveyed], frozenset[str]]:
        """A bad file fails the hosts that have it. Also returns those that must go through their tasks alone."""
        files, verdicts = TaskFiles(self._ansible), dict[str, "bool | FleetError"]()
        checked, alone = [], set()
        for host in hosts:
            for path in host.wishes.task_files:
                if path not in verdicts:
                    try:
                        verdicts[path] = files.shares_fate(path)
                    except FleetError as error:
                        verdicts[path] = error
                if isinstance(verdict := verdicts[path], FleetError) and not host.result:
                    host = host.ended(Outcome.FAILED, str(verdict), verdict.code)
                    self._store.save(host, host=host.name)
                alone |= {host.name} if verdict is True else set()
            checked.append(host)
        return checked, frozenset(alone)

    def _run_hooks(self, settings: RunSettings) -> RunHooks:
        """Raises if one of the run's own files is bad."""
        gate, notify = (tuple(filter(None, [path])) for path in (settings.gate_tasks, settings.notify_tasks))
        sharing = frozenset(path for path in (*gate, *notify) if TaskFiles(self._ansible).shares_fate(path))
        # The alerts that a bad version has set off must not stand in the way of leaving it.
        heed = (BuiltInHook.HEED_ALERTS.path,) if settings.alerts and settings.mode.tries_out else ()
        announce = (BuiltInHook.ANNOUNCE.path,) if settings.webhook or settings.metrics_file else ()
        by_event = {
            RunEvent.START: heed if self._ansible.check_mode else (*announce, *heed),
            RunEvent.GATE: (*gate, *heed),
            RunEvent.SOAK: heed,
            RunEvent.WAVE: (*announce, *notify),
            RunEvent.HALT: announce,
            RunEvent.END: (*announce, *notify),
        }
        return RunHooks(by_event, sharing)
