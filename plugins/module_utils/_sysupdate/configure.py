"""sysupdate_configure: keys, definitions, features and their files, all planned before the first change."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.text import parse_boolean
from .._formats.versions import compare_versions, newest_version, version_key
from .._payload.downloader import Downloader
from .._system.files.config_files import ConfigTree
from .._system.files.lock import DEFAULT_LOCK_TIMEOUT, host_lock
from .._system.machine import Machine
from .._system.mounts.mountinfo import MERGE_KINDS
from .._system.services import has_manager, systemctl
from .._values import typed
from .components import components_to_update, parse_names, parse_switches, with_component
from .definition import Definition, with_definitions
from .definitions.catalog import Catalog
from .feature import FeatureChoice, FeatureState, feature_name, with_features
from .info import FeatureReport, describe_features
from .keys import planned_keyring, with_keys
from .options import Selection, SourceOptions
from .plan.actions import Acquire, Relink, require_possible
from .plan.planner import plan_install
from .plan.report import diff, kept_instances, report
from .state.instance import Instance
from .state.owners import claim_title, conflict, read_claims
from .state.snapshot import Snapshot
from .state.targets.interface import Target
from .timers import stop_timers, with_timers_masked
from .update import Plan, UpdateState, carry_out, plan_state


@dataclass(frozen=True)
class ConfigureOptions:
    """`features` are by component, with None for the OS. `update_components` is their names, or all or none."""

    sources: SourceOptions
    definitions: Sequence[Definition]
    features: Mapping[str | None, FeatureChoice]
    update_components: list[str] | bool
    components: Mapping[str, bool]
    signing_keys: Sequence[str] = ()
    keep_vendor_keys: bool = True
    mask_timers: bool | None = None
    lock_timeout: int = DEFAULT_LOCK_TIMEOUT

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> ConfigureOptions:
        features = {None: params.get("features"), **(params.get("component_features") or {})}
        return typed(
            cls,
            params,
            sources=SourceOptions.from_params(params),
            definitions=[Definition.from_params(entry) for entry in params.get("transfers") or ()],
            features={
                component: FeatureChoice(_states(wanted), not isinstance(wanted, Mapping), params["allow_unknown"])
                for component, wanted in features.items()
                if wanted is not None
            },
            update_components=parse_names(params.get("update_components")),
            components=parse_switches(params.get("components") or {}),
        )


@dataclass
class ConfigureResult:
    """Each of `actions` and `kept` is as in an update, with its `component`. The module fills in `extensions`."""

    changed: bool
    diff: list[dict[str, str]]
    files: list[str]
    actions: list[dict[str, Any]] = field(default_factory=list)
    kept: list[dict[str, Any]] = field(default_factory=list)
    features: dict[str, FeatureReport] = field(default_factory=dict)
    extensions: dict[str, list[str]] = field(default_factory=dict)
    notified: list[str] = field(default_factory=list)
    bytes_downloaded: int = 0


def configure(machine: Machine, options: ConfigureOptions, *, check_mode: bool) -> tuple[ConfigureResult, list[str]]:
    """Also returns the kinds of extension that the transfers install."""
    with host_lock(machine.root, options.lock_timeout, check_mode=check_mode):
        tree = _edited_tree(machine, options)
        tree.require_writable()
        updated = components_to_update(machine, tree, options.update_components)
        download = options.sources.download
        with (
            planned_keyring(tree) as keyring,
            Downloader(machine, replace(download, keyring=download.keyring or keyring)) as downloader,
        ):
            plans = _plans(Catalog(machine, tree), downloader, options, updated)
            result = ConfigureResult(bool(tree.edits), [], list(tree.edits))
            # A timer that is masked while it runs is left failed.
            if options.mask_timers:
                result.changed |= stop_timers(machine, check_mode=check_mode)
            result.diff += tree.apply(check_mode=check_mode)
            if not check_mode and has_manager(machine.root) and any(path.endswith(".timer") for path in tree.edits):
                systemctl(machine, "daemon-reload")
            for snapshot, plan in plans:
                outcome = carry_out(plan, snapshot, downloader, options.lock_timeout, check_mode=check_mode)
                component, done = plan.installed.component, outcome.actions
                result.changed |= outcome.changed
                result.diff += diff(plan.installed, done)
                result.actions += [{**asdict(report(action)), "component": component} for action in done]
                result.kept += [{**asdict(kept), "component": component} for kept in kept_instances(plan.installed)]
                result.notified = list(dict.fromkeys([*result.notified, *outcome.notified]))
            result.bytes_downloaded = downloader.bytes_downloaded
        if None in options.features:
            catalog = Catalog(machine, tree)
            result.features = describe_features(catalog, catalog.transfers())
        return result, _extension_kinds([target for snapshot, plan in plans for target in plan.installed.targets])


def _edited_tree(machine: Machine, options: ConfigureOptions) -> ConfigTree:
    tree = ConfigTree(machine.root)
    if options.signing_keys:
        tree = with_keys(machine, tree, options.signing_keys, keep_vendor_keys=options.keep_vendor_keys)
    if options.mask_timers is not None:
        tree = with_timers_masked(tree, masked=options.mask_timers)
    tree = with_definitions(machine, tree, options.definitions)
    for component, enabled in options.components.items():
        tree = with_component(Catalog(machine, tree, component=component), enabled=enabled).tree
    for name, choice in options.features.items():
        tree = with_features(Catalog(machine, tree, component=name), choice).tree
    return tree


def _states(wanted: Any) -> dict[str, FeatureState]:
    if isinstance(wanted, str):
        wanted = wanted.replace(",", " ").split()
    if isinstance(wanted, list):
        return {feature_name(name): FeatureState.ENABLED for name in wanted}
    if not isinstance(wanted, Mapping):
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"features are a list of names or a mapping to booleans, not {wanted!r}"
        )
    states = {}
    for name, value in wanted.items():
        state = {True: FeatureState.ENABLED, False: FeatureState.DISABLED, None: value}[parse_boolean(str(value))]
        if state not in FeatureState.choices():
            raise FleetError(ErrorCode.INVALID_OPTION, f"the feature {name} is set to {value!r}, not to true or false")
        states[feature_name(name)] = FeatureState(state)
    return states


def _plans(
    host: Catalog, downloader: Downloader, options: ConfigureOptions, updated: Sequence[str]
) -> list[tuple[Snapshot, Plan]]:
    """No plan may count on a link or a free slot that an earlier one takes."""
    components = dict.fromkeys([*options.features, *updated])
    claims = read_claims(host, [None, *host.components()]) if len(components) > 1 else None
    plans = []
    slots: list[Instance] = []
    links: dict[str, tuple[str | None, str]] = {}
    for component in components:
        catalog = Catalog(host.machine, host.tree, component=component)
        snapshot = Snapshot(catalog, downloader, Selection(options.sources), claims=claims)
        snapshot.installed = snapshot.installed.after_removing(slots)
        plan = _plan(snapshot, update=component in updated)
        require_possible(host.machine.root, plan.actions)
        for action in plan.actions:
            if isinstance(action, Acquire) and action.slot:
                slots.append(action.slot)
            elif isinstance(action, Relink) and (link := action.target.link):
                title = claim_title(component, action.target.transfer)
                first, first_title = links.setdefault(link.path, (component, title))
                if first != component:
                    raise conflict(first_title, title, f"the link {link.path}")
        plans.append((snapshot, plan))
    return plans


def _plan(snapshot: Snapshot, *, update: bool) -> Plan:
    installed = snapshot.installed
    if update and not installed.has_any(installed.booted):
        return plan_state(snapshot, UpdateState.LATEST, None)
    if update:
        snapshot.catalog.machine.warn(
            f"the component {snapshot.catalog.component} holds the booted OS, so it is not updated"
        )
    snapshot.require_readable(only_optional=True)
    fetches = snapshot.catalog.own_component.enabled and any(one.transfer.is_optional for one in installed.enabled)
    versions = _feature_versions(snapshot) if fetches else []
    for version in versions:
        snapshot.distrust_changed_stages(version)
    installed = snapshot.installed
    optional = [target for target in installed.enabled if target.transfer.is_optional]
    missing = []
    for version in versions[:]:
        try:
            missing += snapshot.missing_instances(version, optional)
        except FleetError as error:
            # The next version may have dropped a feature that the running one has.
            if error.code != ErrorCode.VERSION_UNAVAILABLE or version == versions[0]:
                raise
            snapshot.catalog.machine.warn(f"{error.message}, which awaits a reboot")
            versions.remove(version)
    current = installed.current_version()
    return Plan(installed, plan_install(installed, optional, versions, missing, tidy=False), current, current, versions)


def _feature_versions(snapshot: Snapshot) -> list[str]:
    """The version that runs, then any that awaits a reboot."""
    installed = snapshot.installed
    booted, current = installed.booted, installed.current_version()
    # Without IMAGE_VERSION, the OS's version counts only if the transfers know it.
    if booted and (
        snapshot.catalog.os_release.get("IMAGE_VERSION")
        or installed.has_any(booted)
        or version_key(booted) in snapshot.available()
    ):
        has_core = any(not target.transfer.is_optional for target in installed.enabled)
        awaits = current and installed.replaces_booted(current) and (has_core or compare_versions(current, booted) > 0)
        return [booted, current] if current and awaits else [booted]
    if not current and all(target.transfer.is_optional for target in installed.enabled):
        current = newest_version(snapshot.available().values())
    if not current:
        raise FleetError(
            ErrorCode.VERSION_UNAVAILABLE,
            f"no version of {snapshot.catalog.component or 'the OS'} is installed or on offer to fetch features for",
            hint="Update it first.",
        )
    return [current]


def _extension_kinds(targets: Sequence[Target]) -> list[str]:
    return [kind for kind in MERGE_KINDS if any(kind in target.extension_kinds for target in targets)]
