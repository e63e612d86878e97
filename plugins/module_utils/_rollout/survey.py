"""Where a host stands, and what would go wrong on its way to a version. Nothing here changes the host."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._errors import FleetError, as_fleet_error
from .._formats.versions import compare_versions, newest_version
from .._system.boot_menu import BootMenu, read_menu
from .._system.machine import Machine
from .._system.release import os_release_fields
from .._system.services import has_manager
from .._system.writable import require_writable
from .boot_trial import entry_if_any
from .engine import Engine, Layout
from .guard import choose_guard
from .record import Record, boot_id, read_record


def survey(machine: Machine, engine: Engine, params: Mapping[str, Any]) -> dict[str, Any]:
    version, going_back = params["version"], params["going_back"]
    record = read_record(machine.root, params)
    layout = engine.layout(offline=True)
    trial = _unfinished_trial(machine, record, layout)
    if not going_back and version not in (*layout.obtainable, layout.running or ""):
        try:
            layout = engine.layout(offline=False)
        except FleetError:
            # A trial can be finished without the repository.
            if not trial:
                raise
    menu = read_menu(machine) if params["activation"] == "boot" else None
    bad = [v for v in layout.installed if menu and any(entry.name.status == "bad" for entry in menu.entries_of(v))]
    if version is None:
        side = -1 if going_back else 1
        choices = layout.installed if going_back else layout.obtainable
        version = newest_version(v for v in choices if compare_versions(v, layout.running or "") == side)
    release = os_release_fields(machine)
    rehearsal = _Rehearsal(machine, engine, params, layout, menu)
    return {
        "image": params["component"] or release.get("IMAGE_ID") or release.get("ID", "linux"),
        "running": layout.running,
        "installed": layout.installed,
        "obtainable": layout.obtainable,
        "rejected": sorted({*record.rejected, *bad}),
        "trial": trial,
        "rehearsal": rehearsal.of(version, record) if version and version != layout.running else None,
    }


def _unfinished_trial(machine: Machine, record: Record, layout: Layout) -> dict[str, Any] | None:
    trial = record.trial
    if not trial or trial.state == "closed":
        return None
    on_it = layout.running == trial.version
    if not on_it and layout.running != trial.previous:
        # Something else has moved the host on since.
        return None
    if trial.state == "rejected":
        phase = "rejected"
    elif on_it and (trial.state != "arming" or trial.boot_id != boot_id(machine.root)):
        phase = "confirmed" if trial.state == "confirmed" else "running"
    elif trial.state == "arming" or (trial.state == "open" and trial.boot_id == boot_id(machine.root)):
        phase = "armed"
    else:
        phase = "fell_back"
    return {"version": trial.version, "previous": trial.previous, "phase": phase, "guard": trial.guard}


class _Rehearsal:
    def __init__(
        self, machine: Machine, engine: Engine, params: Mapping[str, Any], layout: Layout, menu: BootMenu | None
    ) -> None:
        self._machine, self._engine, self._params, self._layout, self._menu = machine, engine, params, layout, menu

    def of(self, version: str, record: Record) -> dict[str, Any]:
        result: dict[str, Any] = {"version": version, "bytes": 0, "guard": None, "risks": {}, "error": None}
        try:
            require_writable(record.path)
            if self._params["activation"] == "refresh":
                self._require_refreshable(version)
            if self._menu and self._params["going_back"]:
                self._menu.entry_of(version)
            if not self._params["going_back"]:
                plan = self._engine.update("present", version, check_mode=True)
                guard, unguarded = self._guard()
                risks = {
                    "no_fallback": self._no_fallback(plan["actions"]),
                    "no_guard": unguarded and f"it cannot come back by itself if {version} has no network: {unguarded}",
                    "lost_extensions": self._lost_extensions(version),
                }
                result.update(bytes=plan["bytes_to_download"], guard=guard, risks={k: v for k, v in risks.items() if v})
        except (FleetError, OSError) as caught:
            error = as_fleet_error(caught)
            result.update(error=error.code, problem=str(error))
        return result

    def _require_refreshable(self, version: str) -> None:
        if self._params["restart_units"] and not has_manager(self._machine.root):
            cause = f"{self._machine.root.path} is not a running system with systemd"
            raise FleetError("invalid_option", f"rollout_restart_units is set, but {cause}")
        is_older = compare_versions(version, self._layout.running or "") < 0
        if is_older and not (self._layout.has_links or self._params["going_back"]):
            cause = f"with no CurrentSymlink=, {version} cannot be current beside {self._layout.running}"
            raise FleetError("invalid_option", cause, hint="Use the rollback playbook.")

    def _guard(self) -> tuple[str | None, str]:
        if self._params["activation"] == "refresh":
            return None, ""
        booted = self._menu.booted_entry if self._menu else None
        return choose_guard(self._machine, self._params["guard"], booted, self._layout)

    def _no_fallback(self, actions: list[dict[str, Any]]) -> str:
        running, menu = self._layout.running, self._menu
        if any(action["action"] == "remove" and action["version"] == running for action in actions):
            cause = f"making room would remove {running}; raise InstancesMax= or set ProtectVersion="
        elif not menu:
            return ""
        elif not self._layout.has_boot_entries:
            cause = "no transfer installs a boot entry; set rollout_boot_tasks, or rollout_reboot: false"
        elif not entry_if_any(menu, running):
            cause = f"no boot entry has the running version {running}; for another boot loader, set rollout_boot_tasks"
        elif menu.has_variables:
            return ""
        elif not self._layout.counts_boots:
            cause = "it has neither systemd-boot's EFI variables nor a boot counter (+@l-@d) in its entries' pattern"
        elif any("*" not in pattern for pattern in (menu.default, menu.configured) if pattern):
            cause = "its default entry is fixed, and without EFI variables no other can be asked for once"
        else:
            self._machine.warn("with no EFI variables, only a guard keeps systemd from marking the new version good")
            return ""
        return f"it has no way to fall back: {cause}"

    def _lost_extensions(self, version: str) -> str:
        if self._params["activation"] == "refresh":
            return ""
        release = os_release_fields(self._machine)
        changes = {"VERSION_ID": version} if release.get("VERSION_ID") == self._layout.running else {}
        lost = self._engine.extensions_lost({**changes, **self._params["next_release"]}, self._layout)
        return f"on {version} these extensions would stop merging: {'; '.join(lost)}" if lost else ""
