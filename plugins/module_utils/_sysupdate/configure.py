"""sysupdate_configure: keys, definitions, features and their files, all planned before the first change."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.openpgp import merge_keys
from .._formats.text import closest, parse_boolean
from .._formats.versions import compare_versions, newest_version, version_key
from .._payload.downloader import Downloader
from .._system.files.config_files import ConfigTree, Special
from .._system.files.lock import DEFAULT_LOCK_TIMEOUT, host_lock
from .._system.machine import Machine
from .._system.mounts.mountinfo import MERGE_KINDS
from .._system.openpgp.keyring import ADMIN_KEYRINGS, MAX_KEYRING_SIZE, VENDOR_KEYRINGS
from .._values import typed
from .definition import Definition, with_definition
from .definitions.catalog import Catalog
from .definitions.writer import plain_name
from .feature import FeatureChoice, FeatureState, feature_name, with_features
from .info import FeatureReport, describe_features
from .options import Selection, SourceOptions
from .plan.actions import require_possible
from .plan.planner import plan_install
from .plan.report import diff, kept_instances, report
from .state.snapshot import Snapshot
from .state.targets.interface import Target
from .update import Plan, UpdateState, carry_out, plan_state


@dataclass(frozen=True)
class ConfigureOptions:
    """`features` are by component, with None for the OS. `update_components` is their names, or all or none."""

    sources: SourceOptions
    definitions: Sequence[Definition]
    features: Mapping[str | None, FeatureChoice]
    update_components: list[str] | bool
    signing_keys: Sequence[str] = ()
    keep_vendor_keys: bool = True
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
            update_components=_component_names(params.get("update_components")),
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
    bytes_downloaded: int = 0


def configure(machine: Machine, options: ConfigureOptions, *, check_mode: bool) -> tuple[ConfigureResult, list[str]]:
    """Also returns the kinds of extension that the transfers install."""
    with host_lock(machine.root, options.lock_timeout, check_mode=check_mode):
        tree = _edited_tree(machine, options)
        tree.require_writable()
        updated = _components(machine, tree, options.update_components)
        download, selection = options.sources.download, Selection(options.sources)
        with (
            _planned_keyring(tree) as keyring,
            Downloader(machine, replace(download, keyring=download.keyring or keyring)) as downloader,
        ):
            plans = {}
            for component in dict.fromkeys([*options.features, *updated]):
                snapshot = Snapshot(Catalog(machine, tree, component=component), downloader, selection)
                plans[component] = _plan(snapshot, update=component in updated)
                require_possible(machine.root, plans[component].actions)
            result = ConfigureResult(bool(tree.edits), tree.apply(check_mode=check_mode), list(tree.edits))
            for component, plan in plans.items():
                done = plan.actions if check_mode else carry_out(plan, machine, downloader, options.lock_timeout)
                result.changed |= bool(done)
                result.diff += diff(plan.installed, done)
                result.actions += [{**asdict(report(action)), "component": component} for action in done]
                result.kept += [{**asdict(kept), "component": component} for kept in kept_instances(plan.installed)]
            result.bytes_downloaded = downloader.bytes_downloaded
        if None in options.features:
            catalog = Catalog(machine, tree)
            result.features = describe_features(catalog, catalog.transfers())
        return result, _extension_kinds([target for plan in plans.values() for target in plan.installed.targets])


def _edited_tree(machine: Machine, options: ConfigureOptions) -> ConfigTree:
    tree = ConfigTree(machine.root)
    if options.signing_keys:
        keys = {f"entry {number} of the keys": key.encode() for number, key in enumerate(options.signing_keys, 1)}
        # A keyring in /etc hides the vendor's.
        for path in VENDOR_KEYRINGS if options.keep_vendor_keys else ():
            if data := machine.root.read(path, limit=MAX_KEYRING_SIZE):
                keys[path] = data
        old_name, new_name = ADMIN_KEYRINGS
        # All releases of systemd read the old name, but later ones only if the new one is not there.
        names = [old_name] if tree.read(new_name) is Special.ABSENT else ADMIN_KEYRINGS
        tree = tree.edited(dict.fromkeys(names, merge_keys(keys)))
    for definition in options.definitions:
        tree = with_definition(machine, tree, definition)[1]
    for component, choice in options.features.items():
        tree = with_features(Catalog(machine, tree, component=component), choice).tree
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


def _component_names(wanted: Any) -> list[str] | bool:
    if isinstance(wanted, list):
        return [plain_name(name, "component") for name in wanted]
    everything = parse_boolean(str(wanted or False))
    if everything is None:
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"the components to update are true, false or a list, not {wanted!r}"
        )
    return everything


def _components(machine: Machine, tree: ConfigTree, names: list[str] | bool) -> list[str]:
    found = Catalog(machine, tree).components()
    if isinstance(names, bool):
        return [name for name in found if names and Catalog(machine, tree, component=name).transfer_files()]
    for name in names:
        if name not in found:
            hint = f"There are {', '.join(closest(name, found) or found) or 'none'}."
            raise FleetError(ErrorCode.NO_TRANSFERS, f"there is no component {name}", hint=hint)
    return names


@contextlib.contextmanager
def _planned_keyring(tree: ConfigTree) -> Iterator[str | None]:
    """New keys must verify the manifest before they are installed, and in check mode."""
    keys = next((tree.edits[name] for name in ADMIN_KEYRINGS if name in tree.edits), None)
    if not isinstance(keys, bytes):
        yield None
        return
    with tempfile.NamedTemporaryFile() as file:
        file.write(keys)
        file.flush()
        yield file.name


def _plan(snapshot: Snapshot, *, update: bool) -> Plan:
    installed = snapshot.installed
    if update and not installed.has_any(installed.booted):
        return plan_state(snapshot, UpdateState.LATEST, None)
    if update:
        snapshot.catalog.machine.warn(
            f"the component {snapshot.catalog.component} holds the booted OS, so it is not updated"
        )
    snapshot.require_readable(only_optional=True)
    versions = _feature_versions(snapshot) if any(one.transfer.is_optional for one in installed.enabled) else []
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
    return Plan(installed, plan_install(installed, optional, versions, missing, tidy=False), current, current)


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
