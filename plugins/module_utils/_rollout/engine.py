"""The update and extension code, as a rollout sees it. The module hands both in, since neither is imported here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import FleetError
from .._system.machine import Machine

_EXTENSION_KINDS = ("sysext", "confext")
_Core = Callable[..., dict[str, Any]]


@dataclass(frozen=True)
class Cores:
    describe: _Core
    update: _Core
    describe_extensions: _Core
    merge: _Core


@dataclass(frozen=True)
class Layout:
    """`counts_boots` says that sysupdate still knows a boot entry with a counter. `directories` are its targets."""

    running: str | None
    installed: list[str]
    obtainable: list[str]
    has_boot_entries: bool
    counts_boots: bool
    has_links: bool
    replaces_only_usr: bool
    directories: tuple[str, ...]


class Engine:
    def __init__(self, machine: Machine, cores: Cores, params: Mapping[str, Any]) -> None:
        self._machine, self._cores, self._params = machine, cores, params

    def layout(self, *, offline: bool) -> Layout:
        found = self._cores.describe(self._machine, {**self._params, "offline": offline})
        transfers = [transfer for transfer in found["transfers"] if transfer["enabled"]]
        if not transfers or any("error" in transfer for transfer in transfers):
            # describe only notes these. An update refuses them, with the cause and a hint.
            self.update("latest", None, check_mode=True)
            raise FleetError("no_transfers", "every transfer belongs to a feature that is off")
        targets = [transfer["target"] for transfer in transfers]
        patterns = [pattern for one in transfers if one["is_boot_entry"] for pattern in one["target"]["match_pattern"]]
        partitions = {
            target["match_partition_type"].partition("-")[0] for target in targets if target["type"] == "partition"
        }
        return Layout(
            running=found["current_version" if self._params["activation"] == "refresh" else "booted_version"],
            installed=[version["version"] for version in found["versions"] if version["installed"]],
            obtainable=[
                version["version"]
                for version in found["versions"]
                if version["staged"]
                or (version["installed"] and not version["incomplete"])
                or (version["available"] and not version["obsolete"])
            ],
            has_boot_entries=bool(patterns),
            counts_boots=any("+@l-@d" in pattern for pattern in patterns),
            has_links=any(target["current_symlink"] for target in targets),
            replaces_only_usr=partitions == {"usr"},
            directories=tuple(f"{target['resolved_path']}/" for target in targets),
        )

    def update(self, state: str, version: str | None, *, check_mode: bool = False) -> dict[str, Any]:
        params = {**self._params, "state": state, "version": version}
        return self._cores.update(self._machine, params, check_mode=check_mode)

    def refresh_extensions(self, layout: Layout) -> list[str]:
        """Says which of the component's own extensions do not merge, and why."""
        problems = []
        for kind in self._params["refresh"]:
            merged = self._cores.merge(self._machine, {"kind": kind, "lock_timeout": self._params["lock_timeout"]})
            if merged["skipped_extensions"]:
                problems += [
                    f"{image['name']} does not merge: {image['reason']}"
                    for image in self._cores.describe_extensions(self._machine, {"kind": kind})["images"]
                    if image["status"] in ("incompatible", "broken")
                    and image["resolved_path"].startswith(layout.directories)
                ]
        return problems

    def extensions_lost(self, release_changes: Mapping[str, Any], layout: Layout) -> list[str]:
        """Those that come from the transfers are left out: the update brings new ones."""
        lost = []
        for kind in _EXTENSION_KINDS if release_changes else ():
            found = self._cores.describe_extensions(self._machine, {"kind": kind, "next_os_release": release_changes})
            updated = {
                image["name"] for image in found["images"] if image["resolved_path"].startswith(layout.directories)
            }
            lost += [
                f"{one['name']} ({one['reason']})"
                for one in found["incompatible_with_next"]
                if one["name"] not in updated
            ]
        return lost
