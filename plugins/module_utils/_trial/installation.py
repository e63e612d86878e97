"""What is installed on a host and what it can obtain, as a rollout sees it, and the call that changes that."""

from __future__ import annotations

from dataclasses import dataclass

from .._errors import ErrorCode, FleetError
from .._formats.versions import sort_versions, version_key
from .._payload.downloader import Downloader
from .._system.machine import Machine
from .._sysupdate.definitions.catalog import selected_catalog
from .._sysupdate.definitions.transfer import BootRole
from .._sysupdate.options import Selection
from .._sysupdate.state.booted import core
from .._sysupdate.state.installed import Installed
from .._sysupdate.state.instance import State
from .._sysupdate.state.snapshot import Snapshot
from .._sysupdate.state.targets.interface import Target
from .._sysupdate.update import UpdateOptions, UpdateResult, UpdateState, update
from .options import StepOptions


@dataclass(frozen=True)
class Installation:
    """`offered` is None unless the sources were read. `directories` are the targets, within the root."""

    installed: Installed
    obtainable: list[str]
    offered: list[str] | None
    directories: tuple[str, ...]

    @property
    def versions(self) -> list[str]:
        return self.installed.versions(State.INSTALLED)[::-1]

    @property
    def entry_targets(self) -> list[Target]:
        return [target for target in self.installed.enabled if target.transfer.boot_role >= BootRole.IMAGE]

    @property
    def counts_boots(self) -> bool:
        """Whether sysupdate still knows a boot entry that has a counter."""
        targets = [target.definition for target in self.entry_targets]
        return bool(targets) and all(any("+@l-@d" in one.text for one in target.match_pattern) for target in targets)

    @property
    def has_links(self) -> bool:
        return any(target.link for target in self.installed.enabled)

    @property
    def replaces_only_usr(self) -> bool:
        return {target.transfer.os_mount for target in self.installed.enabled if target.table} == {"usr"}

    def transfers_with(self, version: str | None) -> list[str]:
        """The transfers that hold it, of those that a version cannot do without."""
        return [one.transfer.name for one in core(self.installed.targets) if one.find(version, State.INSTALLED)]

    def installs(self, path: str) -> bool:
        return path.startswith(self.directories)


def read_installation(machine: Machine, selection: Selection, *, offline: bool) -> Installation:
    with Downloader(machine, selection.sources.download) as downloader:
        snapshot = Snapshot(selected_catalog(machine, selection), downloader, selection)
        if not snapshot.transfers:
            raise snapshot.catalog.nothing_defined()
        snapshot.require_readable()
        installed = snapshot.installed
        if not installed.enabled:
            raise FleetError(ErrorCode.NO_TRANSFERS, "every transfer belongs to a feature that is off")
        available = [] if offline else [one for one in snapshot.available().values() if not installed.is_obsolete(one)]
    states = State.INSTALLED, State.PENDING
    here = [one for one in installed.versions(*states) if installed.has_all(one, *states)]
    return Installation(
        installed,
        obtainable=sort_versions({version_key(one): one for one in (*available, *here)}.values())[::-1],
        offered=None if offline else available,
        directories=tuple(f"{machine.root.inside(one.location)}/" for one in installed.enabled if not one.table),
    )


def update_to(
    machine: Machine, options: StepOptions, state: UpdateState, version: str, *, check_mode: bool = False
) -> UpdateResult:
    wanted = UpdateOptions(options.selection, state, version, lock_timeout=options.lock_timeout)
    return update(machine, wanted, check_mode=check_mode, sets_next_boot=True)
