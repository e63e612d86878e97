"""The steps of the role that run as a task of each host."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from .....module_utils._errors import ErrorCode, FleetError, as_fleet_error
from .....module_utils._formats.text import parse_boolean
from .....module_utils._secrets import Secrets
from .....module_utils._trial.findings import Survey
from .....module_utils._trial.protocol import Action, Position, Request
from .....module_utils._values import plain as plain_data
from ...._ansible import Ansible, without_ansible_secrets
from ...._configure.declared import Declared, read_declared
from ...._controller_files import project_directories
from ...._role_checks import check_host
from ...._role_variables import Variables, role_variables
from ...._services.node_survey import survey_node
from ...._services.settings import BuiltInHook, read_kubernetes
from ...._variables import invalid
from ...fleet.conclusion import Memo
from ...fleet.events import TasksEnded
from ...fleet.state import RunTerms
from ...host import steps
from ...host.goal import Errand
from ...host.observation import Cause, Failure
from ...host.transitions import Done
from ...planning.approval import judge_start, wishes_within
from ...planning.outcomes import Outcome
from ...planning.planned import Approval
from ...planning.surveyed import Surveyed
from ...settings.host import HookKind, HostSettings, Wishes, read_host_settings
from ...settings.run import Mode, read_domain, read_run_settings, read_windows
from .. import host_process, looks
from ..clock import Clock
from ..connection import HostConnection
from ..journey import Trip, hook_kind
from ..liveness import is_running
from ..remote import Applying, applying, base_request, reboot_objection, step_timeout
from ..store import Arrived, Base, Mail, Store
from ..survey import survey_request, with_node, with_survey
from .unmanaged import UNMANAGED, is_passed_over


@dataclass(frozen=True)
class Target:
    """The version that a host is to rehearse."""

    version: str | None


@dataclass(frozen=True)
class Conclusion:
    """The result of a host's last task, and what the host is to remember. One that `releases` needs no way back."""

    result: Mapping[str, Any]
    memo: Memo | None = None
    releases: bool = False


def placed(name: str, variables: Variables) -> Surveyed:
    """One part after the other, so that a host with a fault in a later one still counts in its domain."""
    host = Surveyed(name)
    try:
        host = replace(host, place=replace(host.place, domain=read_domain(variables)))
        host = replace(host, place=replace(host.place, limit=variables["max_down_per_domain"]))
        excuses = {"may_be_off": variables["may_be_off"], "fails_if_deferred": variables["fail_on_deferred"]}
        host = replace(host, place=replace(host.place, **excuses), wishes=Wishes(channel=variables["channel"]))
        return replace(host, place=replace(host.place, priority=variables["priority"], windows=read_windows(variables)))
    except FleetError as error:
        return host.ended(Outcome.FAILED, str(error), error.code)


def with_control_plane(host: Surveyed, ansible: Ansible, variables: Variables) -> Surveyed:
    """For a host that has no survey. Its node counts in the control plane all the same."""
    with contextlib.suppress(FleetError):
        if node := read_kubernetes(variables, project_directories(ansible.variables)):
            return replace(host, control_plane=survey_node(node, rehearses=False).control_plane)
    return host


