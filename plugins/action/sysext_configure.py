# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Gives sysext_configure the images that lie on the controller, and uploads only those that the host asks for."""

from __future__ import annotations

from typing import Any

from ansible.plugins.action import ActionBase

from ..module_utils._errors import ErrorCode, FleetError
from ..module_utils._sysext.state.fingerprint import file_hash
from ..plugin_utils._ansible import Ansible
from ..plugin_utils._controller_files import controller_file
from ..plugin_utils._role_options import sysext_options
from ..plugin_utils._role_variables import warn_of_near_misses
from ..plugin_utils._runtime.ensure import HostRuntime, with_runtime

_MODULE = "imagefleet.linux.sysext_configure"


class ActionModule(ActionBase):  # type: ignore[misc]
    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        ansible = Ansible(self, task_vars)
        arguments = ansible.arguments
        try:
            if ansible.variables.get("__sysext_from_variables"):
                warn_of_near_misses(ansible.variables)
                if not (options := sysext_options(ansible.role_variable)):
                    return {"changed": False, "skipped": True, "skip_reason": "No variable asks for anything."}
                arguments.update(options)
            if isinstance(arguments.get("images"), list):
                arguments["images"] = [_with_checksum(ansible, image) for image in arguments["images"]]
            return with_runtime(ansible, lambda runtime: _configure(ansible, runtime, arguments))
        except FleetError as error:
            return {"failed": True, "msg": str(error), "error": error.code.value}
        finally:
            ansible.clean_up()


def _configure(ansible: Ansible, runtime: HostRuntime, arguments: dict[str, Any]) -> dict[str, Any]:
    result = runtime.run_module(_MODULE, arguments)
    while needed := result.pop("uploads_needed", None):
        for index in map(int, needed):
            image = arguments["images"][index]
            with controller_file(ansible, str(image["src"])) as path:
                image["uploaded"] = ansible.upload(path, f"image-{index}")
        result = ansible.run_module(_MODULE, arguments)
    return result


def _with_checksum(ansible: Ansible, image: Any) -> Any:
    if not isinstance(image, dict) or not image.get("src") or image.get("state") == "absent":
        return image
    with controller_file(ansible, str(image["src"])) as path:
        checksum = file_hash(path)
    stated = str(image.get("checksum") or checksum).strip().lower().removeprefix("sha256:")
    if stated != checksum:
        raise FleetError(ErrorCode.CHECKSUM_MISMATCH, f"{image['src']} has the SHA-256 {checksum}, not {stated}")
    return {**image, "checksum": checksum}
