"""All that the status playbook shows of a host, from one run of a module."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from .._errors import FleetError, as_fleet_error
from .._formats.versions import has_version
from .._system.files.root import Root
from .._system.machine import Machine
from .._system.os_release import os_release_facts
from .._sysupdate.info import InfoOptions, InfoResult, describe
from .checks.extensions import Extensions
from .findings import InstalledVersion, Status, VersionState
from .steps import Parts


def read_status(machine: Machine, params: Mapping[str, Any]) -> Status:
    """What cannot be read is left out, and named in `problems`."""
    from .._sysext.definitions.kinds import KINDS
    from .._sysext.state.markers import merged_names, read_merges

    status, parts = Status(), Parts(machine, params, Extensions)
    machine, activation, extension_root = parts.machine, parts.activation, parts.request.extension_root
    with _noting_failure(status):
        status.os_release = os_release_facts(machine)
    for offline in (False, True):
        with _noting_failure(status):
            _add_versions(status, describe(machine, InfoOptions(parts.selection, offline)), offline=offline)
            break
    if status.installed:
        with _noting_failure(status):
            record = parts.ledger.read()
            activation.read()
            bad, trial = record.bad_versions(activation.bad_versions()), record.trial
            for number, one in enumerate(status.installed):
                if has_version(bad, one.version):
                    status.installed[number] = replace(one, state=VersionState.BAD)
                elif trial and trial.is_open and has_version([trial.version], one.version):
                    status.installed[number] = replace(one, state=VersionState.ON_TRIAL)
            status.drained = record.drained
    for kind in KINDS.values():
        with _noting_failure(status):
            root = Root(extension_root) if extension_root else machine.root
            status.extensions += merged_names(read_merges(root, kind))
    status.notes = parts.notes
    return status


def _add_versions(status: Status, info: InfoResult, *, offline: bool) -> None:
    for one in info.versions:
        if one.installed or one.staged:
            state = VersionState.STAGED if one.staged else VersionState.INCOMPLETE if one.incomplete else None
            status.installed.append(InstalledVersion(one.version, state))
    status.available = None if offline else [one.version for one in info.versions if one.available]
    status.reboot_required = info.reboot_required
    status.features = [name for name, feature in info.features.items() if feature.enabled]
    status.problems += [transfer["error"] for transfer in info.transfers if "error" in transfer]


@contextlib.contextmanager
def _noting_failure(status: Status) -> Iterator[None]:
    try:
        yield
    except (FleetError, OSError) as error:
        status.problems.append(str(as_fleet_error(error)))
