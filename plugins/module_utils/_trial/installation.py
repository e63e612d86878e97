"""What is installed on a host, as a rollout sees it. Reading it needs none of the code that downloads."""

from __future__ import annotations

from dataclasses import dataclass

from .._errors import ErrorCode, FleetError
from .._system.machine import Machine
from .._sysupdate.definitions.catalog import selected_catalog
from .._sysupdate.definitions.transfer import BootRole
from .._sysupdate.options import Selection
from .._sysupdate.state.booted import core
from .._sysupdate.state.installed import Installed, read_installed
from .._sysupdate.state.instance import State
from .._sysupdate.state.owners import Owners
from .._sysupdate.state.targets.interface import Target


@dataclass(frozen=True)
class Installation:
    """`directories` are the targets, and `links` their CurrentSymlink=, both within the root."""

    installed: Installed
    directories: tuple[str, ...]
    links: tuple[str, ...]

    @property
    def versions(self) -> list[str]:
        return self.installed.versions(State.INSTALLED)[::-1]

    @property
    def entry_targets(self) -> list[Target]:
        return [target for target in self.installed.enabled if target.transfer.boot_role >= BootRole.IMAGE]

    @property
    def replaces_only_usr(self) -> bool:
        return {target.transfer.os_mount for target in self.installed.enabled if target.table} == {"usr"}

    def transfers_with(self, version: str | None) -> list[str]:
        """The transfers that hold it, of those that a version cannot do without."""
        return [one.transfer.name for one in core(self.installed.targets) if one.find(version, State.INSTALLED)]

    def installs(self, path: str) -> bool:
        return path.startswith(self.directories)


def read_installation(machine: Machine, selection: Selection) -> Installation:
    catalog, root = selected_catalog(machine, selection), machine.root
    transfers = catalog.transfers(selection.transfers)
    if not transfers:
        raise catalog.nothing_defined()
    owners = Owners(catalog, None, stand_in=not catalog.is_hosts_own or selection.transfers is not None)
    installed = read_installed(catalog, transfers, owners)
    for transfer in transfers:
        if transfer.enabled and transfer.name in installed.errors:
            raise installed.errors[transfer.name]
    if not installed.enabled:
        raise FleetError(ErrorCode.NO_TRANSFERS, "every transfer belongs to a feature that is off")
    return Installation(
        installed,
        directories=tuple(f"{root.inside(one.location)}/" for one in installed.enabled if not one.table),
        links=tuple(root.inside(one.link.path) for one in installed.enabled if one.link),
    )
