# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Runs sysupdate_configure with the keys and images that lie on the controller, from options or from variables."""

from __future__ import annotations

import os
from typing import Any

from ..module_utils._errors import FleetError
from ..plugin_utils._ansible import Ansible, AsyncAction
from ..plugin_utils._configure.additions import with_additions
from ..plugin_utils._configure.run import SYSEXT, SYSUPDATE, failure, run_configure
from ..plugin_utils._role_checks import check_host, check_play
from ..plugin_utils._role_options import declares_updates, names_extensions, sysext_options, sysupdate_options

_IDLE_EXTENSIONS = {"changed": False, "actions": [], "bytes_downloaded": 0}
_IDLE = {
    **{name: [] for name in ("files", "actions", "kept", "switched", "notified")},
    **{name: {} for name in ("features", "extensions")},
    "changed": False,
    "bytes_downloaded": 0,
    "reboot_required": False,
    "extension_result": _IDLE_EXTENSIONS,
}


class ActionModule(AsyncAction):
    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        ansible = Ansible(self, task_vars)
        try:
            if not ansible.variables.get("__sysupdate_from_variables"):
                return run_configure(ansible, SYSUPDATE, ansible.arguments, speaks=False)
            check_play(ansible)
            check_host(ansible, "sysupdate", "sysext")
            return _from_variables(ansible, with_images=bool(ansible.variables.get("__sysupdate_with_images")))
        except FleetError as error:
            return failure(error)


def _from_variables(ansible: Ansible, *, with_images: bool) -> dict[str, Any]:
    """The role heeds the settings of extensions, and the playbook installs the declared images too."""
    updates = {**ansible.arguments, **sysupdate_options(with_additions(ansible))}
    extensions = sysext_options(with_additions(ansible))
    root = updates.get("root", "/")
    extension_root = extensions.pop("root", root)
    has_images = with_images and names_extensions(extensions)
    is_apart = os.path.normpath(extension_root) != os.path.normpath(root)
    if not is_apart:
        updates["extensions" if has_images else "extension_settings"] = extensions
    result: dict[str, Any] = dict(_IDLE)
    # A host with nothing declared is not even asked for its Python.
    if declares_updates(updates) or "extensions" in updates:
        result = run_configure(ansible, SYSUPDATE, updates, speaks=True)
    if is_apart and has_images and not result.get("failed"):
        apart = run_configure(ansible, SYSEXT, {**extensions, "root": extension_root}, speaks=True)
        if apart.get("failed"):
            return apart
        shown = apart.pop("diff", [])
        result["diff"] = [*result.get("diff", ()), *(shown if isinstance(shown, list) else [shown])]
        result |= {key: apart.pop(key) for key in ("warnings", "ansible_facts") if key in apart and key not in result}
        result |= {"changed": result["changed"] or apart["changed"], "extension_result": apart}
    return result
