"""All that a plan is made from. A source is read only when something is asked about it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import VersionKey, compare_versions, sort_versions, version_key
from ..._payload.repositories import Repositories
from ..definitions.catalog import Catalog
from ..definitions.transfer import Transfer
from ..options import STRICT, Rules, Selection
from .installed import Installed, read_installed
from .instance import Instance, State
from .locations import Listings
from .new_instance import NewInstance, prepare_instance
from .owners import Claim, Owners, read_claims
from .recalls import Recalls
from .sources.choice import SOURCES
from .sources.interface import SourceInstance
from .targets.interface import Target

if TYPE_CHECKING:
    from .receipts import Receipts

_SHOWN = 10


class Snapshot:
    def __init__(
        self,
        catalog: Catalog,
        downloader: Repositories,
        selection: Selection,
        instances_max: int | None = None,
        *,
        claims: Sequence[Claim] | None = None,
        rules: Rules = STRICT,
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
        self._rules = rules
        # Definitions that a task brings depend on the host's files only for their features.
        is_inline = selection.transfers is not None
        needs_files = not is_inline or any(transfer.is_optional for transfer in self.transfers)
        self._unread = catalog.unread(only_features=is_inline) if needs_files else None
        self.installed = self.read_again()
        if selection.sources.download.credential.authorization:
            note_sources(downloader, catalog, self.transfers, claims)
        root, warn, listings = catalog.machine.root, catalog.machine.warn, Listings()
        self._sources = {
            transfer.name: SOURCES[transfer.source.type](root, transfer, downloader, selection.sources, warn, listings)
            for transfer in self.transfers
        }
        self.enabled_sources = [self._sources[one.transfer.name] for one in self.installed.enabled]
        self.recalls = Recalls(catalog.machine, self.enabled_sources)

    def read_again(self) -> Installed:
        return read_installed(self.catalog, self.transfers, self._owners, self._rules, self._unread)

    def require_readable(self, *, only_optional: bool = False) -> None:
        """An unreadable target stops the run only if the run would write to it."""
        for transfer in self.transfers:
            if error := self.installed.errors.get(transfer.name):
                if transfer.enabled and (transfer.is_optional or not only_optional):
                    raise error
                self.catalog.machine.warn(f"{error.message}; this transfer was passed over")

    def available(self) -> dict[VersionKey, str]:
        """The versions that the source of every enabled transfer has."""
        first, *others = [self._offers(target) for target in self.installed.enabled] or [{}]
        if self._gap:
            self.catalog.machine.warn(self._gap)
        return {
            key: instance.fields.version for key, instance in first.items() if all(key in other for other in others)
        }

    def refusal(self, version: str) -> FleetError | None:
        """Why no part of the version may be installed, however it is asked for."""
        if self.installed.is_obsolete(version):
            return FleetError(ErrorCode.VERSION_OBSOLETE, f"version {version} is older than MinVersion= allows")
        return self.recalls.refusal(version)

    def best_version(self) -> str | None:
        """The newest that may be installed, is whole or can be made whole, and is no step back from what runs."""
        installed = self.installed
        known = {version_key(version): version for version in installed.versions(State.PENDING, State.INSTALLED)}
        for key, version in self.available().items():
            known.setdefault(key, version)
        floors = [installed.linked_version(), installed.booted if installed.has_any(installed.booted) else None]
        for key in sorted(known, reverse=True):
            version = known[key]
            if any(compare_versions(version, floor) < 0 for floor in floors if floor):
                return None
            if self.refusal(version) or self._lacking(version):
                continue
            if not (ban := installed.ban(version)):
                return version
            self.catalog.machine.warn(f"version {version} is passed over, as it {ban}")
        return None

    def require_some_version(self) -> None:
        """For a host on which nothing is installed, and for which there is no best version."""
        if not self.available() and (revoked := self.recalls.revoked()):
            self.recalls.require_not_revoked(revoked[-1], self.installed)
        sources = [self._sources[target.transfer.name] for target in self.installed.enabled]
        if unmatched := next((source for source in sources if not source.instances), None):
            raise FleetError(ErrorCode.VERSION_UNAVAILABLE, f"no version is installed, and {unmatched.no_match()}")
        if self._gap and not self.available():
            raise FleetError(ErrorCode.VERSION_UNAVAILABLE, f"no version is installed, and {self._gap}")

    def distrust_revoked_stages(self) -> None:
        """systemd-sysupdate might install what is left staged."""
        for instance in [one for target in self.installed.enabled for one in target.having(State.PENDING)]:
            if self.recalls.refusal(instance.version):
                self._distrust(instance, f"the staged {instance.name} is of a revoked version, and is dropped")

    def distrust_changed_stages(self, version: str) -> None:
        """A stage may have lain there for days. One whose bytes have changed since is fetched again."""
        if not self.installed.versions(State.PENDING, State.PARTIAL):
            return
        from .builds import changed_stages

        for instance in list(changed_stages(self._receipts, self.installed.enabled, version)):
            self._distrust(instance, f"the staged {instance.name} has changed since it was verified")

    def staged_from(self, version: str) -> dict[str, str]:
        """For each transfer that has staged it, the hash that the manifest gave then, where that is on record."""
        staged = ((target, target.find(version, State.PENDING)) for target in self.installed.enabled)
        hashes = {target.transfer.name: self._receipts.source_of(target, one) for target, one in staged if one}
        return {name: sha256 for name, sha256 in hashes.items() if sha256}

    def distrust_other_builds(self, version: str) -> None:
        """What the host has of a version is completed only by parts of the same manifest. This reads the sources."""
        installed = self.installed
        has_part = any(target.find(version, State.INSTALLED, State.PENDING) for target in installed.enabled)
        if not has_part or installed.has_all(version, State.INSTALLED):
            return
        from .builds import Build

        build = Build(self._receipts, installed, self._sources, version)
        apart = build.staged_apart()
        for target, instance in build.installed_apart():
            reason = installed.protection(target, instance)
            if reason and build.is_republished:
                raise FleetError(
                    ErrorCode.VERSION_PROTECTED,
                    f"version {version} was published again with other bytes, and {instance.name} cannot be "
                    f"replaced: it is {reason}",
                    hint="Publish the new build under a version of its own.",
                )
            apart += [] if reason else [instance]
        for instance in apart:
            self._distrust(instance, f"{instance.name} is fetched again, as it may be of another build of {version}")

    def missing_instances(self, version: str, targets: Sequence[Target]) -> list[NewInstance]:
        """Raises if a part is to be installed, be it a staged one, and the version may not be."""
        if not all(target.find(version, State.INSTALLED) for target in targets) and (error := self.refusal(version)):
            raise error
        missing: dict[tuple[object, ...], NewInstance] = {}
        for target in targets:
            if target.find(version, State.INSTALLED, State.PENDING):
                continue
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
        if instance := self._offers(target).get(version_key(version)):
            return instance
        newest = self._newest(target)
        raise FleetError(
            ErrorCode.VERSION_UNAVAILABLE,
            f"{target.transfer.name}: {target.transfer.source.printable_path} has no version {version}",
            hint=f"Its newest are {newest}." if newest else self._sources[target.transfer.name].no_match(),
        )

    def _offers(self, target: Target) -> dict[VersionKey, SourceInstance]:
        return self.recalls.without_revoked(self._sources[target.transfer.name])

    def _lacking(self, version: str) -> list[Target]:
        """The transfers that neither have it nor can get it."""
        key, states = version_key(version), (State.INSTALLED, State.PENDING)
        return [
            one for one in self.installed.enabled if key not in self._offers(one) and not one.find(version, *states)
        ]

    @functools.cached_property
    def _gap(self) -> str | None:
        """Which transfers keep the others from a version newer than any that all of them have, if some do."""
        offering: dict[VersionKey, list[Target]] = {}
        for target in self.installed.enabled:
            for key in self._offers(target):
                offering.setdefault(key, []).append(target)
        whole = [key for key, targets in offering.items() if len(targets) == len(self.installed.enabled)]
        whole += map(version_key, self.installed.whole_versions())
        newest = max(whole, default=())

        def weight(key: VersionKey) -> tuple[int, int, VersionKey]:
            return sum(target.transfer.is_os_part for target in offering[key]), len(offering[key]), key

        wanted = max((key for key in offering if key > newest), key=weight, default=None)
        version = self._offers(offering[wanted][0])[wanted].fields.version if wanted else ""
        if not wanted or not (lacking := self._lacking(version)):
            return None
        causes = "; ".join(f"{one.transfer.name} has {self._newest(one) or 'no version'}" for one in lacking[:_SHOWN])
        return (
            f"version {version} of {offering[wanted][0].transfer.name} is held back by transfers that lack it: "
            f"{causes}. A transfer with versions of its own belongs in a component"
        )

    def _newest(self, target: Target) -> str:
        return ", ".join(sort_versions(one.fields.version for one in self._offers(target).values())[-_SHOWN:])

    @functools.cached_property
    def _receipts(self) -> Receipts:
        from .receipts import Receipts

        return Receipts(self.catalog.machine.root)

    def _distrust(self, doubted: Instance, warning: str) -> None:
        """It then counts as half written, so that it goes and is fetched again."""
        self.catalog.machine.warn(warning)

        def without(target: Target) -> Target:
            instances = (
                replace(one, state=State.PARTIAL) if one.key == doubted.key else one for one in target.instances
            )
            return replace(target, instances=tuple(instances))

        self.installed = replace(self.installed, targets=tuple(map(without, self.installed.targets)))


def note_sources(
    downloader: Repositories, catalog: Catalog, own: Sequence[Transfer], claims: Sequence[Claim] | None
) -> None:
    """One credential is often set for all tasks of a host, so the servers of its other components count too."""
    claims = read_claims(catalog, [None, *catalog.components()]) if claims is None else claims
    of_the_os = [claim.transfer for claim in claims if claim.component is None] if catalog.component else own
    downloader.note_sources(
        (transfer.source.path for transfer in (*own, *(claim.transfer for claim in claims))),
        of_the_os=(transfer.source.path for transfer in of_the_os if not transfer.is_optional),
    )
