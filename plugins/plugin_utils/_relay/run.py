"""Runs a module on a host, and meanwhile serves its downloads if the host is relayed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...module_utils._module import RELAY_ARGUMENT
from .._ansible import Ansible
from .._variables import invalid
from .settings import read_settings


def run_relayed(ansible: Ansible, name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    settings = read_settings(ansible)
    if not settings:
        return ansible.run_module(name, arguments)
    if ansible.is_async:
        raise invalid("a relayed host needs the controller for the whole task", "Leave out async.")
    from ...module_utils._system.relay_line import LINE_IS_CUT
    from .line import Line
    from .server import Server
    from .sources import Sources, without_secrets

    server = Server(Sources(settings, arguments), settings, ansible.scratch_directory, ansible.target)
    with Line(ansible, server) as line:
        result = ansible.run_module(name, {**without_secrets(arguments), RELAY_ARGUMENT: line.folder})
    if not result.get("failed"):
        server.finish_copies()
    elif line.problem and LINE_IS_CUT in str(result.get("msg")):
        result["msg"] = f"{result.get('msg')} The relay had stopped: {line.problem}"
    return result
