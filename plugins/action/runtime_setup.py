# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Brings the runtime to a host that needs it, or removes it."""

from __future__ import annotations

from typing import Any

from ansible.plugins.action import ActionBase

from ..plugin_utils._ansible import Ansible
from ..plugin_utils._role_checks import check_host, check_play
from ..plugin_utils._role_variables import read_variable
from ..plugin_utils._runtime.ensure import HostRuntime, remove_runtime, with_runtime

_OPTIONS = {
    "state": {"type": "str", "choices": ["present", "absent"], "default": "present"},
    "temporary": {"type": "bool", "default": False},
}


class ActionModule(ActionBase):  # type: ignore[misc]
    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        options, ansible = self.validate_argument_spec(_OPTIONS)[1], Ansible(self, task_vars)
        return with_runtime(
            ansible, lambda runtime: _set_up(ansible, runtime, options), is_temporary=options["temporary"]
        )


def _set_up(ansible: Ansible, runtime: HostRuntime, options: dict[str, Any]) -> dict[str, Any]:
    state = options["state"]
    if ansible.variables.get("__runtime_from_variables"):
        check_play(ansible)
        check_host(ansible, "runtime")
        state = read_variable(ansible.role_variable, "imagefleet_runtime_state")
    return _remove(ansible) if state == "absent" else _provide(runtime)


def _provide(runtime: HostRuntime) -> dict[str, Any]:
    path = runtime.ask().runtime
    return {"changed": False, **({"path": path} if path else {})}


def _remove(ansible: Ansible) -> dict[str, Any]:
    removed = remove_runtime(ansible)
    return {"changed": bool(removed), "removed": removed}
