# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Connects the tasks of the rollout role to the code in plugin_utils."""

from __future__ import annotations

import atexit
import io
import multiprocessing
import sys
from collections.abc import Callable
from typing import Any

from ansible import constants
from ansible.plugins.action import ActionBase

from ..module_utils._errors import FleetError, as_fleet_error
from ..module_utils._values import Word
from ..plugin_utils._ansible import Ansible, find_queue_managers, poll_less_often, unreachable_hosts
from ..plugin_utils._rollout.dispatch.role import reporting
from ..plugin_utils._rollout.dispatch.role.fleet_steps import FleetSteps
from ..plugin_utils._rollout.dispatch.role.host_tasks import HostTasks
from ..plugin_utils._rollout.dispatch.role.status import print_status, read_status
from ..plugin_utils._rollout.dispatch.store import Store
from ..plugin_utils._variables import as_choice, invalid


class RoleStep(Word):
    BEGIN = "begin"
    SURVEY = "survey"
    PIN = "pin"
    MEET_OUTSIDER = "meet_outsider"
    ARRIVE = "arrive"
    REHEARSE = "rehearse"
    WAIT = "wait"
    START = "start"
    HAND_OVER = "hand_over"
    NOTE_FAILURE = "note_failure"
    END_RUN_HOOK = "end_run_hook"
    TELL_FACTS = "tell_facts"
    REPORT = "report"
    CONCLUDE = "conclude"
    READ_STATUS = "read_status"
    PRINT_STATUS = "print_status"


_STEPS_WITHOUT_A_RUN: dict[RoleStep, Callable[[Ansible], dict[str, Any]]] = {
    RoleStep.BEGIN: reporting.begin,
    RoleStep.READ_STATUS: read_status,
    RoleStep.PRINT_STATUS: print_status,
}
_FLEET_STEPS = {
    RoleStep.PIN: FleetSteps.pin,
    RoleStep.WAIT: FleetSteps.wait,
}
_HOST_TASKS = {
    RoleStep.SURVEY: HostTasks.survey,
    RoleStep.MEET_OUTSIDER: HostTasks.meet_outsider,
    RoleStep.ARRIVE: HostTasks.arrive,
    RoleStep.REHEARSE: HostTasks.rehearse,
    RoleStep.START: HostTasks.start,
    RoleStep.HAND_OVER: HostTasks.hand_over,
    RoleStep.NOTE_FAILURE: HostTasks.note_failure,
    RoleStep.END_RUN_HOOK: HostTasks.end_run_hook,
    RoleStep.TELL_FACTS: HostTasks.tell_facts,
    RoleStep.CONCLUDE: HostTasks.conclude,
}

# Ansible's main process loads this file too, to read the class's attributes.
if multiprocessing.parent_process() is None:
    find_queue_managers()
    poll_less_often()
    atexit.register(lambda: reporting.report_abandoned_runs(constants.DEFAULT_LOCAL_TMP, unreachable_hosts()))
    # A pipe or a log file would otherwise get what a waiting task says only when the next task starts.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)


class ActionModule(ActionBase):  # type: ignore[misc]
    _VALID_ARGS = frozenset({"step", "directory", "entering", "failure", "ignored_before"})

    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        try:
            return {"changed": False, **_take_step(Ansible(self, task_vars))}
        except (FleetError, OSError) as caught:
            error = as_fleet_error(caught)
            return {"failed": True, "msg": str(error), "error": error.code.value}


def _take_step(ansible: Ansible) -> dict[str, Any]:
    step = as_choice(ansible.arguments.get("step"), "step", RoleStep)
    if step in _STEPS_WITHOUT_A_RUN:
        return _STEPS_WITHOUT_A_RUN[step](ansible)
    if not ansible.arguments.get("directory"):
        problem = (
            "the role's condition is false for the first host of the play, so Ansible skips its steps for all hosts"
        )
        raise invalid(problem, "Put the condition on an include_role task instead.")
    store = Store(str(ansible.arguments["directory"]))
    if step is RoleStep.REPORT:
        return reporting.end(store)
    if step in _FLEET_STEPS:
        return _FLEET_STEPS[step](FleetSteps(ansible, store))
    return _HOST_TASKS[step](HostTasks(ansible, store))
