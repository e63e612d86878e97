# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads the signing keys of sysupdate_configure on the controller, and hands them to the module as text."""

from __future__ import annotations

import base64
from typing import Any

from ansible.plugins.action import ActionBase

from ..module_utils._errors import ErrorCode, FleetError
from ..module_utils._formats.openpgp import merge_keys
from ..plugin_utils._controller_files import controller_file


class ActionModule(ActionBase):  # type: ignore[misc]
    _supports_async = True

    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        arguments = {name: value for name, value in self._task.args.items() if value is not None}
        keys = arguments.get("signing_keys")
        try:
            if keys:
                arguments["signing_keys"] = [
                    self._armoured(keys if isinstance(keys, list) else [keys], task_vars or {})
                ]
        except FleetError as error:
            return {"failed": True, "msg": str(error), "error": error.code.value}
        result: dict[str, Any] = self._execute_module(
            "imagefleet.linux.sysupdate_configure", arguments, task_vars=task_vars, wrap_async=self._task.async_val
        )
        if not self._task.async_val:
            self._remove_tmp_path(self._connection._shell.tmpdir)
        return result

    def _armoured(self, keys: list[Any], task_vars: dict[str, Any]) -> str:
        """Parsing them here also keeps a secret key, given by mistake, from ever reaching a host."""
        sources = {}
        for number, key in enumerate(map(str, keys), 1):
            if "-----BEGIN PGP" in key:
                sources[f"entry {number} of the keys"] = key.encode()
                continue
            with controller_file(self, task_vars, key) as path, open(path, "rb") as file:
                sources[key] = file.read()
        if empty := [origin for origin, data in sources.items() if not data]:
            raise FleetError(
                ErrorCode.INVALID_KEYRING, f"{empty[0]} is empty", hint="Export the public key with gpg --export."
            )
        body = base64.encodebytes(merge_keys(sources)).decode()
        return f"-----BEGIN PGP PUBLIC KEY BLOCK-----\n\n{body}-----END PGP PUBLIC KEY BLOCK-----\n"
