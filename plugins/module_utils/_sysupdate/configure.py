"""What is declared of keys, definitions, features and components, as edits and as a plan for each component."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.text import parse_boolean
from .._formats.versions import compare_versions, version_key
from .._payload.downloader import Downloader
from .._system.files.config_files import ConfigTree
from .._system.machine import Machine
from .._values import typed
from .components import components_to_update, parse_names, parse_switches, with_component
from .definition import Definition, with_definitions
from .definitions.catalog import Catalog
from .feature import FeatureChoice, FeatureState, feature_name, with_features
from .keys import with_keys
from .options import STRICT, Rules, Selection, SourceOptions
from .plan.actions import Acquire, Relink, require_possible
from .plan.planner import plan_install
from .plan.wanted import Plan, UpdateState, plan_state
from .state.instance import Instance
from .state.owners import claim_title, conflict, read_claims
from .state.snapshot import Snapshot
from .timers import with_timers_masked


@dataclass(frozen=True)
class ConfigureOptions:
    """`features` are by component, with None for the OS. `update_components` is their names, or all or none.

    Unless the run `fetches`, features are only switched, and their files stay as they are. A component
    in `coming` gets its features for that version alone, which is about to be booted.
    """

    sources: SourceOptions
    definitions: Sequence[Definition] = ()
    features: Mapping[str | None, FeatureChoice] = field(default_factory=dict)
    update_components: list[str] | bool = False
    components: Mapping[str, bool] = field(default_factory=dict)
    signing_keys: Sequence[str] = ()
    keep_vendor_keys: bool = True
    mask_timers: bool | None = None
    merge: bool = True
    fetches: bool = True
    rules: Rules = STRICT
    coming: Mapping[str | None, str] = field(default_factory=dict)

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
            rules=Rules.from_params(params, unmerges=params.get("merge") is not False),
        )

    @classmethod
    def of_feature(cls, params: Mapping[str, Any]) -> ConfigureOptions:
        """From the options of sysupdate_feature."""
        features = {params.get("component"): FeatureChoice.from_params(params)}
        rules = Rules.from_params(params, unmerges=True)
        return cls(SourceOptions.from_params(params), features=features, fetches=params["now"], rules=rules)


def edited_tree(machine: Machine, options: ConfigureOptions) -> ConfigTree:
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


def plan_components(
    machine: Machine, tree: ConfigTree, downloader: Downloader, options: ConfigureOptions
) -> list[tuple[Snapshot, Plan]]:
    """No plan may count on a link or a free slot that an earlier one takes."""
    if not options.fetches:
        return []
    host, updated = Catalog(machine, tree), components_to_update(machine, tree, options.update_components)
    components = dict.fromkeys([*options.features, *updated])
    claims = read_claims(host, [None, *host.components()]) if len(components) > 1 else None
    plans = []
    slots: list[Instance] = []
    links: dict[str, tuple[str | None, str]] = {}
    for component in components:
        catalog = Catalog(machine, tree, component=component)
        snapshot = Snapshot(catalog, downloader, Selection(options.sources), claims=claims, rules=options.rules)
        snapshot.installed = snapshot.installed.after_removing(slots)
        is_named, coming = options.update_components is not True, options.coming.get(component)
        plan = _plan(snapshot, coming, update=component in updated, is_named=is_named)
        # A link is an edit like any other, which a run can make beneath a read-only /etc too.
        require_possible(machine.root, [action for action in plan.actions if not isinstance(action, Relink)])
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


def _plan(snapshot: Snapshot, coming: str | None, *, update: bool, is_named: bool) -> Plan:
    installed = snapshot.installed
    if update and not installed.has_any(installed.booted):
        return plan_state(snapshot, UpdateState.LATEST, None)
    if update:
        problem = f"the component {snapshot.catalog.component} holds the booted OS"
        if is_named:
            hint = "Move it with a rollout, or with sysupdate_transfer."
            raise FleetError(ErrorCode.INVALID_OPTION, f"{problem}, which this run never updates", hint=hint)
        snapshot.catalog.machine.warn(f"{problem}, so it is not updated")
    snapshot.require_readable(only_optional=True)
    fetches = snapshot.catalog.own_component.enabled and any(one.transfer.is_optional for one in installed.enabled)
    versions = [] if not fetches else [coming] if coming else _feature_versions(snapshot)
    for version in versions:
        snapshot.distrust_changed_stages(version)
    installed = snapshot.installed
    optional = [target for target in installed.enabled if target.transfer.is_optional]
    missing = []
    for version in versions[:]:
        try:
            missing += snapshot.missing_instances(version, optional)
        except FleetError as error:
            # The next version may have dropped a feature that the running one has, or have been recalled.
            if error.code not in (ErrorCode.VERSION_UNAVAILABLE, ErrorCode.VERSION_REVOKED) or version == versions[0]:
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
        current = snapshot.best_version()
    if not current:
        raise FleetError(
            ErrorCode.VERSION_UNAVAILABLE,
            f"no version of {snapshot.catalog.component or 'the OS'} is installed or on offer to fetch features for",
            hint="Update it first.",
        )
    return [current]
