"""sysupdate_configure: keys, definitions, features and their files, all planned before the first change."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.openpgp import merge_keys
from .._formats.text import closest, parse_boolean
from .._formats.versions import compare_versions, newest_version, version_key
from .._payload.downloader import Downloader
from .._payload.options import DownloadOptions
from .._system.files.config_files import ConfigTree, Special
from .._system.files.lock import host_lock
from .._system.machine import Machine
from .._system.openpgp.keyring import ADMIN_KEYRINGS, MAX_KEYRING_SIZE, VENDOR_KEYRINGS
from .definition import with_definition
from .definitions.catalog import Catalog
from .definitions.writer import plain_name
from .feature import STATES, feature_name, with_features
from .info import describe_features
from .options import Selection
from .plan.actions import require_possible
from .plan.planner import plan_install
from .plan.report import diff, kept_instances, report
from .state.snapshot import Snapshot
from .update import Plan, UpdateState, carry_out, plan_state

_KINDS_BY_DIRECTORY = {"extensions": "sysext", "confexts": "confext"}


def configure(machine: Machine, params: Mapping[str, Any], *, check_mode: bool) -> dict[str, Any]:
    features = {None: params["features"], **(params["component_features"] or {})}
    features = {component: wanted for component, wanted in features.items() if wanted is not None}
    with host_lock(machine.root, params["lock_timeout"], check_mode=check_mode):
        tree = _edited_tree(machine, params, features)
        tree.require_writable()
        updated = _components(machine, tree, params)
        with _planned_keyring(tree) as keyring:
            options = {**params, "keyring": params["keyring"] or keyring, "transfers": None}
            with Downloader(machine, DownloadOptions.from_params(options)) as downloader:
                plans = {}
                for component in dict.fromkeys([*features, *updated]):
                    snapshot = Snapshot(
                        Catalog(machine, tree, component=component), downloader, Selection.from_params(options)
                    )
                    plans[component] = _plan(snapshot, update=component in updated)
                    require_possible(plans[component].actions)
                result = _apply(machine, tree, plans, downloader, params["lock_timeout"], check_mode=check_mode)
        catalog = Catalog(machine, tree)
        return {**result, "features": describe_features(catalog, catalog.transfers()) if None in features else {}}


def _edited_tree(machine: Machine, params: Mapping[str, Any], features: Mapping[str | None, Any]) -> ConfigTree:
    tree = ConfigTree(machine.root)
    if params["signing_keys"]:
        keys = {f"entry {number} of the keys": key.encode() for number, key in enumerate(params["signing_keys"], 1)}
        # A keyring in /etc hides the vendor's.
        for path in VENDOR_KEYRINGS if params["keep_vendor_keys"] else ():
            if data := machine.root.read(path, limit=MAX_KEYRING_SIZE):
                keys[path] = data
        old_name, new_name = ADMIN_KEYRINGS
        # All releases of systemd read the old name, but later ones only if the new one is not there.
        names = [old_name] if tree.read(new_name) is Special.ABSENT else ADMIN_KEYRINGS
        tree = tree.edited(dict.fromkeys(names, merge_keys(keys)))
    for definition in params["transfers"] or ():
        tree = with_definition(machine, tree, definition)[1]
    for component, wanted in features.items():
        catalog = Catalog(machine, tree, component=component)
        exclusive = not isinstance(wanted, Mapping)
        tree = with_features(catalog, _states(wanted), exclusive=exclusive, allow_unknown=params["allow_unknown"]).tree
    return tree


def _states(wanted: Any) -> dict[str, str]:
    if isinstance(wanted, str):
        wanted = wanted.replace(",", " ").split()
    if isinstance(wanted, list):
        return {feature_name(name): "enabled" for name in wanted}
    if not isinstance(wanted, Mapping):
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"features are a list of names or a mapping to booleans, not {wanted!r}"
        )
    states = {}
    for name, value in wanted.items():
        state = {True: "enabled", False: "disabled", None: value}[parse_boolean(str(value))]
        if state not in STATES:
            raise FleetError(ErrorCode.INVALID_OPTION, f"the feature {name} is set to {value!r}, not to true or false")
        states[feature_name(name)] = state
    return states


def _components(machine: Machine, tree: ConfigTree, params: Mapping[str, Any]) -> list[str]:
    wanted = params["update_components"]
    found = Catalog(machine, tree).components()
    if not isinstance(wanted, list):
        everything = parse_boolean(str(wanted or False))
        if everything is None:
            raise FleetError(
                ErrorCode.INVALID_OPTION, f"the components to update are true, false or a list, not {wanted!r}"
            )
        return [name for name in found if everything and Catalog(machine, tree, component=name).transfer_files()]
    names = [plain_name(name, "component") for name in wanted]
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


def _apply(
    machine: Machine,
    tree: ConfigTree,
    plans: Mapping[str | None, Plan],
    downloader: Downloader,
    lock_timeout: float,
    *,
    check_mode: bool,
) -> dict[str, Any]:
    result = {**tree.apply(check_mode=check_mode), "files": list(tree.edits), "actions": [], "kept": []}
    kinds: set[str | None] = set()
    for component, plan in plans.items():
        done = plan.actions if check_mode else carry_out(plan, machine, downloader, lock_timeout)
        result["changed"] |= bool(done)
        result["diff"] += diff(plan.installed, done)
        result["actions"] += [{**asdict(report(action)), "component": component} for action in done]
        result["kept"] += [{**asdict(kept), "component": component} for kept in kept_instances(plan.installed)]
        for target in plan.installed.targets:
            directories = [target.location, os.path.dirname(target.link.path) if target.link else ""]
            # A versioned directory such as k3s.raw.v lies one level below the search path.
            directories += [os.path.dirname(directory) for directory in directories if directory.endswith(".v")]
            kinds.update(_KINDS_BY_DIRECTORY.get(os.path.basename(directory)) for directory in directories)
    extension_kinds = [kind for kind in _KINDS_BY_DIRECTORY.values() if kind in kinds]
    return {**result, "extension_kinds": extension_kinds, "bytes_downloaded": downloader.bytes_downloaded}
