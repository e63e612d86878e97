"""sysupdate_info: the definitions and versions of a host as plain data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any
from uuid import UUID

from .._formats.disk.partition_types import partition_type_name
from .._formats.patterns import Pattern
from .._formats.urls import printable_url
from .._formats.versions import VersionKey, version_key
from .._payload.downloader import Downloader
from .._payload.progress import read_progress
from .._system.files.root import Root
from .._system.machine import Machine
from .definitions.catalog import Catalog, selected_catalog
from .definitions.schema import URL_TYPES
from .definitions.transfer import SourceDefinition, TargetDefinition, Transfer
from .options import Selection
from .state.installed import Installed
from .state.instance import State
from .state.snapshot import Snapshot


def describe(machine: Machine, params: Mapping[str, Any]) -> dict[str, Any]:
    selection = Selection.from_params(params)
    catalog = selected_catalog(machine, selection)
    with Downloader(machine, selection.sources.download) as downloader:
        snapshot = Snapshot(catalog, downloader, selection)
        installed = snapshot.installed
        broken = any(transfer.enabled and transfer.name in installed.errors for transfer in snapshot.transfers)
        online = not params.get("offline") and not broken
        available = snapshot.available() if online else {}
        best = snapshot.best_version() if online else None
    if not snapshot.transfers and not params.get("offline"):
        machine.warn(str(catalog.nothing_defined()))
    current = installed.current_version()
    return {
        "changed": False,
        "transfers": [_transfer(machine.root, transfer, installed) for transfer in snapshot.transfers],
        "features": describe_features(catalog, snapshot.transfers),
        "versions": _versions(installed, available),
        "candidate": best if best and not installed.has_all(best, State.INSTALLED) else None,
        "components": catalog.components(),
        "booted_version": installed.booted,
        "current_version": current,
        "reboot_required": installed.needs_reboot(current),
        "progress": read_progress(machine.root),
    }


def describe_features(catalog: Catalog, transfers: list[Transfer]) -> dict[str, dict[str, Any]]:
    return {
        name: {
            **asdict(feature),
            "transfers": [one.name for one in transfers if name in one.features + one.requisite_features],
        }
        for name, feature in catalog.features().items()
    }


def _transfer(root: Root, transfer: Transfer, installed: Installed) -> dict[str, Any]:
    described = _plain(transfer)
    if transfer.source.type in URL_TYPES:
        described["source"]["path"] = printable_url(transfer.source.path)
    definition = transfer.target
    kind = partition_type_name(definition.match_partition_type) if definition.type == "partition" else None
    described["target"].update(
        match_partition_type=kind, mode=None if definition.mode is None else f"{definition.mode:04o}"
    )
    described["is_boot_entry"] = transfer.is_boot_entry
    target = next((target for target in installed.targets if target.transfer is transfer), None)
    described["target"]["resolved_path"] = _inside(root, target.location) if target else None
    described["instances"] = [
        {
            "version": instance.version or None,
            "name": instance.name,
            "state": instance.state,
            "partition": instance.partition.number if instance.partition else None,
            "protected": installed.protection(target, instance),
        }
        for instance in (reversed(target.instances) if target else ())
        if target
    ]
    if transfer.name in installed.errors:
        described["error"] = str(installed.errors[transfer.name])
    return dict(described)


def _inside(root: Root, location: str) -> str:
    """The disk of a mounted root lies outside it."""
    return root.inside(location) if f"{location}/".startswith(root.path.rstrip("/") + "/") else location


def _plain(value: Any) -> Any:
    if isinstance(value, (Transfer, SourceDefinition, TargetDefinition)):
        return {name: _plain(item) for name, item in vars(value).items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Pattern):
        return value.text
    return str(value) if isinstance(value, UUID) else value


def _versions(installed: Installed, available: dict[VersionKey, str]) -> list[dict[str, Any]]:
    here = {version_key(version): version for version in installed.versions(State.INSTALLED, State.PENDING)}
    protected = {version_key(version) for one in installed.enabled for version in one.transfer.protect_version}
    entries = []
    for key, version in sorted({**available, **here}.items(), reverse=True):
        present = key in here and installed.has_any(version)
        whole = present and installed.has_all(version, State.INSTALLED)
        booted = installed.is_booted(version)
        entries.append(
            {
                "version": version,
                "installed": present,
                "available": key in available,
                "staged": key in here and not whole and installed.has_all(version, State.INSTALLED, State.PENDING),
                "incomplete": present and not whole,
                "obsolete": installed.is_obsolete(version),
                "protected": key in protected or (booted and present),
                "booted": booted,
            }
        )
    return entries
