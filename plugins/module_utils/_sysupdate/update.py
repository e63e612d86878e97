"""sysupdate_transfer: read, plan, apply."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.versions import is_valid_version, version_from_yaml
from .._payload.downloader import Downloader
from .._system.boot.pcrlock import NOTIFY_DIRECTORY
from .._system.files.lock import DEFAULT_LOCK_TIMEOUT, host_lock
from .._system.machine import Machine
from .._system.pending_reboot import remember_boot_files
from .._values import Word, typed
from .definitions.catalog import selected_catalog
from .options import STRICT, Rules, Selection
from .plan.actions import Action, Remove, require_possible
from .plan.next_boot import boot_files, boot_warnings, expected_state
from .plan.planner import plan_install, plan_removal, plan_stage, plan_vacuum
from .plan.report import ActionReport, KeptInstance, diff, kept_instances, report
from .plan.safeguards import plan_warnings
from .state.installed import Installed
from .state.instance import State
from .state.snapshot import Snapshot
from .state.targets.interface import Target


class UpdateState(Word):
    LATEST = "latest"
    PRESENT = "present"
    STAGED = "staged"
    ABSENT = "absent"
    VACUUMED = "vacuumed"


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


@dataclass(frozen=True)
class Outcome:
    """What was done, and the sockets that were told of it. In check mode, what would be."""

    actions: Sequence[Action]
    notified: list[str]

    @property
    def changed(self) -> bool:
        return bool(self.actions or self.notified)


def update(
    machine: Machine,
    options: UpdateOptions,
    *,
    check_mode: bool,
    sets_next_boot: bool = False,
    offline: bool = False,
    review: Callable[[Snapshot, Plan], None] | None = None,
) -> UpdateResult:
    """A rollout `sets_next_boot` itself, and may `review` the plan before any change."""
    _check(options)
    selection, rules = options.selection, options.rules
    if sets_next_boot:
        rules = replace(rules, in_rollout=True, takes_back=options.state is UpdateState.ABSENT)
    with (
        host_lock(machine.root, options.lock_timeout, check_mode=check_mode),
        Downloader(machine, selection.sources.download) as downloader,
    ):
        catalog = selected_catalog(machine, selection)
        snapshot = Snapshot(catalog, downloader, selection, options.instances_max, rules=rules)
        if sets_next_boot and check_mode and options.version and not offline:
            # A rollout rehearses only its way forward. That must not lead to a revoked version, be it installed.
            snapshot.recalls.require_not_revoked(options.version, snapshot.installed)
        plan = plan_state(snapshot, options.state, options.version or None, offline=offline)
        if review:
            review(snapshot, plan)
        require_possible(machine.root, plan.actions)
        before = plan.installed
        outcome = carry_out(plan, snapshot, downloader, options.lock_timeout, check_mode=check_mode)
        done = outcome.actions
        after = snapshot.read_again() if outcome.changed and not check_mode else expected_state(before, done)
        if plan.version and not sets_next_boot:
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


def carry_out(
    plan: Plan, snapshot: Snapshot, downloader: Downloader, lock_timeout: float, *, check_mode: bool
) -> Outcome:
    machine, installed, done = snapshot.catalog.machine, plan.installed, plan.actions
    for warning in plan_warnings(installed, done, plan.completes):
        machine.warn(warning)
    if not done and not (plan.completes and machine.root.names(NOTIFY_DIRECTORY)):
        return Outcome((), [])
    # A host compiles all that it imports, and an idle run needs none of this.
    from .apply.notifier import Notifier

    notifier = Notifier(machine, installed, plan.completes, done)
    if not check_mode:
        notifier.remember()
        done = _apply(plan, snapshot, downloader, lock_timeout) if done else done
        notifier.tell(done)
    return Outcome(done, notifier.sockets)


def _apply(plan: Plan, snapshot: Snapshot, downloader: Downloader, lock_timeout: float) -> Sequence[Action]:
    from .apply.applier import Applier
    from .apply.install_database import record_patterns

    machine = snapshot.catalog.machine
    if changing := boot_files(plan.installed, plan.actions):
        remember_boot_files(machine.root, plan.installed.booted, changing)
    done = Applier(machine, downloader, lock_timeout, plan.installed.menu).apply(plan.actions)
    # What the host's own files do not define, systemd would take for orphaned and remove.
    if snapshot.is_hosts_own:
        record_patterns(machine, plan.installed.component, done)
    return done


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
