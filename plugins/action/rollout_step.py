# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Connects the tasks of the rollout role to the code in plugin_utils."""

from __future__ import annotations

import atexit
import multiprocessing
from typing import Any

from ansible import constants
from ansible.errors import AnsibleError
from ansible.plugins.action import ActionBase
from ansible.utils.display import Display

from ..module_utils._errors import ErrorCode, FleetError, as_fleet_error
from ..plugin_utils._controller_files import project_directories
from ..plugin_utils._rollout import preparation
from ..plugin_utils._rollout.connection import ActionRemote
from ..plugin_utils._rollout.fleet_steps import FleetSteps, begin, report_abandoned_runs
from ..plugin_utils._rollout.host_steps import Journey
from ..plugin_utils._rollout.report.files import is_clean
from ..plugin_utils._rollout.report.terminal import plain
from ..plugin_utils._rollout.run_state import HostRecord, Store
from ..plugin_utils._rollout.settings import HostSettings, read_host_settings

_FLEET_STEPS = ("pin", "plan", "admit", "plan_return", "report")

# Ansible's main process loads this file too, to read the class's attributes.
if multiprocessing.parent_process() is None:
    atexit.register(report_abandoned_runs, constants.DEFAULT_LOCAL_TMP, Display().display)


class ActionModule(ActionBase):  # type: ignore[misc]
    _VALID_ARGS = frozenset({"step", "settings", "directory", "wave", "failure"})

    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        step, variables = self._task.args["step"], task_vars or {}
        try:
            if step == "begin":
                return self._begin(variables)
            store = Store(self._task.args["directory"])
            if step in _FLEET_STEPS:
                return self._fleet_step(step, store, variables)
            host = store.host(variables["inventory_hostname"])
            if step == "conclude":
                return self._conclude(host)
            if host.outcome and step in ("rehearse", "stage"):
                return {"changed": False}
            result: dict[str, Any] = {}
            host.changed = False
            with preparation.ending_on_failure(host):
                result = self._host_step(step, host, variables)
            store.save(host)
            return {"changed": host.changed, **result}
        except (FleetError, OSError) as caught:
            error = as_fleet_error(caught)
            return {"failed": True, "msg": str(error), "error": error.code.value}

    def _begin(self, variables: dict[str, Any]) -> dict[str, Any]:
        strategy = self._task.get_play().strategy
        if strategy.rpartition(".")[2] in ("free", "host_pinned"):
            raise FleetError(
                ErrorCode.INVALID_OPTION, f"waves cannot keep step with strategy {strategy}", hint="Use linear."
            )
        hosts = variables["ansible_play_batch"]
        if len(hosts) < len(variables["ansible_play_hosts"]):
            hint = "Remove serial from the play, and use rollout_waves."
            raise FleetError(ErrorCode.INVALID_OPTION, "each batch of serial would be a rollout of its own", hint=hint)
        values = self._task.args["settings"]
        return begin(hosts, values, constants.DEFAULT_LOCAL_TMP, check_mode=self._task.check_mode)

    def _fleet_step(self, step: str, store: Store, variables: dict[str, Any]) -> dict[str, Any]:
        steps = FleetSteps(store, Display().display, check_mode=self._task.check_mode)
        result: dict[str, Any] = (
            steps.admit(int(self._task.args["wave"])) if step == "admit" else getattr(steps, step)()
        )
        store.save(steps.run)
        return result

    def _host_step(self, step: str, host: HostRecord, variables: dict[str, Any]) -> dict[str, Any]:
        values = self._task.args["settings"]
        host.domain = str(values["domain"]) if values["failure_domain"] else None
        settings = read_host_settings(values, project_directories(variables))
        remote = ActionRemote(self, variables, host, settings.module_options, Display().display)
        result: dict[str, Any] = {}
        if step == "survey":
            self._check_task_files(settings)
            host.windows, host.timezone = values["windows"] or [], values["timezone"]
            if host.domain == "":
                host.warn(f"it has no variable {values['failure_domain']}; all such hosts count as one failure domain")
            preparation.survey(host, settings, remote)
        elif step == "rehearse":
            preparation.rehearse(host, settings, remote, check_mode=self._task.check_mode)
        elif step == "stage":
            preparation.stage(host, settings, remote)
        else:
            journey = Journey(host, settings, remote, forks=variables.get("ansible_forks", constants.DEFAULT_FORKS))
            failure = self._task.args.get("failure")
            message = ": ".join(str(part) for part in failure.values() if part) if failure else None
            if hook := journey.start() if step == "start" else journey.resume(message):
                result = {"tasks": hook.path, "title": hook.title, "context": journey.context(hook)}
        return {**result, "ansible_facts": remote.facts} if remote.facts else result

    def _check_task_files(self, settings: HostSettings) -> None:
        """Ansible ends the whole play on a file it cannot parse, which must not happen in mid-trial."""
        for path in (*settings.hooks.values(), *(check.path for check in settings.task_checks)):
            try:
                tasks = self._loader.load_from_file(path)
            except AnsibleError as error:
                raise FleetError(ErrorCode.INVALID_OPTION, f"{path}: {error}") from error
            if not isinstance(tasks, list) or not all(isinstance(task, dict) for task in tasks):
                raise FleetError(ErrorCode.INVALID_OPTION, f"{path} is not a list of tasks")

    def _conclude(self, host: HostRecord) -> dict[str, Any]:
        if host.outcome is None:
            # Only check mode leaves a host without an outcome.
            return {"changed": True}
        result = {"outcome": host.outcome, "version": host.running_version}
        if is_clean(host, self._task.args["settings"]["mode"]):
            return result
        message = f"{host.outcome.replace('_', ' ')}: {host.reason}"
        return {**result, "failed": True, "msg": plain(message), "error": host.error or host.outcome}
