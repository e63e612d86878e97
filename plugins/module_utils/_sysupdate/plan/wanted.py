"""From the state that is wanted to the plan that leads there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._values import Word
from ..state.installed import Installed
from ..state.instance import State
from ..state.snapshot import Snapshot
from ..state.targets.interface import Target
from .actions import Action, Remove
from .planner import plan_install, plan_removal, plan_stage, plan_vacuum


class UpdateState(Word):
    LATEST = "latest"
    PRESENT = "present"
    STAGED = "staged"
    ABSENT = "absent"
    VACUUMED = "vacuumed"


@dataclass(frozen=True)
class Plan:
    """`version` is the one asked for or found. `current` is the current version once the plan is applied.

    `completes` are the versions that it makes whole, or finds so.
    """

    installed: Installed
    actions: Sequence[Action]
    version: str | None
    current: str | None
    completes: Sequence[str] = ()


def plan_state(snapshot: Snapshot, state: UpdateState, version: str | None, *, offline: bool = False) -> Plan:
    """An `offline` plan uses what the host has of `version`, and does without the features that it lacks."""
    if not snapshot.transfers:
        raise snapshot.installed.unread or snapshot.catalog.nothing_defined()
    snapshot.require_readable()
    if state in (UpdateState.ABSENT, UpdateState.VACUUMED):
        installed = snapshot.installed
        actions = plan_removal(installed, version) if version else plan_vacuum(installed)
        gone = [action.instance for action in actions if isinstance(action, Remove)]
        current = installed.after_removing(gone).current_version()
        return Plan(installed, actions, current, current)

    snapshot.catalog.require_enabled()
    if version and not snapshot.installed.enabled:
        raise FleetError(
            ErrorCode.NO_TRANSFERS, "every transfer belongs to a feature that is off", hint="Enable a feature."
        )
    is_pinned, version = bool(version), version or _best_version(snapshot)
    if is_pinned and version:
        snapshot.recalls.judge_pin(version, snapshot.installed, offline=offline)
    else:
        snapshot.distrust_revoked_stages()
    snapshot.recalls.warn_of_installed(snapshot.installed)
    if version:
        snapshot.distrust_changed_stages(version)
        # A whole stage is of one build. It will do in an outage, and a rollout keeps to the build that it has tried.
        is_at_hand = is_pinned and snapshot.installed.has_all(version, State.INSTALLED, State.PENDING)
        keeps_stage = is_at_hand and (snapshot.installed.rules.in_rollout or not snapshot.recalls.all_answered)
        if not (offline or keeps_stage):
            snapshot.distrust_other_builds(version)
    installed = snapshot.installed
    current = installed.current_version()
    targets = _at_hand(installed, version) if offline and version else installed.enabled
    missing = snapshot.missing_instances(version, targets) if version else []
    if state is UpdateState.STAGED:
        actions = plan_stage(installed, version, missing) if version else []
        return Plan(installed, actions, version or current, current)
    tidy = state is UpdateState.LATEST or bool(missing)
    versions = [version] if version else []
    actions = plan_install(installed, targets, versions, missing, tidy=tidy)
    return Plan(installed, actions, version or current, version or current, versions)


def _best_version(snapshot: Snapshot) -> str | None:
    installed = snapshot.installed
    if installed.unread:
        raise installed.unread
    version, current = snapshot.best_version(), installed.current_version()
    if version or not installed.enabled:
        return version
    if not current:
        snapshot.require_some_version()
        problem = "no version is installed"
    elif lacking := [one.transfer.name for one in installed.enabled if not one.find(current, State.INSTALLED)]:
        problem = f"version {current} is incomplete, as nothing of it is in {', '.join(lacking)}"
    else:
        problem = refusal.message if (refusal := snapshot.refusal(current)) else ""
    if problem:
        snapshot.catalog.machine.warn(f"{problem}, and the sources have no whole version that may be installed")
    return None


def _at_hand(installed: Installed, version: str) -> list[Target]:
    targets = []
    for target in installed.enabled:
        if target.find(version, State.INSTALLED, State.PENDING):
            targets.append(target)
        elif not target.transfer.is_optional:
            raise FleetError(ErrorCode.VERSION_UNAVAILABLE, f"{target.transfer.name} has nothing of version {version}")
    return targets
