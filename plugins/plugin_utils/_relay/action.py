"""The action of the modules that download, so that an operator's own task is relayed too."""

from __future__ import annotations

from typing import Any

from ansible.plugins.action.normal import ActionModule as NormalAction

from ...module_utils._errors import FleetError
from .._ansible import Ansible
from .run import run_relayed
from .settings import read_settings


class RelayedAction(NormalAction):  # type: ignore[misc]
    """For a host that is not relayed, it is what Ansible does with any module."""

    module: str

    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        ansible = Ansible(self, task_vars)
        try:
            if not read_settings(ansible):
                return dict(super().run(tmp, task_vars))
            try:
                return run_relayed(ansible, f"imagefleet.linux.{self.module}", ansible.arguments)
            finally:
                ansible.clean_up()
        except FleetError as error:
            return {"failed": True, "msg": str(error), "error": error.code.value}
