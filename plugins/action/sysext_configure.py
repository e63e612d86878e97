# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Runs sysext_configure with the images that lie on the controller, from a task's options or the role's variables."""

from __future__ import annotations

from typing import Any

from ansible.plugins.action import ActionBase

from ..module_utils._errors import FleetError
from ..plugin_utils._ansible import Ansible
from ..plugin_utils._configure.additions import with_additions
from ..plugin_utils._configure.run import SYSEXT, failure, run_configure
from ..plugin_utils._role_checks import check_host, check_play
from ..plugin_utils._role_options import names_extensions, sysext_options


class ActionModule(ActionBase):  # type: ignore[misc]
    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        ansible = Ansible(self, task_vars)
        try:
            if not ansible.variables.get("__sysext_from_variables"):
                return run_configure(ansible, SYSEXT, ansible.arguments, speaks=False)
            check_play(ansible)
            check_host(ansible, "sysext")
            if not names_extensions(options := sysext_options(with_additions(ansible))):
                return {"changed": False, "skipped": True, "skip_reason": "No variable asks for anything."}
            return run_configure(ansible, SYSEXT, {**ansible.arguments, **options}, speaks=True)
        except FleetError as error:
            return failure(error)
