# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Gives sysext_configure the images that lie on the controller, and uploads only those that the host asks for."""

from __future__ import annotations

from typing import Any

from ansible.plugins.action import ActionBase

from ..module_utils._errors import ErrorCode, FleetError
from ..module_utils._sysext.state.fingerprint import file_hash
from ..plugin_utils._controller_files import controller_file

_MODULE = "imagefleet.linux.sysext_configure"


class ActionModule(ActionBase):  # type: ignore[misc]
    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        self._variables = task_vars or {}
        arguments = {name: value for name, value in self._task.args.items() if value is not None}
        try:
            if isinstance(arguments.get("images"), list):
                arguments["images"] = [self._with_checksum(image) for image in arguments["images"]]
            result: dict[str, Any] = self._execute_module(_MODULE, arguments, task_vars=task_vars)
            while needed := result.pop("uploads_needed", None):
                for index in needed:
                    arguments["images"][index]["uploaded"] = self._upload(arguments["images"][index]["src"], index)
                result = self._execute_module(_MODULE, arguments, task_vars=task_vars)
            return result
        except FleetError as error:
            return {"failed": True, "msg": str(error), "error": error.code.value}
        finally:
            self._remove_tmp_path(self._connection._shell.tmpdir)

    def _with_checksum(self, image: Any) -> Any:
        if not isinstance(image, dict) or not image.get("src") or image.get("state") == "absent":
            return image
        with controller_file(self, self._variables, str(image["src"])) as path:
            checksum = file_hash(path)
        stated = str(image.get("checksum") or checksum).strip().lower().removeprefix("sha256:")
        if stated != checksum:
            raise FleetError(ErrorCode.CHECKSUM_MISMATCH, f"{image['src']} has the SHA-256 {checksum}, not {stated}")
        return {**image, "checksum": checksum}

    def _upload(self, source: str, index: int) -> str:
        shell = self._connection._shell
        if shell.tmpdir is None:
            self._make_tmp_path()
        destination = str(shell.join_path(shell.tmpdir, f"image-{index}"))
        with controller_file(self, self._variables, str(source)) as path:
            self._transfer_file(path, destination)
        self._fixup_perms2((shell.tmpdir, destination))
        return destination
