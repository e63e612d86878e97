"""The two steps of the status playbook. A host that cannot be read gets its reason in the table, and does not fail."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ansible.utils.display import Display

from .....module_utils._errors import FleetError
from .....module_utils._trial.findings import Status
from .....module_utils._trial.protocol import Action, Request
from ...._ansible import Ansible
from ...._role_checks import check_play
from ...._role_variables import role_variables
from ...._services import metrics
from ...._services.progress import HostVersion
from ...._services.settings import read_metrics_file
from ...._text import plain
from ...._variables import as_options
from ...host.observation import Cause, Failure
from ...report.terminal import table
from ..clock import Clock
from ..connection import Connection
from ..store import Store

_HEADINGS = ("HOST", "IMAGE", "BOOTED", "INSTALLED", "AVAILABLE", "REBOOT", "FEATURES", "EXTENSIONS", "SUPPORT ENDS")
_AVAILABLE_SHOWN = 3
_TIMEOUT = 600


@dataclass(frozen=True)
class HostStatus:
    """A host that did not answer has no `found`."""

    found: Status | None
    problems: Sequence[str] = ()


def read_status(ansible: Ansible) -> dict[str, Any]:
    check_play(ansible)
    name, warnings = str(ansible.variables["inventory_hostname"]), []
    try:
        root = ansible.role_variable("sysupdate_root") or "/"
        options = as_options(ansible.role_variable("sysupdate_download"), "sysupdate_download")
        options = {**options, "root": root, "download_retries": 1}
        request = Request(Action.STATUS, extension_root=ansible.role_variable("sysext_root"))
        with contextlib.closing(Connection(ansible, options, Clock(), only_reads=True)) as remote:
            found = remote.module(request, Status, _TIMEOUT)
        warnings = remote.warnings
    except FleetError as error:
        found = Failure(Cause.ERROR, str(error))
    if isinstance(found, Failure):
        status = HostStatus(None if found.cause is Cause.SILENCE else Status(), [found.problem])
    else:
        status, warnings = HostStatus(found, found.problems), [*warnings, *found.notes]
    _store(ansible).save(status, host=name)
    for warning in warnings:
        Display().warning(plain(f"{name}: {warning}"))
    release = status.found and status.found.os_release
    return {"ansible_facts": {"os_release": release}} if release else {}


def print_status(ansible: Ansible) -> dict[str, Any]:
    store, lost = _store(ansible), HostStatus(None, ["Ansible had lost it before this play"])
    hosts = {
        name: store.find(HostStatus, name) or lost for name in map(str, ansible.variables["ansible_play_hosts_all"])
    }
    Display().display("\n".join(status_table(hosts)))
    if (path := read_metrics_file(role_variables(ansible))) and not ansible.check_mode:
        versions = [HostVersion(name, *_release(one.found)) for name, one in hosts.items()]
        metrics.write_status(path, versions, Clock().now().wall, ansible.variables["groups"]["all"])
    return {}


def status_table(hosts: Mapping[str, HostStatus]) -> list[str]:
    rows = [_HEADINGS, *((name, *(cell or "-" for cell in _cells(one.found))) for name, one in hosts.items())]
    notes = [plain(f"{name}: {problem}") for name, one in hosts.items() for problem in dict.fromkeys(one.problems)]
    drained = [name for name, one in hosts.items() if one.found and one.found.drained]
    return [
        *table(rows),
        *notes,
        *(plain(f"{name}: a rollout has drained it, and not undrained it yet") for name in drained),
    ]


def _release(status: Status | None) -> tuple[str | None, str | None, str | None]:
    """The image, its version and the end of its support."""
    get = (status.os_release if status else {}).get
    return get("image_id") or get("id"), get("image_version") or get("version_id"), get("support_end")


def _cells(status: Status | None) -> list[object]:
    if not status:
        return ["unreachable", *[None] * (len(_HEADINGS) - 2)]
    facts, available = status.os_release, status.available
    more = ["..."] if available and available[_AVAILABLE_SHOWN:] else []
    return [
        *_release(status)[:2],
        ", ".join(f"{one.version} ({one.state})" if one.state else one.version for one in status.installed),
        "?" if available is None else ", ".join([*available[:_AVAILABLE_SHOWN], *more]),
        {None: "?", True: "pending", False: "no"}[status.reboot_required],
        ", ".join(status.features),
        ", ".join(status.extensions),
        f"{facts['support_end']} (ended)" if facts.get("support_ended") else facts.get("support_end"),
    ]


def _store(ansible: Ansible) -> Store:
    os.makedirs(directory := os.path.join(ansible.scratch_directory, "imagefleet-status"), exist_ok=True)
    return Store(directory)
