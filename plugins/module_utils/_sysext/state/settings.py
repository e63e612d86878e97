"""Which settings a merge gets: those of the task, then those of earlier tasks, then those of the boot service."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..._system.machine import Machine
from ..._system.systemd_release import systemd_release
from ..._system.units import read_unit
from ..definitions.kinds import Kind
from ..definitions.settings import MutableMode, Origin, Overrides, Settings, TracedSettings
from ..definitions.systemd_releases import READS_CONFIG_FILES
from .boot_service import configured_settings, service_settings
from .markers import Merged, Record
from .own_drop_ins import read_own_settings, without_own_drop_ins
from .workspace import before_merge


@dataclass(frozen=True)
class Choice:
    """`at_boot` are the settings of the boot service, and `release` is that of the host's systemd.

    `asked` are the settings that come from tasks. `replaced` has the host's own value for those that the merge notes.
    """

    settings: Settings
    origins: Mapping[str, str]
    at_boot: Settings
    release: int | None = None
    asked: Overrides = field(default_factory=Overrides)
    replaced: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def default(cls, kind: Kind) -> Choice:
        default = TracedSettings.default(kind)
        return cls(default.settings, default.origins, default.settings)


def choose_settings(
    machine: Machine, kind: Kind, merges: Sequence[Merged], given: Overrides | None = None, *, persist: bool = False
) -> Choice:
    """With `persist`, our drop-in is about to be written anew from the vendor's unit and the result."""
    root, given = machine.root, given or Overrides()
    with before_merge(root, kind):
        release = systemd_release(root)
        unit = read_unit(without_own_drop_ins(root, kind) if persist else root, kind.service)
        service = service_settings(machine, kind, unit, release)
        host = _with_unread_policy(machine, kind, service, release)
        own = read_own_settings(machine.quiet, kind, service.settings) if persist else []
    for overrides, path in own:
        host = host.overridden(overrides, path)

    if merges and merges[0].record:
        kept, origin = _still_asked(kind, merges[0].record, host.settings), Origin.EARLIER_TASK
    else:
        kept, origin = _as_mounted(host, merges), Origin.CURRENT_MERGE
    chosen = host.overridden(kept, origin).overridden(given, Origin.TASK)
    asked = Overrides()
    for overrides in (*(each for each, dummy in own), kept, given):
        asked = replace(asked, **overrides.given)
    replaced = {name: vars(host.settings)[name] for name in (*kept.given, *given.given)}
    at_boot = chosen.settings if persist else service.settings
    return Choice(chosen.settings, chosen.origins, at_boot, release, asked, replaced)


def _with_unread_policy(machine: Machine, kind: Kind, service: TracedSettings, release: int | None) -> TracedSettings:
    """An older systemd does not read sysext.conf. Its image policy counts all the same, as it only refuses more."""
    if READS_CONFIG_FILES.is_in(release):
        return service
    configured = configured_settings(machine, kind)
    if configured.settings.mutable is not MutableMode.NO and service.is_default("mutable"):
        machine.warn(
            f"{configured.origins['mutable']}: Mutable= is ignored, as the host's systemd {release} does not read "
            "this file; give the mode to the sysext role"
        )
    policy = configured.settings.image_policy if service.is_default("image_policy") else None
    return service.overridden(Overrides(image_policy=policy), configured.origins["image_policy"])


def _still_asked(kind: Kind, record: Record, host: Settings) -> Overrides:
    """What a task gave holds until the host's own value for that setting changes."""
    values, default = record.settings.as_overrides().given, Settings.default(kind).as_overrides().given
    if record.replaced is None:
        return Overrides(**{name: value for name, value in values.items() if value != default[name]})
    still = [name for name in values if name in record.replaced and record.replaced[name] == vars(host)[name]]
    return Overrides(**{name: values[name] for name in still})


def _as_mounted(host: TracedSettings, merges: Sequence[Merged]) -> Overrides:
    """Where the host has no setting, one that systemd was given by hand shows in its mounts."""
    if not merges:
        return Overrides()
    noexec = merges[0].layout.noexec
    is_noexec_given = host.is_default("noexec") and host.is_default("mount_options") and noexec != host.settings.noexec
    mutable = (merges[0].mutable or _mode_of(host.settings, merges)) if host.is_default("mutable") else None
    return Overrides(mutable=None if mutable is MutableMode.NO else mutable, noexec=noexec if is_noexec_given else None)


def _mode_of(settings: Settings, merges: Sequence[Merged]) -> MutableMode | None:
    for mode in MutableMode:
        layouts = [replace(settings, mutable=mode).layout(has_write_directory=each) for each in (False, True)]
        possible = {(layout.writes, layout.imports) for layout in layouts}
        if all((merged.layout.writes, merged.layout.imports) in possible for merged in merges):
            return mode
    return None
