"""All that a plan is made from. A source is read only when something is asked about it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import VersionKey, compare_versions, sort_versions, version_key
from ..._payload.downloader import Downloader
from ..definitions.catalog import Catalog
from ..options import Selection
from .installed import Installed, read_installed
from .instance import Instance, State
from .new_instance import NewInstance, prepare_instance
from .owners import Claim, Owners
from .sources.choice import SOURCES
from .sources.interface import SourceInstance
from .targets.interface import Target

if TYPE_CHECKING:
    from .receipts import Receipts

_VERSIONS_SHOWN = 10


class Snapshot:
    def __init__(
        self,
        catalog: Catalog,
        downloader: Downloader,
        selection: Selection,
        instances_max: int | None = None,
        *,
        claims: Sequence[Claim] | None = None,
    ) -> None:
        """A run over several components reads the `claims` of all of them once."""
        self.catalog = catalog
        self.is_hosts_own = catalog.is_hosts_own and selection.transfers is None
        self._owners = Owners(catalog, claims, stand_in=not self.is_hosts_own)
        self.transfers = catalog.transfers(selection.transfers)
        if instances_max:
            self.transfers = [
                replace(transfer, target=replace(transfer.target, instances_max=instances_max))
                for transfer in self.transfers
            ]
        self.installed = self.read_again()
        root, warn = catalog.machine.root, catalog.machine.warn
        self._sources = {
            transfer.name: SOURCES[transfer.source.type](root, transfer, downloader, selection.sources, warn)
            for transfer in self.transfers
        }

    def read_again(self) -> Installed:
        return read_installed(self.catalog, self.transfers, self._owners)

    def require_readable(self, *, only_optional: bool = False) -> None:
        """An unreadable target stops the run only if the run would write to it."""
        for transfer in self.transfers:
            if error := self.installed.errors.get(transfer.name):
                if transfer.enabled and (transfer.is_optional or not only_optional):
                    raise error
                self.catalog.machine.warn(f"{error.message}; this transfer was passed over")

    def available(self) -> dict[VersionKey, str]:
        """The versions that the source of every enabled transfer has."""
        first, *others = [self._sources[target.transfer.name].instances for target in self.installed.enabled] or [{}]
        return {
            key: instance.fields.version for key, instance in first.items() if all(key in other for other in others)
        }

    def best_version(self) -> str | None:
        """The newest that is whole or can be made whole, and is no step back from what runs."""
        installed = self.installed
        known = {version_key(version): version for version in installed.versions(State.PENDING, State.INSTALLED)}
        for key, version in self.available().items():
            known.setdefault(key, version)
        floors = [installed.linked_version(), installed.booted if installed.has_any(installed.booted) else None]
        for key in sorted(known, reverse=True):
            version = known[key]
            if installed.is_obsolete(version) or any(compare_versions(version, floor) < 0 for floor in floors if floor):
                return None
            if all(
                key in self._sources[target.transfer.name].instances
                or target.find(version, State.INSTALLED, State.PENDING)
                for target in installed.enabled
            ):
                return version
        return None

    def distrust_changed_stages(self, version: str) -> None:
        """A stage may have lain there for days. One whose bytes have changed since is fetched again."""
        if not self.installed.versions(State.PENDING, State.PARTIAL):
            return
        from .receipts import Receipts

        receipts = Receipts(self.catalog.machine.root)
        targets = []
        for target in self.installed.targets:
            instances = []
            for instance in target.instances:
                if target.transfer.enabled and instance.is_version(version) and _changed(receipts, target, instance):
                    self.catalog.machine.warn(f"the staged {instance.name} has changed since it was verified")
                    instance = replace(instance, state=State.PARTIAL)
                instances.append(instance)
            targets.append(replace(target, instances=tuple(instances)))
        self.installed = replace(self.installed, targets=tuple(targets))

    def missing_instances(self, version: str, targets: Sequence[Target]) -> list[NewInstance]:
        missing: dict[tuple[object, ...], NewInstance] = {}
        for target in targets:
            if target.find(version, State.INSTALLED, State.PENDING):
                continue
            if self.installed.is_obsolete(version):
                raise FleetError(ErrorCode.VERSION_OBSOLETE, f"version {version} is older than MinVersion= allows")
            new = prepare_instance(target, self._sources[target.transfer.name], self._source_instance(target, version))
            self._owners.require_own(target, new.name)
            # Two transfers may name one file, so that either of two features brings it in.
            first = missing.setdefault((new.path, target.definition.partition_type_name), new)
            if first.payload != new.payload:
                raise FleetError(
                    ErrorCode.INVALID_DEFINITION,
                    f"{first.target.transfer.name} and {target.transfer.name} would both write {new.name}",
                )
        return list(missing.values())

    def _source_instance(self, target: Target, version: str) -> SourceInstance:
        source_instances = self._sources[target.transfer.name].instances
        if version_key(version) in source_instances:
            return source_instances[version_key(version)]
        newest = sort_versions(instance.fields.version for instance in source_instances.values())[-_VERSIONS_SHOWN:]
        raise FleetError(
            ErrorCode.VERSION_UNAVAILABLE,
            f"{target.transfer.name}: {target.transfer.source.printable_path} has no version {version}",
            hint=f"Its newest are {', '.join(newest)}." if newest else "No name there matches MatchPattern=.",
        )


def _changed(receipts: Receipts, target: Target, instance: Instance) -> bool:
    if instance.staged and instance.partition:
        return not instance.staged.is_intact(instance.path, instance.partition)
    return instance.state is State.PENDING and receipts.contradict(target, instance)
