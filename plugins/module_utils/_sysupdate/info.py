"""sysupdate_info: the definitions and versions of a host as plain data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from .._formats.patterns import Pattern
from .._formats.versions import VersionKey, has_version, version_key
from .._payload.downloader import Downloader
from .._payload.progress import read_progress
from .._system.files.root import Root
from .._system.machine import Machine
from .._values import typed
from .definitions.catalog import Catalog, Component, Feature, selected_catalog
from .definitions.transfer import SourceDefinition, TargetDefinition, Transfer
from .history import Entry, read_history
from .options import Selection
from .state.installed import Installed
from .state.instance import State
from .state.snapshot import Snapshot
from .state.suggestion import is_suggested


@dataclass(frozen=True)
class InfoOptions:
    selection: Selection
    offline: bool = False

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> InfoOptions:
        return typed(cls, params, selection=Selection.from_params(params))


@dataclass(frozen=True)
class FeatureReport(Feature):
    transfers: tuple[str, ...] = ()
    suggested: bool | None = None


@dataclass(frozen=True)
class ComponentReport(Component):
    suggested: bool | None = None


@dataclass(frozen=True)
class VersionReport:
    version: str
    installed: bool
    available: bool
    staged: bool
    incomplete: bool
    obsolete: bool
    protected: bool
    booted: bool
    revoked: bool
    held: str | None
    banned: str | None
    change_log: list[str]


@dataclass(frozen=True)
class InfoResult:
    """`transfers` have the keys of the table of settings."""

    transfers: list[dict[str, Any]]
    features: dict[str, FeatureReport]
    versions: list[VersionReport]
    candidate: str | None
    revoked: list[str]
    stepping_stones: list[str]
    components: list[str]
    component: ComponentReport | None
    booted_version: str | None
    current_version: str | None
    reboot_required: bool
    progress: object
    history: list[Entry]
    changed: bool = False


def describe(
    machine: Machine, options: InfoOptions, afterwards: Callable[[Downloader], None] = lambda downloader: None
) -> InfoResult:
    """`afterwards` may look at the manifests that were read."""
    selection = options.selection
    catalog = selected_catalog(machine, selection)
    component = catalog.own_component
    with Downloader(machine, selection.sources.download) as downloader:
        snapshot = Snapshot(catalog, downloader, selection)
        installed = snapshot.installed
        broken = any(transfer.enabled and transfer.name in installed.errors for transfer in snapshot.transfers)
        online = not options.offline and not broken
        if not online:
            snapshot.recalls.stay_offline()
        revoked, stepping_stones = snapshot.recalls.revoked(), snapshot.recalls.stepping_stones()
        available = snapshot.available() if online else {}
        best = snapshot.best_version() if online and component.enabled else None
        afterwards(downloader)
    if not snapshot.transfers and not options.offline:
        machine.warn(str(catalog.nothing_defined()))
    if installed.unread:
        machine.warn(str(installed.unread))
    current = installed.current_version()
    return InfoResult(
        transfers=[_transfer(machine.root, transfer, installed, best or current) for transfer in snapshot.transfers],
        features=describe_features(catalog, snapshot.transfers),
        versions=_versions(installed, available, revoked),
        candidate=best if best and not installed.has_all(best, State.INSTALLED) else None,
        revoked=revoked,
        stepping_stones=stepping_stones,
        components=catalog.components(),
        component=ComponentReport(**vars(component), suggested=is_suggested(machine, component))
        if catalog.component
        else None,
        booted_version=installed.booted,
        current_version=current,
        reboot_required=installed.needs_reboot(current),
        progress=read_progress(machine.root),
        history=read_history(machine.root, catalog.component),
    )


def describe_features(catalog: Catalog, transfers: list[Transfer]) -> dict[str, FeatureReport]:
    users: dict[str, dict[str, None]] = {}
    for transfer in transfers:
        for name in transfer.features + transfer.requisite_features:
            users.setdefault(name, {})[transfer.name] = None
    return {
        name: FeatureReport(
            **vars(one), transfers=tuple(users.get(name, ())), suggested=is_suggested(catalog.machine, one)
        )
        for name, one in catalog.features().items()
    }


def _transfer(root: Root, transfer: Transfer, installed: Installed, version: str | None) -> dict[str, Any]:
    described = _plain(transfer)
    del described["undefined_feature"]
    described["change_log"] = transfer.change_log_of(version) if version else list(transfer.change_log)
    described["source"]["path"] = transfer.source.printable_path
    described["target"]["match_partition_type"] = transfer.target.partition_type_name
    described["target"]["mode"] = None if transfer.target.mode is None else f"{transfer.target.mode:04o}"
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


def _versions(installed: Installed, available: dict[VersionKey, str], revoked: list[str]) -> list[VersionReport]:
    here = {version_key(version): version for version in installed.versions(State.INSTALLED, State.PENDING)}
    protected = {version_key(version) for one in installed.enabled for version in one.transfer.protect_version}
    with_log = [target.transfer for target in installed.enabled if target.transfer.change_log]
    entries = []
    for key, version in sorted({**available, **here}.items(), reverse=True):
        present = key in here and installed.has_any(version)
        whole = present and installed.has_all(version, State.INSTALLED)
        booted = installed.is_booted(version)
        parts = ((one, one.find(version, State.INSTALLED, State.PENDING)) for one in installed.enabled if key in here)
        held = next(filter(None, (installed.protection(target, part) for target, part in parts if part)), None)
        entries.append(
            VersionReport(
                version=version,
                installed=present,
                available=key in available,
                staged=key in here and not whole and installed.has_all(version, State.INSTALLED, State.PENDING),
                incomplete=present and not whole,
                obsolete=installed.is_obsolete(version),
                protected=key in protected or bool(held),
                booted=booted,
                revoked=has_version(revoked, version),
                held=held,
                banned=installed.ban(version),
                change_log=list(dict.fromkeys(url for one in with_log for url in one.change_log_of(version))),
            )
        )
    return entries
