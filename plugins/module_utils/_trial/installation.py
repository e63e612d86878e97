"""The update and extension code, as a rollout sees it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.versions import sort_versions, version_key
from .._payload.downloader import Downloader
from .._payload.options import DownloadOptions
from .._system.boot.menu import BootMenu
from .._system.boot.menu_files import read_menu
from .._system.machine import Machine
from .._sysupdate.definitions.catalog import selected_catalog
from .._sysupdate.definitions.transfer import BootRole
from .._sysupdate.state.booted import core
from .._sysupdate.state.installed import Inventory
from .._sysupdate.state.snapshot import Survey
from .._sysupdate.state.target import Holding
from .._sysupdate.update import update


@dataclass(frozen=True)
class Layout:
    """`menu` is there where versions start through the boot menu. `directories` are the targets, within the root."""

    inventory: Inventory
    running: str | None
    obtainable: list[str]
    menu: BootMenu | None
    directories: tuple[str, ...]

    @property
    def installed(self) -> list[str]:
        return self.inventory.versions("installed")[::-1]

    @property
    def entry_holdings(self) -> list[Holding]:
        return [holding for holding in self.inventory.enabled if holding.transfer.boot_role >= BootRole.IMAGE]

    @property
    def counts_boots(self) -> bool:
        """Whether sysupdate still knows a boot entry that has a counter."""
        targets = [holding.transfer.target for holding in self.entry_holdings]
        return bool(targets) and all(any("+@l-@d" in one.text for one in target.match_pattern) for target in targets)

    @property
    def has_links(self) -> bool:
        return any(holding.link for holding in self.inventory.enabled)

    @property
    def replaces_only_usr(self) -> bool:
        return {holding.transfer.os_mount for holding in self.inventory.enabled if holding.table} == {"usr"}

    @property
    def discovers(self) -> bool:
        """Whether a kernel of this host mounts the newest partitions, and not its own."""
        return bool(self.menu and any(entry.discovers for entry in self.menu.entries if not entry.profile.number))

    def parts_of(self, version: str | None) -> list[str]:
        """The transfers that hold it, of those that a version cannot do without."""
        return [one.transfer.name for one in core(self.inventory.holdings) if one.find(version, "installed")]

    def installs(self, path: str) -> bool:
        return path.startswith(self.directories)


class Engine:
    def __init__(self, machine: Machine, params: Mapping[str, Any]) -> None:
        self._machine, self._params = machine, params

    def layout(self, *, offline: bool) -> Layout:
        with Downloader(self._machine, DownloadOptions.from_params(self._params)) as downloader:
            survey = Survey(selected_catalog(self._machine, self._params), downloader, self._params)
            if not survey.transfers:
                raise survey.catalog.nothing_defined()
            survey.require_readable()
            inventory = survey.inventory
            if not inventory.enabled:
                raise FleetError(ErrorCode.NO_TRANSFERS, "every transfer belongs to a feature that is off")
            offered = [] if offline else [one for one in survey.available().values() if not inventory.is_obsolete(one)]
        here = [
            one for one in inventory.versions("installed", "pending") if inventory.has_all(one, "installed", "pending")
        ]
        activation = self._params["activation"]
        return Layout(
            inventory,
            running=inventory.current_version() if activation == "refresh" else inventory.booted,
            obtainable=sort_versions({version_key(one): one for one in (*offered, *here)}.values())[::-1],
            menu=(inventory.menu or read_menu(self._machine)) if activation == "boot" else None,
            directories=tuple(
                f"{self._machine.root.inside(one.location)}/" for one in inventory.enabled if not one.table
            ),
        )

    def update(self, state: str, version: str | None, *, check_mode: bool = False) -> dict[str, Any]:
        params = {**self._params, "state": state, "version": version}
        return update(self._machine, params, check_mode=check_mode, sets_next_boot=True)
