"""The two steps of the status playbook. A host that cannot be read gets its reason in the table, and does not fail."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ansible.utils.display import Display

from ..module_utils._errors import FleetError, as_fleet_error
from ..module_utils._trial.protocol import StatusResult, Step
from ._ansible import Ansible
from ._role_checks import check_play
from ._role_variables import role_variables
from ._rollout.connection import Connection
from ._rollout.dispatch.store import Store
from ._rollout.remote import Unreachable
from ._rollout.report.terminal import plain, table
from ._rollout.run_state import HostState
from ._services import metrics
from ._services.progress import HostVersion
from ._services.settings import read_metrics_file
from ._variables import as_options

_HEADINGS = ("HOST", "IMAGE", "BOOTED", "INSTALLED", "AVAILABLE", "REBOOT", "FEATURES", "EXTENSIONS", "SUPPORT ENDS")
_AVAILABLE_SHOWN = 3
_TIMEOUT = 600


@dataclass(frozen=True)
class HostStatus:
    """A host that did not answer has no `found`."""

    found: StatusResult | None
    problems: Sequence[str] = ()


def read_status(ansible: Ansible) -> dict[str, Any]:
    check_play(ansible)
    host = HostState(str(ansible.variables["inventory_hostname"]))
    try:
        root = ansible.role_variable("sysupdate_root") or "/"
        options = {**as_options(ansible.role_variable("sysupdate_download"), "sysupdate_download"), "root": root}
        found = Connection(ansible, host, options, only_reads=True).step(
            Step.STATUS, StatusResult, _TIMEOUT, download_retries=1, extension_root=ansible.role_variable("sysext_root")
        )
        status = HostStatus(found, found.problems)
    except Unreachable as error:
        status = HostStatus(None, [str(error)])
    except (FleetError, OSError) as error:
        status = HostStatus(StatusResult(), [str(as_fleet_error(error))])
    _store(ansible, host.name).save(status)
    for warning in host.warnings:
        Display().warning(plain(f"{host.name}: {warning}"))
    release = status.found and status.found.os_release
    return {"ansible_facts": {"os_release": release}} if release else {}


def print_status(ansible: Ansible) -> dict[str, Any]:
    stores = {str(name): _store(ansible, name) for name in ansible.variables["ansible_play_hosts_all"]}
    lost = HostStatus(None, ["Ansible had lost it before this play"])
    hosts = {name: store.load(HostStatus) if store.has(HostStatus) else lost for name, store in stores.items()}
    Display().display("\n".join(status_table(hosts)))
    if (path := read_metrics_file(role_variables(ansible))) and not ansible.check_mode:
        versions = [HostVersion(name, *_release(one.found)) for name, one in hosts.items()]
        metrics.write_status(path, versions, time.time(), ansible.variables["groups"]["all"])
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


def _release(status: StatusResult | None) -> tuple[str | None, str | None, str | None]:
    """The image, its version and the end of its support."""
    get = (status.os_release if status else {}).get
    return get("image_id") or get("id"), get("image_version") or get("version_id"), get("support_end")


def _cells(status: StatusResult | None) -> list[object]:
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


def _store(ansible: Ansible, host: str) -> Store:
    directory = Store(os.path.join(ansible.scratch_directory, "imagefleet-status")).path_of(host)
    os.makedirs(directory, exist_ok=True)
    return Store(directory)
