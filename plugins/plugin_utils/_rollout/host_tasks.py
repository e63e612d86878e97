"""The steps of the role that run as a task of each host."""

from __future__ import annotations

import contextlib
import functools
import time
from dataclasses import replace
from typing import Any

from ...module_utils._errors import FleetError
from ...module_utils._formats.text import parse_boolean
from ...module_utils._secrets import Secrets
from ...module_utils._values import plain as plain_data
from .._ansible import Ansible, without_ansible_secrets
from .._controller_files import project_directories
from .._role_checks import check_host
from .._role_variables import Variables, role_variables
from .._services.node_survey import survey_node
from .._variables import invalid
from . import preparation
from .connection import Connection
from .dispatch import host_process
from .dispatch.store import Arrived, Store
from .planning.plan import FailedCanaries
from .remote import Unreachable
from .report.printer import Printer
from .report.terminal import describe_outcome, plain, readable_size
from .routes import Activity, Route, hook_files, hook_title
from .run_state import GOALS, HostState, Outcome, RunTerms
from .scheduler import TasksEnded
from .settings.host import HostSettings, read_host_settings
from .settings.run import Mode, read_domain, read_run_settings, read_windows


def read_place(host: HostState, variables: Variables) -> None:
    """One part after the other, so that a host with a fault in a later one still counts in its domain."""
    host.place = replace(host.place, domain=read_domain(variables))
    host.place = replace(host.place, limit=variables["max_down_per_domain"])
    host.place = replace(host.place, priority=variables["priority"], windows=read_windows(variables))


class HostTasks:
    def __init__(self, ansible: Ansible, store: Store) -> None:
        self._ansible, self._store = ansible, store
        self._name = str(ansible.variables["inventory_hostname"])
        self._variables = role_variables(ansible)

    def survey(self) -> dict[str, Any]:
        host, terms = HostState(self._name), self._store.load(RunTerms)
        with preparation.ending_on_failure(host):
            read_place(host, self._variables)
            check_host(self._ansible, "rollout")
            host.run_settings = read_run_settings(self._variables, project_directories(self._ansible.variables))
            if host.place.domain == "":
                name = self._variables["failure_domain"]
                host.warn(f"it has no variable {name}; all such hosts count as one failure domain")
            for window in host.place.windows:
                host.warn(window.warning)
            settings = self._settings()
            preparation.survey(host, settings, self._connect(host, settings), terms.mode, terms.claimant)
            if settings.node and terms.mode is not Mode.STAGE and not host.outcome:
                survey_node(host, settings.node, check_mode=self._ansible.check_mode)
        return self._saved(host)

    def stage(self) -> dict[str, Any]:
        host, printer = self._store.host(self._name), Printer(self._store.directory)
        if host.route is not Route.UPDATE or host.in_trial:
            return {}
        host.turn_to(Activity.STAGE, time.time())
        with preparation.ending_on_failure(host):
            settings = self._settings()
            interval, show = (
                printer.progress_interval(settings.progress_interval),
                functools.partial(printer.progress, host.name),
            )
            preparation.stage(host, settings, self._connect(host, settings), interval, show)
        host.turn_to(None, time.time())
        printer.progress(host.name, "")
        staged = f"staged {host.new_version}, {readable_size(host.bytes_downloaded)} downloaded"
        printer.about(host.name, describe_outcome(host) or staged, is_detail=True)
        if not host.outcome and self._store.load(RunTerms).mode is Mode.STAGE:
            host.end(Outcome.STAGED)
        return self._saved(host)

    def start(self) -> dict[str, Any]:
        """Also after the operator's tasks, so that the steps that follow see the variables which those have set."""
        self._store.post(Arrived(self._name))
        host_process.fork(self._ansible, self._store, self._name, self._settings)
        return {}

    def hand_over(self) -> dict[str, Any]:
        host, settings = self._store.host(self._name), self._settings()
        if not host.hook:
            raise invalid(f"{host.name} is not waiting for any tasks")
        context = {
            "version": host.new_version or host.running_version,
            "previous_version": host.old_version,
            "going_back": host.going_back,
            "boot_state": host.hook.boot_state,
            "boot_id": host.boot_id,
        }
        told = {"tasks": hook_files(host.hook, settings), "title": hook_title(host.hook, settings), "context": context}
        return {**plain_data(told), "ansible_facts": dict(host.facts)}

    def note_failure(self) -> dict[str, Any]:
        host = self._store.host(self._name)
        host.hook_failure = self._failure()
        self._store.save(host)
        return {}

    def end_run_hook(self) -> dict[str, Any]:
        arguments = self._ansible.arguments
        failure = self._failure() if arguments.get("failure") else None
        if "ignored_before" in arguments and self._ansible.ignored_failures(self._name) > int(
            arguments["ignored_before"]
        ):
            failure = "see the task above whose failure Ansible ignored"
        self._store.post(Arrived(self._name))
        self._store.post(TasksEnded(failure))
        return {}

    def conclude(self) -> dict[str, Any]:
        host, mode = self._store.host(self._name), self._store.load(RunTerms).mode
        if host.outcome is None:
            # Only check mode leaves a host without an outcome.
            return {"changed": True}
        self._note_failed_canary(host)
        result: dict[str, Any] = {"outcome": host.outcome.value, "version": host.running_version}
        result.update(changed=host.switched or host.outcome is Outcome.UPDATED, ansible_facts=dict(host.facts))
        is_clean = host.outcome in (GOALS[mode], Outcome.ALREADY_CURRENT)
        if (is_clean or host.is_spared) and not (host.drained and not self._ansible.check_mode):
            return result
        message = plain(describe_outcome(host, with_version=False))
        return {**result, "failed": True, "msg": message, "error": str(host.error or host.outcome)}

    def _note_failed_canary(self, host: HostState) -> None:
        for version, canary in self._store.load(FailedCanaries).news_for(host):
            with contextlib.suppress(Unreachable, FleetError, OSError):
                settings = self._settings()
                preparation.note_failed_canary(settings, self._connect(host, settings), version, canary)

    def _failure(self) -> str:
        """The one way on which the output of an operator's task reaches the terminal, the reports and the services."""
        failure = self._ansible.arguments["failure"]
        output = [failure["msg"], failure["stderr"]]
        if any(output) and parse_boolean(str(failure["hidden"])) is not False:
            output = ["its output is hidden by no_log"]
        text = ": ".join(str(part).strip() for part in (failure["task"], *output) if part)
        return Secrets().mask(without_ansible_secrets(text))

    def _settings(self) -> HostSettings:
        return read_host_settings(self._variables, project_directories(self._ansible.variables))

    def _connect(self, host: HostState, settings: HostSettings) -> Connection:
        return Connection(self._ansible, host, settings.module_options)

    def _saved(self, host: HostState) -> dict[str, Any]:
        changed, host.changed = host.changed, False
        self._store.save(host)
        return {"changed": changed, "ansible_facts": dict(host.facts)}
