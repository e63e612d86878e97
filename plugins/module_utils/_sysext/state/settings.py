"""How to merge. What the caller leaves open stays as it is merged now, or else as the host merges at boot."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence

from ..._formats.unit_file import Assignment, parse_unit_file
from ..._system.files.root import Root
from ..definitions.kinds import Kind
from ..definitions.settings import MutableMode, Overrides, Settings
from .markers import Merged

_CONFIG_DIRECTORIES = ("/etc/systemd", "/run/systemd", "/usr/local/lib/systemd", "/usr/lib/systemd")


def choose_settings(root: Root, kind: Kind, merges: Sequence[Merged], given: Overrides | None = None) -> Settings:
    if merges and merges[0].settings is not None:
        settings = _defaults(kind).overridden(Overrides.parse(merges[0].settings, f"the merge at {merges[0].path}"))
    else:
        settings = _as_mounted(boot_settings(root, kind), merges)
    return settings.overridden(given or Overrides())


def service_lines(root: Root, kind: Kind, settings: Settings) -> list[str]:
    """What the boot service needs to merge with `settings`. Old versions of systemd know few flags, so none is idle."""
    defaults, configured = _defaults(kind), _configured_settings(root, kind)
    lines, flags = [], ["--force"] if settings.force else []
    if not settings.mutable == defaults.mutable == configured.mutable:
        # Unlike the flag, the variable does not keep a systemd without mutable modes from merging.
        lines.append(f"Environment={_mutable_variable(kind)}={settings.mutable}")
    if settings.noexec != defaults.noexec:
        flags.append(f"--noexec={'yes' if settings.noexec else 'no'}")
    if settings.image_policy or configured.image_policy:
        flags.append(f"--image-policy={settings.image_policy or kind.default_policy}")
    for key in ("ExecStart", "ExecReload") if flags else ():
        lines += [f"{key}=", f"{key}=systemd-{kind.name} refresh {' '.join(flags)}"]
    return lines


def drop_in_path(kind: Kind, topic: str = "") -> str:
    return f"/etc/systemd/system/{kind.service}.d/50-imagefleet{topic}.conf"


def _defaults(kind: Kind) -> Settings:
    return Settings(mutable=MutableMode.NO, noexec=kind.noexec, force=False, image_policy=None)


def _configured_settings(root: Root, kind: Kind) -> Settings:
    """From sysext.conf or confext.conf, which systemd reads since version 259."""
    settings = _defaults(kind)
    keys = {"Mutable": "mutable", "ImagePolicy": "image_policy"}
    for path in _config_files(root, f"{kind.name}.conf"):
        for line in _assignments(root, path):
            if line.section == kind.config_section and line.key in keys:
                settings = settings.overridden(Overrides.parse({keys[line.key]: line.value or None}, f"{line.where}:"))
    return settings


def boot_settings(root: Root, kind: Kind) -> Settings:
    """Reads back what `service_lines` wrote."""
    settings = _configured_settings(root, kind)
    keys = {
        _mutable_variable(kind): "mutable",
        "--noexec": "noexec",
        "--force": "force",
        "--image-policy": "image_policy",
    }
    for line in _assignments(root, drop_in_path(kind)):
        words = dict(word.partition("=")[::2] for word in line.value.split())
        values = {keys[word]: value or "yes" for word, value in words.items() if word in keys}
        settings = settings.overridden(Overrides.parse(values, f"{line.where}:"))
    return settings


def _mutable_variable(kind: Kind) -> str:
    return f"SYSTEMD_{kind.name.upper()}_MUTABLE_MODE"


def _as_mounted(settings: Settings, merges: Sequence[Merged]) -> Settings:
    """systemd records no settings, but most of them show in its mounts."""
    if not merges:
        return settings
    settings = dataclasses.replace(settings, noexec=merges[0].layout.noexec)
    for mode in (settings.mutable, *MutableMode):
        candidate = dataclasses.replace(settings, mutable=mode)
        possible = [candidate.layout(has_write_directory=exists) for exists in (False, True)]
        if all(merged.layout in possible for merged in merges):
            return candidate
    return settings


def _config_files(root: Root, name: str) -> list[str]:
    mains = [f"{directory}/{name}" for directory in _CONFIG_DIRECTORIES]
    drop_ins = {entry: f"{main}.d/{entry}" for main in reversed(mains) for entry in root.names(f"{main}.d")}
    first = [main for main in mains if root.has(main)][:1]
    return first + [path for entry, path in sorted(drop_ins.items()) if entry.endswith(".conf")]


def _assignments(root: Root, path: str) -> tuple[Assignment, ...]:
    real_path = root.resolve(path)
    return parse_unit_file(root.read(path) or b"", real_path).assignments if os.path.isfile(real_path) else ()
