# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads the signing keys of sysupdate_configure on the controller, and hands them to the module as text."""

from __future__ import annotations

import base64
from typing import Any

from ..module_utils._errors import ErrorCode, FleetError
from ..module_utils._formats.openpgp import merge_keys, require_key
from ..plugin_utils._ansible import Ansible, AsyncAction
from ..plugin_utils._controller_files import controller_file
from ..plugin_utils._role_options import sysupdate_options
from ..plugin_utils._role_variables import warn_of_near_misses
from ..plugin_utils._runtime.ensure import with_runtime

_MODULE = "imagefleet.linux.sysupdate_configure"


class ActionModule(AsyncAction):
    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        ansible = Ansible(self, task_vars)
        arguments = ansible.arguments
        try:
            if ansible.variables.get("__sysupdate_from_variables"):
                warn_of_near_misses(ansible.variables)
                arguments.update(sysupdate_options(ansible.role_variable))
            if keys := arguments.get("signing_keys"):
                arguments["signing_keys"] = [_armoured(ansible, keys if isinstance(keys, list) else [keys])]
        except FleetError as error:
            return {"failed": True, "msg": str(error), "error": error.code.value}
        result = with_runtime(ansible, lambda runtime: runtime.run_module(_MODULE, arguments))
        ansible.clean_up()
        return result


def _armoured(ansible: Ansible, keys: list[Any]) -> str:
    """Parsing them here also keeps a secret key, given by mistake, from ever reaching a host."""
    sources = {}
    for number, key in enumerate(map(str, keys), 1):
        if "-----BEGIN PGP" in key:
            sources[f"entry {number} of the keys"] = key.encode()
            continue
        with controller_file(ansible, key) as path, open(path, "rb") as file:
            sources[key] = file.read()
    if empty := [origin for origin, data in sources.items() if not data]:
        raise FleetError(
            ErrorCode.INVALID_KEYRING, f"{empty[0]} is empty", hint="Export the public key with gpg --export."
        )
    keyring = merge_keys(sources)
    require_key(keyring, " or ".join(sources))
    body = base64.encodebytes(keyring).decode()
    return f"-----BEGIN PGP PUBLIC KEY BLOCK-----\n\n{body}-----END PGP PUBLIC KEY BLOCK-----\n"
