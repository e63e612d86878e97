"""The two steps of the status playbook. A host that cannot be read gets its reason in the table, and does not fail."""

from __future__ import annotations

import contextlib
import os
from dataclasses import replace
from typing import Any

from ansible.utils.display import Display

from .....module_utils._errors import FleetError, as_fleet_error
from .....module_utils._trial.findings import Status
from .....module_utils._trial.protocol import Action, Request
from ...._ansible import Ansible
from ...._configure.declared import Declared, read_declared
from ...._role_checks import check_play
from ...._role_variables import STATUS_FILE, read_variable, role_variables
from ...._services import metrics
from ...._services.progress import HostVersion
from ...._services.settings import read_metrics_file
from ...._text import plain
from ...._variables import as_options
from ...host.observation import Cause, Failure
from ...report.status import HostStatus, build_status, status_table
from ...report.status_file import read_paths, write_status
from ..clock import Clock
from ..connection import Connection
from ..store import Store
from .unmanaged import is_passed_over

_TIMEOUT = 600


def read_status(ansible: Ansible) -> dict[str, Any]:
    check_play(ansible)
    read_paths(ansible.role_variable(STATUS_FILE))
    name, variables = str(ansible.variables["inventory_hostname"]), role_variables(ansible)
    warnings, channel = [], None
    try:
        channel, root = variables["channel"], ansible.role_variable("sysupdate_root") or "/"
        options = as_options(ansible.role_variable("sysupdate_download"), "sysupdate_download")
        boot_loader = read_variable(ansible.role_variable, "sysupdate_boot_loader")
        options = {"boot_loader": boot_loader, **options, "root": root, "download_retries": 1}
        request = Request(Action.STATUS, extension_root=ansible.role_variable("sysext_root"))
        declared, problems = _read_declared(ansible, root)
        request = replace(request, applies=True, digest=declared.digest) if declared else request
        with contextlib.closing(Connection(ansible, options, Clock(), only_reads=True, declared=declared)) as remote:
            if is_passed_over(remote, variables, root):
                _store(ansible).save(HostStatus(Status(), is_unmanaged=True), host=name)
                return {}
            found = remote.module(request, Status, _TIMEOUT)
        warnings = remote.warnings
    except FleetError as error:
        found = Failure(Cause.ERROR, str(error))
    if isinstance(found, Failure):
        status = HostStatus(None if found.cause is Cause.SILENCE else Status(), [found.problem], channel)
    else:
        status, warnings = HostStatus(found, [*found.problems, *problems], channel), [*warnings, *found.notes]
    _store(ansible).save(status, host=name)
    for warning in warnings:
        Display().warning(plain(f"{name}: {warning}"))
    release = status.found and status.found.os_release
    return {"ansible_facts": {"os_release": release}} if release else {}


def print_status(ansible: Ansible) -> dict[str, Any]:
    store, lost, wall = _store(ansible), HostStatus(None, ["Ansible had lost it before this play"]), Clock().now().wall
    hosts = {
        name: store.find(HostStatus, name) or lost for name in map(str, ansible.variables["ansible_play_hosts_all"])
    }
    document = build_status(hosts, wall)
    Display().display("\n".join(status_table(document)))
    for warning in document["warnings"]:
        Display().warning(plain(warning))
    if ansible.check_mode:
        return {}
    for path in read_paths(ansible.role_variable(STATUS_FILE)):
        write_status(path, document)
    if metrics_file := read_metrics_file(role_variables(ansible)):
        versions = [
            HostVersion(name, entry["image"], entry["running_version"], entry["support_end"], host.expiries(wall))
            for (name, host), entry in zip(hosts.items(), document["hosts"])
        ]
        metrics.write_status(metrics_file, versions, wall, ansible.variables["groups"]["all"])
    return {}


def _read_declared(ansible: Ansible, root: str) -> tuple[Declared | None, list[str]]:
    """A fault in the variables costs the host its drift, and not its line."""
    try:
        declared = read_declared(ansible, root)
    except (FleetError, OSError) as error:
        return None, [f"what is declared cannot be read: {as_fleet_error(error)}"]
    return None if declared.is_empty else replace(declared, options={**declared.options, "download_retries": 1}), []


def _store(ansible: Ansible) -> Store:
    os.makedirs(directory := os.path.join(ansible.scratch_directory, "imagefleet-status"), exist_ok=True)
    return Store(directory)
