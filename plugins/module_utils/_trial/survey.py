"""Where a host stands, and what would go wrong on its way to a version. Nothing here changes the host."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._errors import ErrorCode, FleetError, as_fleet_error
from .._formats.boot.entries import EntryStatus
from .._formats.versions import compare_versions, has_version, newest_version, same_version
from .._system.files.writable import require_writable
from .._system.machine import Machine
from .._system.os_release import os_release_fields
from .._system.services import has_manager
from . import extensions
from .activation.menu_risks import against_fallback, require_running_profile, require_safe_to_boot, wrong_boot
from .guard import choose_guard
from .health import require_runnable
from .installation import Engine, Layout
from .record import Record, boot_id, read_record


def survey(machine: Machine, engine: Engine, params: Mapping[str, Any]) -> dict[str, Any]:
    version, going_back = params["version"], params["going_back"]
    record = read_record(machine.root, params)
    layout = engine.layout(offline=True)
    trial = _unfinished_trial(machine, record, layout)
    if not going_back and not (version and has_version((*layout.obtainable, layout.running), version)):
        try:
            layout = engine.layout(offline=False)
        except FleetError:
            # A trial can be finished without the repository.
            if not trial:
                raise
    menu, whole = layout.menu, layout.inventory.whole_versions()
    bad = [v for v in layout.installed if menu and any(e.name.status is EntryStatus.BAD for e in menu.entries_of(v))]
    if version is None:
        side = -1 if going_back else 1
        choices = whole if going_back else layout.obtainable
        version = newest_version(v for v in choices if compare_versions(v, layout.running or "") == side)
    default = menu.default_entry if menu and not trial else None
    if menu and default and not menu.is_in_running_profile(default):
        machine.warn(f"it runs the profile {menu.running_profile}, which a rollout keeps; its default is {default.id}")
    release = os_release_fields(machine)
    rehearsal = _Rehearsal(machine, engine, params, layout)
    return {
        "image": params["component"] or release.get("IMAGE_ID") or release.get("ID", "linux"),
        "running": layout.running,
        "installed": layout.installed,
        "whole": whole,
        "obtainable": layout.obtainable,
        "rejected": sorted({*record.rejected, *bad}),
        "trial": trial,
        "rehearsal": rehearsal.of(version, record) if version and not same_version(version, layout.running) else None,
    }


def _unfinished_trial(machine: Machine, record: Record, layout: Layout) -> dict[str, Any] | None:
    trial = record.trial
    if not trial or trial.state == "closed":
        return None
    on_it = same_version(layout.running, trial.version)
    if not on_it and not same_version(layout.running, trial.previous):
        # Something else has moved the host on since.
        return None
    if trial.state == "rejected":
        phase = "rejected"
    elif on_it and (trial.state != "arming" or trial.boot_id != boot_id(machine.root)):
        phase = "confirmed" if trial.state == "confirmed" and not wrong_boot(layout, trial.profile) else "running"
    elif trial.state == "arming" or (trial.state == "open" and trial.boot_id == boot_id(machine.root)):
        phase = "armed"
    else:
        phase = "fell_back"
    return {"version": trial.version, "previous": trial.previous, "phase": phase, "guard": trial.guard}


class _Rehearsal:
    def __init__(self, machine: Machine, engine: Engine, params: Mapping[str, Any], layout: Layout) -> None:
        self._machine, self._engine, self._params, self._layout = machine, engine, params, layout
        self._menu = layout.menu

    def of(self, version: str, record: Record) -> dict[str, Any]:
        """An `error` stands in the way of any run, and a `refusal` only of one that switches the host."""
        result: dict[str, Any] = {"version": version, "bytes": 0, "guard": None, "risks": {}}
        kind = "error"
        try:
            require_writable(record.path)
            if self._params["activation"] == "refresh":
                self._require_refreshable(version)
            if not self._params["going_back"]:
                plan = self._engine.update("present", version, check_mode=True)
                guard, unguarded = self._guard()
                risks = {
                    "no_fallback": self._no_fallback(plan["actions"]),
                    "no_guard": unguarded and f"it cannot come back by itself if {version} has no network: {unguarded}",
                    "lost_extensions": self._lost_extensions(version),
                }
                result.update(bytes=plan["bytes_to_download"], guard=guard, risks={k: v for k, v in risks.items() if v})
            kind = "refusal"
            self._require_switchable(version)
        except (FleetError, OSError) as caught:
            error = as_fleet_error(caught)
            result[kind] = {"code": error.code, "problem": str(error)}
        return result

    def _require_switchable(self, version: str) -> None:
        require_runnable(self._machine, self._params["checks"])
        if self._menu:
            require_safe_to_boot(self._menu)
            require_running_profile(self._layout, version)
            if self._params["going_back"]:
                self._menu.entry_of(version)

    def _require_refreshable(self, version: str) -> None:
        if self._params["restart_units"] and not has_manager(self._machine.root):
            cause = f"{self._machine.root.path} is not a running system with systemd"
            raise FleetError(ErrorCode.INVALID_OPTION, f"rollout_restart_units is set, but {cause}")
        is_older = compare_versions(version, self._layout.running or "") < 0
        if is_older and not (self._layout.has_links or self._params["going_back"]):
            cause = f"with no CurrentSymlink=, {version} cannot be current beside {self._layout.running}"
            raise FleetError(ErrorCode.INVALID_OPTION, cause, hint="Use the rollback playbook.")

    def _guard(self) -> tuple[str | None, str]:
        if self._params["activation"] == "refresh":
            return None, ""
        booted = self._menu.booted_entry if self._menu else None
        return choose_guard(self._machine, self._params["guard"], booted, self._layout)

    def _no_fallback(self, actions: list[dict[str, Any]]) -> str:
        running, menu = self._layout.running, self._menu
        if any(action["action"] == "remove" and same_version(action["version"], running) for action in actions):
            cause = f"making room would remove {running}; raise InstancesMax= or set ProtectVersion="
        else:
            cause = against_fallback(self._layout, menu) if menu else ""
        if menu and not menu.has_variables and not cause:
            self._machine.warn("with no EFI variables, only a guard keeps systemd from marking the new version good")
        return cause and f"it has no way to fall back: {cause}"

    def _lost_extensions(self, version: str) -> str:
        if self._params["activation"] == "refresh":
            return ""
        release = os_release_fields(self._machine)
        changes = {"VERSION_ID": version} if same_version(release.get("VERSION_ID"), self._layout.running) else {}
        lost = extensions.lost_at_boot(self._machine, {**changes, **self._params["next_release"]}, self._layout)
        return f"on {version} these extensions would stop merging: {'; '.join(lost)}" if lost else ""
