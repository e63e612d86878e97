"""All that the status playbook shows of a host, from one run of a module."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._errors import FleetError, as_fleet_error
from .._formats.versions import compare_versions, has_version, newest_version, same_version
from .._system.files.root import Root
from .._system.machine import Machine
from .._system.os_release import os_release_facts
from .._system.rollout_record import Trial
from .._sysupdate.definitions.catalog import selected_catalog
from .._sysupdate.history import read_history
from .._sysupdate.info import InfoOptions, InfoResult, describe
from .._sysupdate.options import Selection
from .change.plans import component_selection
from .checks.extensions import Extensions
from .findings import InstalledVersion, Status, VersionState
from .installation import read_installation
from .offers import expiries_of, read_briefly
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
            options = InfoOptions(parts.selection, offline)
            info = describe(machine, options, lambda downloader: status.expiries.extend(expiries_of(downloader)))
            _add_versions(status, info, offline=offline)
            break
    for name in status.components:
        with _noting_failure(status):
            _add_component(status, machine, parts.selection, name)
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
            status.drained, status.next_version = record.drained, activation.next_version
            status.running = activation.running or status.running
            whole, shunned = activation.installation.installed.whole_versions(), (*bad, *status.revoked)
            status.fallback = _fallback(status.running, trial, whole, shunned)
    with _noting_failure(status):
        status.last_trial = next(reversed(read_history(machine.root, None)), None)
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
    status.running, status.revoked = info.booted_version, info.revoked
    status.components = dict.fromkeys(info.components)
    status.reboot_required = info.reboot_required
    status.features = [name for name, feature in info.features.items() if feature.enabled]
    status.problems += [transfer["error"] for transfer in info.transfers if "error" in transfer]


def _add_component(status: Status, machine: Machine, selection: Selection, name: str) -> None:
    own = component_selection(selection, name)
    catalog = selected_catalog(machine, own)
    if catalog.own_component.enabled and any(transfer.enabled for transfer in catalog.transfers(None)):
        current = status.components[name] = read_installation(machine, own).installed.current_version()
        releases = read_briefly(machine, own, current, None)
        status.revoked_components += [name] if has_version(releases.revoked, current) else []
        status.expiries += [one for one in releases.expiries if one not in status.expiries]


def _fallback(running: str | None, trial: Trial | None, whole: Sequence[str], shunned: Sequence[str]) -> str | None:
    """The one that the host came from, or else the newest good one before its own."""
    came_from = trial.previous if trial and same_version(trial.version, running) else None
    if trial and came_from and trial.state.is_undecided:
        return came_from
    good = [one for one in whole if not has_version(shunned, one)]
    older = (one for one in good if compare_versions(one, running or "") < 0)
    return came_from if has_version(good, came_from) else newest_version(older)


@contextlib.contextmanager
def _noting_failure(status: Status) -> Iterator[None]:
    try:
        yield
    except (FleetError, OSError) as error:
        status.problems.append(str(as_fleet_error(error)))
