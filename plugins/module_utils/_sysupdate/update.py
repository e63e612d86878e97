"""sysupdate_transfer: read, plan, apply."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.versions import is_valid_version, version_from_yaml
from .._payload.downloader import Downloader
from .._system.files.lock import DEFAULT_LOCK_TIMEOUT, host_lock
from .._system.machine import Machine
from .._values import typed
from .apply.outcome import carry_out
from .definitions.catalog import selected_catalog
from .options import STRICT, Rules, Selection
from .plan.actions import require_possible
from .plan.next_boot import boot_warnings, expected_state
from .plan.report import ActionReport, KeptInstance, diff, kept_instances, report
from .plan.wanted import UpdateState, plan_state
from .state.snapshot import Snapshot


@dataclass(frozen=True)
class UpdateOptions:
    selection: Selection
    state: UpdateState = UpdateState.LATEST
    version: str | None = None
    instances_max: int | None = None
    lock_timeout: float = DEFAULT_LOCK_TIMEOUT
    rules: Rules = STRICT

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> UpdateOptions:
        state, version = UpdateState(params.get("state") or cls.state), params.get("version")
        version = None if version is None else version_from_yaml(version, "version")
        selection, rules = Selection.from_params(params), Rules.from_params(params)
        return typed(cls, params, selection=selection, state=state, version=version, rules=rules)


@dataclass(frozen=True)
class UpdateResult:
    changed: bool
    version: str | None
    previous_version: str | None
    booted_version: str | None
    actions: list[ActionReport]
    kept: list[KeptInstance]
    bytes_to_download: int
    bytes_downloaded: int
    reboot_required: bool
    notified: list[str]
    diff: list[dict[str, str]]


def update(machine: Machine, options: UpdateOptions, *, check_mode: bool) -> UpdateResult:
    _check(options)
    selection = options.selection
    with (
        host_lock(machine.root, options.lock_timeout, check_mode=check_mode),
        Downloader(machine, selection.sources.download) as downloader,
    ):
        catalog = selected_catalog(machine, selection)
        snapshot = Snapshot(catalog, downloader, selection, options.instances_max, rules=options.rules)
        plan = plan_state(snapshot, options.state, options.version or None)
        require_possible(machine.root, plan.actions)
        before = plan.installed
        outcome = carry_out(plan, snapshot, downloader, options.lock_timeout, check_mode=check_mode)
        done = outcome.actions
        after = snapshot.read_again() if outcome.changed and not check_mode else expected_state(before, done)
        if plan.version:
            for warning in boot_warnings(after, plan.version, done):
                machine.warn(warning)
        actions = [report(action) for action in done]
        return UpdateResult(
            changed=outcome.changed,
            version=plan.version,
            previous_version=before.current_version(),
            booted_version=before.booted,
            actions=actions,
            kept=kept_instances(before),
            bytes_to_download=sum(action.bytes for action in actions),
            bytes_downloaded=downloader.bytes_downloaded,
            reboot_required=after.needs_reboot(plan.current),
            notified=outcome.notified,
            diff=diff(before, done),
        )


def _check(options: UpdateOptions) -> None:
    state, version = options.state, options.version
    if options.instances_max is not None and options.instances_max < (1 if state is UpdateState.VACUUMED else 2):
        raise FleetError(ErrorCode.INVALID_OPTION, "instances_max must be at least 2, or 1 with state: vacuumed")
    if not version and state in (UpdateState.PRESENT, UpdateState.ABSENT):
        raise FleetError(ErrorCode.INVALID_OPTION, f"state: {state} needs a version")
    if version and not is_valid_version(version):
        raise FleetError(ErrorCode.INVALID_OPTION, f"{version!r} is not a valid version")
    if version and state in (UpdateState.LATEST, UpdateState.VACUUMED):
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"state: {state} takes no version", hint="Use state: present to install it."
        )