class HostTasks:
    def __init__(self, ansible: Ansible, store: Store) -> None:
        self._ansible, self._store, self._terms = ansible, store, store.load(RunTerms)
        self._name = str(ansible.variables["inventory_hostname"])
        self._variables = role_variables(ansible)
        self._declared: Declared | None = None

    def survey(self) -> dict[str, Any]:
        """Ansible never sees a host fail before the report is written, since it would drop the host from the play."""
        host, result = placed(self._name, self._variables), dict[str, Any]()
        try:
            if not host.result:
                check_host(self._ansible, "rollout")
                run_settings = read_run_settings(self._variables, project_directories(self._ansible.variables))
                self._store.save(run_settings, host=self._name)
                host, result = self._survey(host, has_fleet_limit=bool(run_settings.max_down))
        except (FleetError, OSError) as caught:
            error = as_fleet_error(caught)
            host = with_control_plane(host, self._ansible, self._variables).ended(
                Outcome.FAILED, str(error), error.code
            )
        self._store.save(host, host=self._name)
        return result

    def rehearse(self) -> dict[str, Any]:
        host, version = self._store.load(Surveyed, self._name), self._store.load(Target, self._name).version
        settings = self._settings
        with self._connection() as remote:
            found = remote.module(self._survey_request(version), Survey, _survey_timeout(settings))
        if isinstance(found, Failure):
            host = with_survey(host, found, self._terms)
        else:
            first, rehearsal = host.survey.rehearsal, found.rehearsal
            if first and rehearsal:
                # The first may have been of the version that follows a stepping stone.
                rehearsal = replace(rehearsal, build={**first.build, **rehearsal.build})
            files = list(dict.fromkeys((*host.survey.releases.files, *found.releases.files)))
            releases = replace(host.survey.releases, files=files)
            host = replace(host, survey=replace(host.survey, rehearsal=rehearsal, releases=releases))
        self._store.save(host, host=self._name)
        self._store.post(Arrived(self._name))
        return {}

    def meet_outsider(self) -> dict[str, Any]:
        """The task is delegated to a host that the run leaves out, and takes only the settings of its connection."""
        name = self._ansible.target
        variables = role_variables(self._ansible, self._ansible.variables_of(name))
        with contextlib.suppress(FleetError):
            looks.remember(
                self._ansible, name, read_host_settings(variables, project_directories(self._ansible.variables))
            )
        return {}

    def arrive(self) -> dict[str, Any]:
        self._store.post(Arrived(self._name))
        return {}

    def start(self) -> dict[str, Any]:
        """Also after the operator's tasks, so that the steps that follow see the variables which those have set."""
        host_process.fork(self._ansible, self._store, self._name, lambda: self._settings)
        return self.arrive()

    def hand_over(self) -> dict[str, Any]:
        trip, settings = self._store.load(Trip, self._name), self._settings
        goal, seen, step = trip.goal, trip.seen, trip.pending
        if not (kind := hook_kind(step, settings)):
            raise invalid(f"{self._name} is not waiting for any tasks")
        self._store.save(Mail(Done()), host=self._name)
        # A trial that is closed is no longer in the position.
        applied = [one.version for one in seen.done(steps.Apply)]
        version = seen.trial.version if seen.trial else next(iter((*applied[::-1], *goal.path)), seen.running)
        previous, change = seen.trial.previous if seen.trial else goal.origin, None
        if self._store.find(Applying, self._name):
            host = self._store.load(Surveyed, self._name)
            change = host.survey.drift.change if host.survey.drift else None
            version, previous = (host.version, host.version) if host.survey.is_change else (version, previous)
        context = {
            "version": version,
            "previous_version": previous,
            "change": change,
            "going_back": goal.errand is Errand.RETURN or bool(seen.tries_of(steps.Revert)) or _is_turned_back(trip),
            "boot_state": step.state if isinstance(step, steps.SteerBoot) else None,
            "boot_id": seen.position.boot_id,
        }
        files = (settings.task_checks[step.number].path,) if isinstance(step, steps.TaskCheck) else settings.hooks[kind]
        told = {"tasks": files, "title": self._title(step, kind), "context": context}
        return {**plain_data(told), "ansible_facts": dict(self._store.load(Base, self._name).facts)}

    def note_failure(self) -> dict[str, Any]:
        step, settings = self._store.load(Trip, self._name).pending, self._settings
        problem = f"{self._title(step, hook_kind(step, settings))} failed: {self._failure()}"
        failure = Failure(Cause.ERROR, problem, ErrorCode.HOOK_FAILED)
        if isinstance(step, steps.TaskCheck):
            # An API server that cannot be asked, as with a token that has expired, says nothing about the node.
            is_of_node = settings.task_checks[step.number].path == BuiltInHook.AWAIT_NODE.path
            if not is_of_node or self._ansible.arguments["failure"].get("error") == ErrorCode.UNHEALTHY:
                failure = Failure(Cause.SICKNESS, problem, ErrorCode.UNHEALTHY)
        self._store.save(Mail(failure), host=self._name)
        return {}

    def end_run_hook(self) -> dict[str, Any]:
        arguments = self._ansible.arguments
        failure = self._failure() if arguments.get("failure") else None
        before = arguments.get("ignored_before")
        if before is not None and self._ansible.ignored_failures(self._name) > int(before):
            failure = "see the task above whose failure Ansible ignored"
        self._store.post(TasksEnded(failure))
        return self.arrive()

    def tell_facts(self) -> dict[str, Any]:
        """Also a task of its own, since Ansible drops the facts of one that fails."""
        base, trip = self._store.find(Base, self._name), self._store.find(Trip, self._name)
        if not (base and trip) or trip.goal.errand in (Errand.EXAMINE, Errand.STAGE):
            return {}
        position = trip.seen.position if trip.seen.is_current else Position()
        # Nothing is better than the facts of a version that the host may have left.
        return {"ansible_facts": _release_fact(position) or {"os_release": {}}}

    def conclude(self) -> dict[str, Any]:
        conclusion, base = self._store.load(Conclusion, self._name), self._store.find(Base, self._name)
        terms = self._store.find(Applying, self._name)
        drift = self._store.load(Surveyed, self._name).survey.drift if terms else None
        has_way_back = terms and drift and (drift.holds or (terms.keeps_way_back and conclusion.result["changed"]))
        last_steps = {
            **({Action.NOTE: {**vars(conclusion.memo), "esp": base.position.esp}} if conclusion.memo and base else {}),
            **({Action.RELEASE: {}} if conclusion.releases and has_way_back else {}),
        }
        for action, fields in last_steps.items():
            with contextlib.suppress(FleetError, OSError), self._connection() as remote:
                request = replace(base_request(self._settings, action), checks=(), **fields)
                remote.step(request, step_timeout(self._settings))
        diff = {"diff": drift.diff} if drift and drift.diff else {}
        facts = {**(base.facts if base else {}), **self.tell_facts().get("ansible_facts", {})}
        return {**conclusion.result, **diff, "ansible_facts": facts}

    def _survey(self, host: Surveyed, *, has_fleet_limit: bool) -> tuple[Surveyed, dict[str, Any]]:
        self._note_what_is_declared()
        settings, terms = self._settings, self._terms
        if host.place.domain == "":
            name = self._variables["failure_domain"]
            host = host.warned(f"it has no variable {name}; all such hosts count as one failure domain")
        objection = reboot_objection(settings, is_local=self._ansible.is_local)
        approval = self._store.find(Approval, self._name)
        wishes = wishes_within(approval, settings.wishes)
        host = replace(host, wishes=wishes, reboots=settings.reboot, reboot_objection=objection)
        with self._connection() as remote:
            if is_passed_over(remote, self._variables, settings.root):
                return Surveyed(self._name).ended(Outcome.UNMANAGED, UNMANAGED), {}
            found = remote.module(self._survey_request(wishes.version), Survey, _survey_timeout(settings))
        host = with_survey(host.warned(*(window.warning for window in host.place.windows)), found, terms)
        host = judge_start(host.excused_if_off(), approval)
        if settings.node and terms.mode is not Mode.STAGE:
            host = with_node(host, survey_node(settings.node, rehearses=terms.is_check and bool(host.survey.rehearsal)))
        if host.domains or (has_fleet_limit and host.result):
            looks.remember(self._ansible, self._name, settings)
        self._store.save(Base(host.survey.position, host.survey.has_extensions, remote.facts), host=self._name)
        facts = {**remote.facts, **_release_fact(host.survey.position)}
        return host.warned(*remote.warnings), {"changed": remote.changed, "ansible_facts": facts}

    def _note_what_is_declared(self) -> None:
        """The survey's own terms. Those of the steps follow from the plan."""
        mode, root = self._terms.mode, self._variables["root"]
        if mode is Mode.APPLY or (mode is Mode.ROLLOUT and self._variables["apply"]):
            check_host(self._ansible, "sysupdate", "sysext")
            declared = self._declared = read_declared(self._ansible, root or "/")
            if mode is Mode.APPLY or not declared.is_empty:
                run, is_change = self._terms.claimant.run, mode is Mode.APPLY
                terms = Applying(run, is_change, shows_diff=self._ansible.shows_diff, digest=declared.digest)
                self._store.save(terms, host=self._name)

    def _survey_request(self, version: str | None) -> Request:
        request, min_age = survey_request(self._settings, self._terms.mode, version), self._settings.wishes.min_age
        return replace(request, published_before=self._terms.started.wall - min_age) if min_age else request

    @contextlib.contextmanager
    def _connection(self) -> Iterator[HostConnection]:
        def attend() -> None:
            if not is_running(self._terms.claimant):
                raise FleetError(ErrorCode.MODULE_FAILED, "ansible-playbook has ended")

        base = self._store.find(Base, self._name)
        for path in base.facts.values() if base else ():
            self._ansible.use_python(path)
        with contextlib.closing(
            HostConnection(self._ansible, self._settings, Clock(), attend=attend, declared=self._declared)
        ) as remote:
            yield remote

    def _title(self, step: steps.Step | None, kind: HookKind | None) -> str:
        if isinstance(step, steps.TaskCheck):
            return f"health check {self._settings.task_checks[step.number].name}"
        return f"{kind} tasks"

    def _failure(self) -> str:
        """The one way on which the output of an operator's task reaches the terminal, the reports and the services."""
        failure = self._ansible.arguments["failure"]
        output = [failure["msg"], failure["stderr"]]
        if any(output) and parse_boolean(str(failure["hidden"])) is not False:
            output = ["its output is hidden by no_log"]
        text = ": ".join(str(part).strip() for part in (failure["task"], *output) if part)
        return Secrets().mask(without_ansible_secrets(text))

    @functools.cached_property
    def _settings(self) -> HostSettings:
        settings = read_host_settings(self._variables, project_directories(self._ansible.variables))
        return applying(settings, self._store.find(Applying, self._name))


def _release_fact(position: Position) -> dict[str, Any]:
    return {"os_release": position.running.os_release} if position.running and position.running.os_release else {}


def _survey_timeout(settings: HostSettings) -> int:
    return step_timeout(settings) + sum(int(check["timeout"]) for check in settings.checks)


def _is_turned_back(trip: Trip) -> bool:
    """A host that has failed its checks is drained on its way back."""
    return trip.seen.setback is not None and isinstance(trip.pending, steps.Drain)
