"""What a run has done, or in check mode would do, and how each module returns that."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from .._errors import FleetError
from .._system.files.config_files import ConfigTree
from .._system.files.planned import Special
from .._system.machine import Machine
from .._sysupdate.definitions.catalog import Catalog
from .._sysupdate.info import FeatureReport, describe_features
from .._sysupdate.plan.report import diff, kept_instances, report
from .._values import OPTIONAL

if TYPE_CHECKING:
    from .._sysext.configure import Step
    from .._sysext.definitions.kinds import Kind
    from .._sysext.merge import KindResult, MergePlan
    from .transfers import ComponentRun

Diff = dict[str, str]


@dataclass(frozen=True)
class UploadRequest:
    """Asks the action for the entries of `images` that lie on the controller, by their index."""

    uploads_needed: dict[str, None]
    changed: bool = False


@dataclass(frozen=True)
class Switches:
    """What goes on and off in one component."""

    component: str | None
    enabled_features: list[str]
    disabled_features: list[str]
    enabled_transfers: list[str]
    disabled_transfers: list[str]


@dataclass(frozen=True)
class Outcome:
    """`config` has the edits to keys, definitions, drop-ins and timers, and `steps` those to extensions.

    `boot_files` come or go, and only a boot takes that up. `locking` warns that /etc becomes read-only.
    """

    config: ConfigTree
    config_diff: list[Diff]
    switches: list[Switches]
    timers: list[str]
    components: Sequence[ComponentRun]
    steps: list[Step]
    merges: Mapping[Kind, MergePlan]
    transfer_bytes: int
    image_bytes: int
    boot_files: list[str]
    file_diff: list[Diff]
    locking: str
    reboot_required: bool

    @property
    def changed(self) -> bool:
        transfers = any(component.actions or component.notified for component in self.components)
        return bool(self.config_diff or self.timers or transfers or self.steps)

    @property
    def diff(self) -> list[Diff]:
        return [
            *self.config_diff,
            *(entry for one in self.components for entry in diff(one.plan.installed, one.actions)),
            *([_steps_diff(self.steps)] if self.steps else []),
            *self.file_diff,
            *(plan.diff for plan in self.merges.values() if plan.changed),
        ]


@dataclass(frozen=True)
class ExtensionResult:
    changed: bool
    actions: list[Step]
    bytes_downloaded: int
    diff: Diff | list[Diff] | None = field(metadata=OPTIONAL)
    sysext: KindResult | None = field(metadata=OPTIONAL)
    confext: KindResult | None = field(metadata=OPTIONAL)


@dataclass(frozen=True)
class UpdateResult:
    """Each of `actions` and `kept` is as in an update, with its `component`."""

    changed: bool
    diff: list[Diff]
    files: list[str]
    actions: list[dict[str, Any]]
    kept: list[dict[str, Any]]
    features: dict[str, FeatureReport]
    switched: list[dict[str, Any]]
    extensions: dict[str, list[str]]
    extension_result: ExtensionResult
    notified: list[str]
    bytes_downloaded: int
    reboot_required: bool


@dataclass(frozen=True)
class FeatureResult(UpdateResult):
    enabled_transfers: list[str]
    disabled_transfers: list[str]


def extension_result(outcome: Outcome, *, with_diff: bool = True) -> ExtensionResult:
    steps, merges = outcome.steps, {kind.name: plan.result for kind, plan in outcome.merges.items()}
    diffs = [_steps_diff(steps), *outcome.file_diff]
    shown = None if not with_diff else diffs if outcome.file_diff else diffs[0]
    return ExtensionResult(bool(steps), steps, outcome.image_bytes, shown, merges.get("sysext"), merges.get("confext"))


def update_result(machine: Machine, outcome: Outcome, described: Sequence[str | None]) -> UpdateResult:
    """It has the features of the components that are `described`, of which there is one at most."""
    catalogs = [Catalog(machine, outcome.config, component=component) for component in described]
    runs = [(one.plan.installed.component, one) for one in outcome.components]
    return UpdateResult(
        changed=outcome.changed,
        diff=outcome.diff,
        files=[machine.root.inside(path) for path in outcome.config.planned.edits],
        actions=[{**asdict(report(one)), "component": name} for name, run in runs for one in run.actions],
        kept=[{**asdict(one), "component": name} for name, run in runs for one in kept_instances(run.plan.installed)],
        features={name: it for one in catalogs for name, it in describe_features(one, one.transfers()).items()},
        switched=[
            {"name": name, "component": one.component, "enabled": name in one.enabled_features}
            for one in outcome.switches
            for name in (*one.enabled_features, *one.disabled_features)
        ],
        extensions={kind.name: plan.result.extensions for kind, plan in outcome.merges.items()},
        extension_result=extension_result(outcome, with_diff=False),
        notified=list(dict.fromkeys(socket for run in outcome.components for socket in run.notified)),
        bytes_downloaded=outcome.transfer_bytes,
        reboot_required=outcome.reboot_required,
    )


def feature_result(machine: Machine, outcome: Outcome, component: str | None) -> FeatureResult:
    return FeatureResult(
        **vars(update_result(machine, outcome, [component])),
        enabled_transfers=[name for one in outcome.switches for name in one.enabled_transfers],
        disabled_transfers=[name for one in outcome.switches for name in one.disabled_transfers],
    )


def read_switches(machine: Machine, config: ConfigTree, components: Sequence[str | None]) -> list[Switches]:
    switches = []
    for component in components if config.planned.edits else ():
        features, transfers = _enabled(Catalog(machine.quiet, ConfigTree(machine.root), component=component))
        on, fetched = _enabled(Catalog(machine.quiet, config, component=component))
        changes = (on - features, features - on, fetched - transfers, transfers - fetched)
        switches.append(Switches(component, *map(sorted, changes)))
    return switches


def config_diff(config: ConfigTree) -> list[Diff]:
    on_disk, paths = ConfigTree(config.root), map(config.root.inside, config.planned.edits)
    return [
        {
            "before_header": one,
            "after_header": one,
            "before": _shown(on_disk.read(one)),
            "after": _shown(config.read(one)),
        }
        for one in paths
    ]


def _enabled(catalog: Catalog) -> tuple[set[str], set[str]]:
    """The features and the transfers. The run may be about to mend a file that cannot be read."""
    features: set[str] = set()
    with contextlib.suppress(FleetError):
        features = {name for name, feature in catalog.features().items() if feature.enabled}
    return features, {transfer.name for transfer in catalog.readable_transfers() if transfer.enabled}


def _steps_diff(steps: Sequence[Step]) -> Diff:
    return {"before": "", "after": "".join(f"{step.action} {step.target}\n" for step in steps)}


def _shown(content: bytes | Special) -> str:
    if isinstance(content, Special):
        return str(content.value)
    with contextlib.suppress(UnicodeDecodeError):
        if not (text := content.decode()).lstrip().startswith("-----BEGIN PGP"):
            return text
    from .._formats.openpgp import describe_keys, merge_keys

    # A new subkey or expiry changes no fingerprint, so the hash shows that.
    lines = [f"{len(content)} bytes with the SHA-256 {hashlib.sha256(content).hexdigest()}"]
    with contextlib.suppress(FleetError):
        lines[:0] = (" ".join([key, *names]) for key, names in describe_keys(merge_keys({"it": content})).items())
    return "".join(f"{line}\n" for line in lines)
