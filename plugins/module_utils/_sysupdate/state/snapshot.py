"""All that a plan is made from. A source is read only when something is asked about it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._formats.urls import printable_url
from ..._formats.versions import VersionKey, compare_versions, sort_versions, version_key
from ..._payload.downloader import Downloader
from ..definitions.catalog import Catalog
from .installed import read_inventory
from .missing import Part, prepare_part
from .receipts import Receipts
from .source import Offer, read_offers
from .target import Holding, Instance

_VERSIONS_SHOWN = 10


class Survey:
    def __init__(self, catalog: Catalog, downloader: Downloader, params: Mapping[str, Any]) -> None:
        self.catalog = catalog
        self.downloader = downloader
        self.transfers = catalog.transfers(params.get("transfers"))
        if instances_max := params.get("instances_max"):
            self.transfers = [
                replace(transfer, target=replace(transfer.target, instances_max=instances_max))
                for transfer in self.transfers
            ]
        self.inventory = read_inventory(catalog, self.transfers)
        self._params = params
        self._offers: dict[str, dict[VersionKey, Offer]] = {}

    def require_readable(self, *, only_optional: bool = False) -> None:
        """An unreadable target stops the run only if the run would write to it."""
        for transfer in self.transfers:
            if error := self.inventory.errors.get(transfer.name):
                if transfer.enabled and (transfer.is_optional or not only_optional):
                    raise error
                self.catalog.machine.warn(f"{error.message}; this transfer was passed over")

    def offers(self, holding: Holding) -> dict[VersionKey, Offer]:
        transfer = holding.transfer
        if transfer.name not in self._offers:
            self._offers[transfer.name] = read_offers(
                self.catalog.machine.root,
                transfer,
                self.downloader,
                verify=self._params.get("verify"),
                transfer_source=self._params.get("transfer_source"),
            )
        return self._offers[transfer.name]

    def available(self) -> dict[VersionKey, str]:
        """The versions that the source of every enabled transfer has."""
        first, *others = [self.offers(holding) for holding in self.inventory.enabled] or [{}]
        return {key: offer.fields.version for key, offer in first.items() if all(key in other for other in others)}

    def best_version(self) -> str | None:
        """The newest that is whole or can be made whole, and is no step back from what runs."""
        inventory = self.inventory
        known = {version_key(version): version for version in inventory.versions("pending", "installed")}
        for key, version in self.available().items():
            known.setdefault(key, version)
        floors = [inventory.linked_version(), inventory.booted if inventory.has_any(inventory.booted) else None]
        for key in sorted(known, reverse=True):
            version = known[key]
            if inventory.is_obsolete(version) or any(compare_versions(version, floor) < 0 for floor in floors if floor):
                return None
            if all(
                key in self.offers(holding) or holding.find(version, "installed", "pending")
                for holding in inventory.enabled
            ):
                return version
        return None

    def distrust_changed_stages(self, version: str) -> None:
        """A stage may have lain there for days. One whose bytes have changed since is fetched again."""
        receipts = Receipts(self.catalog.machine.root)
        holdings = []
        for holding in self.inventory.holdings:
            instances = []
            for instance in holding.instances:
                if holding.transfer.enabled and instance.is_version(version) and _changed(receipts, holding, instance):
                    self.catalog.machine.warn(f"the staged {instance.name} has changed since it was verified")
                    instance = replace(instance, state="partial")
                instances.append(instance)
            holdings.append(replace(holding, instances=tuple(instances)))
        self.inventory = replace(self.inventory, holdings=tuple(holdings))

    def missing_parts(self, version: str, holdings: Sequence[Holding]) -> list[Part]:
        parts: dict[tuple[object, ...], Part] = {}
        for holding in holdings:
            if holding.find(version, "installed", "pending"):
                continue
            if self.inventory.is_obsolete(version):
                raise FleetError(ErrorCode.VERSION_OBSOLETE, f"version {version} is older than MinVersion= allows")
            part = prepare_part(holding, self._offer(holding, version), self.downloader)
            # Two transfers may name one file, so that either of two features brings it in.
            first = parts.setdefault((part.path, holding.table and holding.transfer.target.match_partition_type), part)
            if first.payload != part.payload:
                raise FleetError(
                    ErrorCode.INVALID_DEFINITION,
                    f"{first.holding.transfer.name} and {holding.transfer.name} would both write {part.name}",
                )
        return list(parts.values())

    def _offer(self, holding: Holding, version: str) -> Offer:
        offers = self.offers(holding)
        if version_key(version) in offers:
            return offers[version_key(version)]
        newest = sort_versions(offer.fields.version for offer in offers.values())[-_VERSIONS_SHOWN:]
        raise FleetError(
            ErrorCode.VERSION_UNAVAILABLE,
            f"{holding.transfer.name}: {printable_url(holding.transfer.source.path)} has no version {version}",
            hint=f"Its newest are {', '.join(newest)}." if newest else "No name there matches MatchPattern=.",
        )


def _changed(receipts: Receipts, holding: Holding, instance: Instance) -> bool:
    if instance.staged and instance.partition:
        return not instance.staged.is_intact(instance.path, instance.partition)
    return instance.state == "pending" and receipts.contradict(holding, instance)
