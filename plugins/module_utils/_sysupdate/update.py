"""sysupdate_transfer: read, plan, apply."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.versions import is_valid_version, version_from_yaml
from .._payload.downloader import Downloader
from .._payload.options import DownloadOptions
from .._system.files.lock import DEFAULT_LOCK_TIMEOUT, host_lock
from .._system.machine import Machine
from .apply.applier import Applier, require_possible
from .definitions.catalog import selected_catalog
from .plan.actions import Acquire, Action, Remove, diff, report
from .plan.next_boot import boot_warnings, expected_inventory
from .plan.planner import plan_install, plan_removal, plan_stage, plan_vacuum
from .state.installed import Inventory, read_inventory
from .state.snapshot import Survey

STATES = ("latest", "present", "staged", "absent", "vacuumed")


@dataclass(frozen=True)
class Plan:
    """`version` is the one asked for or found. `current` is the current version once the plan is applied."""

    inventory: Inventory
    actions: Sequence[Action]
    version: str | None
    current: str | None


def update(
    machine: Machine, params: Mapping[str, Any], *, check_mode: bool, sets_next_boot: bool = False
) -> dict[str, Any]:
    """A caller that `sets_next_boot` itself needs no warnings about it."""
    state = params.get("state") or "latest"
    version = _checked_version(params, state)
    lock_timeout = params.get("lock_timeout", DEFAULT_LOCK_TIMEOUT)
    with (
        host_lock(machine.root, lock_timeout, check_mode=check_mode),
        Downloader(machine, DownloadOptions.from_params(params)) as downloader,
    ):
        survey = Survey(selected_catalog(machine, params), downloader, params)
        plan = plan_state(survey, state, version)
        require_possible(plan.actions)
        menu = plan.inventory.menu
        done = plan.actions if check_mode else Applier(machine, downloader, lock_timeout, menu).apply(plan.actions)
        has_changed = done and not check_mode
        after = (
            read_inventory(survey.catalog, survey.transfers)
            if has_changed
            else expected_inventory(plan.inventory, done)
        )
        if plan.version and not sets_next_boot:
            for warning in boot_warnings(after, plan.version, done):
                machine.warn(warning)
        return {
            **summary(plan, done),
            "reboot_required": after.needs_reboot(plan.current),
            "bytes_downloaded": downloader.bytes_downloaded,
        }


def plan_state(survey: Survey, state: str, version: str | None) -> Plan:
    if not survey.transfers:
        raise survey.catalog.nothing_defined()
    survey.require_readable()
    if state in ("absent", "vacuumed"):
        inventory = survey.inventory
        actions = plan_removal(inventory, version) if version else plan_vacuum(inventory)
        gone = [action.instance for action in actions if isinstance(action, Remove)]
        current = inventory.after_removing(gone).current_version()
        return Plan(inventory, actions, current, current)

    if version and not survey.inventory.enabled:
        raise FleetError(
            ErrorCode.NO_TRANSFERS, "every transfer belongs to a feature that is off", hint="Enable a feature."
        )
    version = version or survey.best_version()
    if version:
        survey.distrust_changed_stages(version)
    inventory = survey.inventory
    current = inventory.current_version()
    if not version and inventory.enabled:
        survey.catalog.machine.warn(
            f"version {current} is incomplete or obsolete, and no source has a whole version to follow it"
            if current
            else "no version is installed, and no version is in the source of every transfer"
        )
    parts = survey.missing_parts(version, inventory.enabled) if version else []
    if state == "staged":
        return Plan(inventory, plan_stage(inventory, version, parts) if version else [], version or current, current)
    tidy = state == "latest" or bool(parts)
    actions = plan_install(inventory, inventory.enabled, [version] if version else [], parts, tidy=tidy)
    return Plan(inventory, actions, version or current, version or current)


def summary(plan: Plan, done: Sequence[Action]) -> dict[str, Any]:
    inventory = plan.inventory
    return {
        "changed": bool(done),
        "version": plan.version,
        "previous_version": inventory.current_version(),
        "booted_version": inventory.booted,
        "actions": [report(action) for action in done],
        "kept": [
            {"transfer": holding.transfer.name, "version": instance.version, "name": instance.name, "reason": reason}
            for holding in inventory.holdings
            for instance in holding.having("installed", "pending")
            if not holding.transfer.enabled and (reason := inventory.protection(holding, instance))
        ],
        "bytes_to_download": sum(action.part.download_size for action in done if isinstance(action, Acquire)),
        "diff": diff(inventory, done),
    }


def _checked_version(params: Mapping[str, Any], state: str) -> str | None:
    instances_max = params.get("instances_max")
    if instances_max is not None and instances_max < (1 if state == "vacuumed" else 2):
        raise FleetError(ErrorCode.INVALID_OPTION, "instances_max must be at least 2, or 1 with state: vacuumed")
    if params.get("version") in (None, ""):
        if state in ("present", "absent"):
            raise FleetError(ErrorCode.INVALID_OPTION, f"state: {state} needs a version")
        return None
    version = version_from_yaml(params["version"], "version")
    if not is_valid_version(version):
        raise FleetError(ErrorCode.INVALID_OPTION, f"{version!r} is not a valid version")
    if state in ("latest", "vacuumed"):
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"state: {state} takes no version", hint="Use state: present to install it."
        )
    return version
