# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Writes the runtime and its list of packages to a folder of the controller."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from ansible.plugins.action import ActionBase

from ..module_utils._errors import FleetError, as_fleet_error
from ..module_utils._system.files import durable
from ..module_utils._values import plain
from ..plugin_utils._ansible import Ansible
from ..plugin_utils._runtime.archive.cache import make_anew
from ..plugin_utils._runtime.archive.recipe import PORTS
from ..plugin_utils._runtime.ensure import settings_of
from ..plugin_utils._variables import as_list, as_word

_OPTIONS = {
    "dest": {"type": "path", "required": True},
    "architectures": {"type": "raw"},
}


class ActionModule(ActionBase):  # type: ignore[misc]
    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        options, ansible = self.validate_argument_spec(_OPTIONS)[1], Ansible(self, task_vars)
        result: dict[str, Any] = {"changed": False, "archives": [], "diff": []}
        try:
            given = as_list(options["architectures"], "architectures") or PORTS
            for architecture in [as_word(word, "architectures", PORTS) for word in given]:
                archive = make_anew(architecture, settings_of(ansible).source, keep=not ansible.check_mode)
                stem = os.path.abspath(os.path.join(options["dest"], f"imagefleet-runtime-{architecture}"))
                listing = {"format": 1, "sha256": archive.sha256, "packages": plain(archive.description.packages)}
                text = json.dumps(listing, indent=2) + "\n"
                result["archives"].append(f"{stem}.tar.gz")
                before = _content(f"{stem}.json").decode(errors="replace")
                result["diff"].append({"before": before, "after": text, "after_header": f"{stem}.json"})
                for path, content in ((f"{stem}.tar.gz", archive.content), (f"{stem}.json", text.encode())):
                    if _content(path) != content:
                        result["changed"] = True
                        if not ansible.check_mode:
                            durable.write_file(path, content)
        except (FleetError, OSError) as caught:
            error = as_fleet_error(caught)
            return {"failed": True, "msg": str(error), "error": error.code.value}
        return result


def _content(path: str) -> bytes:
    return Path(path).read_bytes() if os.path.exists(path) else b""
