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
from .._payload.options import DownloadOptions
from .._payload.progress import read_progress
from .._system.files.root import Root
from .._system.machine import Machine
from .definitions.catalog import Catalog, selected_catalog
from .definitions.schema import URL_TYPES
from .definitions.transfer import Source, Target, Transfer
from .state.installed import Inventory
from .state.snapshot import Survey


def describe(machine: Machine, params: Mapping[str, Any]) -> dict[str, Any]:
    catalog = selected_catalog(machine, params)
    with Downloader(machine, DownloadOptions.from_params(params)) as downloader:
        survey = Survey(catalog, downloader, params)
        inventory = survey.inventory
        broken = any(transfer.enabled and transfer.name in inventory.errors for transfer in survey.transfers)
        online = not params.get("offline") and not broken
        available = survey.available() if online else {}
        best = survey.best_version() if online else None
    if not survey.transfers and not params.get("offline"):
        machine.warn(str(catalog.nothing_defined()))
    current = inventory.current_version()
    return {
        "changed": False,
        "transfers": [_transfer(machine.root, transfer, inventory) for transfer in survey.transfers],
        "features": describe_features(catalog, survey.transfers),
        "versions": _versions(inventory, available),
        "candidate": best if best and not inventory.has_all(best, "installed") else None,
        "components": catalog.components(),
        "booted_version": inventory.booted,
        "current_version": current,
        "reboot_required": inventory.needs_reboot(current),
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


def _transfer(root: Root, transfer: Transfer, inventory: Inventory) -> dict[str, Any]:
    described = _plain(transfer)
    if transfer.source.type in URL_TYPES:
        described["source"]["path"] = printable_url(transfer.source.path)
    target = transfer.target
    kind = partition_type_name(target.match_partition_type) if target.type == "partition" else None
    described["target"].update(match_partition_type=kind, mode=None if target.mode is None else f"{target.mode:04o}")
    described["is_boot_entry"] = transfer.is_boot_entry
    holding = next((holding for holding in inventory.holdings if holding.transfer is transfer), None)
    described["target"]["resolved_path"] = _inside(root, holding.location) if holding else None
    described["instances"] = [
        {
            "version": instance.version or None,
            "name": instance.name,
            "state": instance.state,
            "partition": instance.partition.number if instance.partition else None,
            "protected": inventory.protection(holding, instance),
        }
        for instance in (reversed(holding.instances) if holding else ())
        if holding
    ]
    if transfer.name in inventory.errors:
        described["error"] = str(inventory.errors[transfer.name])
    return dict(described)


def _inside(root: Root, location: str) -> str:
    """The disk of a mounted root lies outside it."""
    return root.inside(location) if f"{location}/".startswith(root.path.rstrip("/") + "/") else location


def _plain(value: Any) -> Any:
    if isinstance(value, (Transfer, Source, Target)):
        return {name: _plain(item) for name, item in vars(value).items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Pattern):
        return value.text
    return str(value) if isinstance(value, UUID) else value


def _versions(inventory: Inventory, available: dict[VersionKey, str]) -> list[dict[str, Any]]:
    here = {version_key(version): version for version in inventory.versions("installed", "pending")}
    protected = {version_key(version) for one in inventory.enabled for version in one.transfer.protect_version}
    entries = []
    for key, version in sorted({**available, **here}.items(), reverse=True):
        installed = key in here and inventory.has_any(version)
        whole = installed and inventory.has_all(version, "installed")
        booted = inventory.is_booted(version)
        entries.append(
            {
                "version": version,
                "installed": installed,
                "available": key in available,
                "staged": key in here and not whole and inventory.has_all(version, "installed", "pending"),
                "incomplete": installed and not whole,
                "obsolete": inventory.is_obsolete(version),
                "protected": key in protected or (booted and installed),
                "booted": booted,
            }
        )
    return entries
