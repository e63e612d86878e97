# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Brings the runtime to a host that needs it, or removes it."""

from __future__ import annotations

from typing import Any

from ansible.plugins.action import ActionBase

from ..plugin_utils._ansible import Ansible
from ..plugin_utils._runtime.ensure import HostRuntime, remove_runtime, with_runtime

_OPTIONS = {
    "state": {"type": "str", "choices": ["present", "absent"], "default": "present"},
    "temporary": {"type": "bool", "default": False},
}


class ActionModule(ActionBase):  # type: ignore[misc]
    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        options, ansible = self.validate_argument_spec(_OPTIONS)[1], Ansible(self, task_vars)
        if options["state"] == "absent":
            return with_runtime(ansible, lambda _runtime: _remove(ansible))
        return with_runtime(ansible, _provide, is_temporary=options["temporary"])


def _provide(runtime: HostRuntime) -> dict[str, Any]:
    path = runtime.ask().runtime
    return {"changed": False, **({"path": path} if path else {})}


def _remove(ansible: Ansible) -> dict[str, Any]:
    removed = remove_runtime(ansible)
    return {"changed": bool(removed), "removed": removed}
