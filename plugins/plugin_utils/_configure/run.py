"""The controller's side of sysupdate_configure and sysext_configure: the module's run, and what the operator reads."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from ...module_utils._errors import FleetError
from .._ansible import Ansible
from .._progress import say, showing_progress
from .._role_variables import read_variable
from .._runtime.ensure import HostRuntime, with_runtime
from .files import prepare, upload

SYSUPDATE = "imagefleet.linux.sysupdate_configure"
SYSEXT = "imagefleet.linux.sysext_configure"


def run_configure(ansible: Ansible, module: str, arguments: dict[str, Any], *, speaks: bool) -> dict[str, Any]:
    """A role or playbook `speaks` of the run's progress and outcome. An operator's own task only returns its result."""
    images = prepare(ansible, arguments, arguments if module == SYSEXT else arguments.get("extensions"))

    def run(runtime: HostRuntime) -> dict[str, Any]:
        runtime.ensure()
        interval = read_variable(ansible.role_variable, "rollout_progress_interval") if speaks else 0
        is_quiet = not interval or ansible.check_mode
        with contextlib.nullcontext() if is_quiet else showing_progress(ansible, arguments.get("root", "/"), interval):
            result = runtime.run_module(module, arguments)
            while images and (needed := result.pop("uploads_needed", None)):
                upload(ansible, images, needed)
                result = runtime.run_module(module, arguments)
        return result

    try:
        result = with_runtime(ansible, run)
    finally:
        ansible.clean_up()
    for line in _news(result, check_mode=ansible.check_mode) if speaks else ():
        say(ansible, line)
    return result


def failure(error: FleetError) -> dict[str, Any]:
    return {"failed": True, "msg": str(error), "error": error.code.value}


def _news(result: Mapping[str, Any], *, check_mode: bool) -> Iterator[str]:
    for enabled, word in ((True, "on"), (False, "off")):
        names = [
            f"{one['name']} (of {one['component']})" if one["component"] else one["name"]
            for one in result.get("switched", ())
            if one["enabled"] is enabled
        ]
        if names:
            yield f"features {'that would be ' * check_mode}turned {word}: {', '.join(names)}"
    yield from (f"{one['name']} stays: it is {one['reason']}" for one in result.get("kept", ()))
    if result.get("reboot_required"):
        yield "a reboot is required"
