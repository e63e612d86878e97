# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Connects the built-in hooks of the rollout role to the code in plugin_utils."""

from __future__ import annotations

from typing import Any

from ansible.plugins.action import ActionBase

from ..module_utils._errors import FleetError, as_fleet_error
from ..module_utils._values import Word
from ..plugin_utils._ansible import Ansible
from ..plugin_utils._rollout.dispatch.role.services import ServiceSteps
from ..plugin_utils._rollout.dispatch.store import Store
from ..plugin_utils._variables import as_choice


class ServiceStep(Word):
    DRAIN = "drain"
    AWAIT_NODE = "await_node"
    UNCORDON = "uncordon"
    HEED_ALERTS = "heed_alerts"
    ANNOUNCE = "announce"


_STEPS = {
    ServiceStep.DRAIN: ServiceSteps.drain,
    ServiceStep.AWAIT_NODE: ServiceSteps.await_node,
    ServiceStep.UNCORDON: ServiceSteps.uncordon,
    ServiceStep.HEED_ALERTS: ServiceSteps.heed_alerts,
    ServiceStep.ANNOUNCE: ServiceSteps.announce,
}


class ActionModule(ActionBase):  # type: ignore[misc]
    _VALID_ARGS = frozenset({"step", "directory", "event"})

    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        ansible = Ansible(self, task_vars)
        try:
            step = as_choice(ansible.arguments.get("step"), "step", ServiceStep)
            _STEPS[step](ServiceSteps(ansible, Store(str(ansible.arguments["directory"]))))
        except (FleetError, OSError) as caught:
            error = as_fleet_error(caught)
            return {"failed": True, "msg": str(error), "error": error.code.value}
        return {"changed": False}
