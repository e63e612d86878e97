"""How to merge. What the caller leaves open stays as it is merged now, or else as the host merges at boot."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._formats.disk.image_policy import parse_image_policy
from ..._formats.text import parse_boolean
from ..._formats.unit_file import Assignment, parse_unit_file
from ..._system.files.root import Root
from ..definitions.kinds import Kind
from .markers import Layout, Merged

MUTABLE_MODES = ("no", "auto", "yes", "import", "ephemeral", "ephemeral-import")
_CONFIG_DIRECTORIES = ("/etc/systemd", "/run/systemd", "/usr/local/lib/systemd", "/usr/lib/systemd")


@dataclass(frozen=True)
class Settings:
    """Without an `image_policy`, each image gets the default for the place where it lies."""

    mutable: str
    noexec: bool
    force: bool
    image_policy: str | None

    def layout(self, *, has_write_directory: bool) -> Layout:
        if self.mutable.startswith("ephemeral"):
            writes = "ephemeral"
        elif self.mutable == "yes" or (self.mutable == "auto" and has_write_directory):
            writes = "persistent"
        else:
            writes = "refused"
        return Layout(writes, self.mutable.endswith("import") and has_write_directory, self.noexec)


def choose_settings(root: Root, kind: Kind, merges: Sequence[Merged], wishes: Mapping[str, Any]) -> Settings:
    if merges and merges[0].settings is not None:
        settings = _override(_defaults(kind), merges[0].settings, f"the merge at {merges[0].path}")
    else:
        settings = _as_mounted(boot_settings(root, kind), merges)
    return _override(settings, wishes, "the option")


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
    return Settings(mutable="no", noexec=kind.noexec, force=False, image_policy=None)


def _configured_settings(root: Root, kind: Kind) -> Settings:
    """From sysext.conf or confext.conf, which systemd reads since version 259."""
    settings = _defaults(kind)
    keys = {"Mutable": "mutable", "ImagePolicy": "image_policy"}
    for path in _config_files(root, f"{kind.name}.conf"):
        for line in _assignments(root, path):
            if line.section == kind.config_section and line.key in keys:
                settings = _override(settings, {keys[line.key]: line.value or None}, f"{line.where}:")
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
        settings = _override(settings, values, f"{line.where}:")
    return settings


def _mutable_variable(kind: Kind) -> str:
    return f"SYSTEMD_{kind.name.upper()}_MUTABLE_MODE"


def _as_mounted(settings: Settings, merges: Sequence[Merged]) -> Settings:
    """systemd records no settings, but most of them show in its mounts."""
    if not merges:
        return settings
    settings = dataclasses.replace(settings, noexec=merges[0].layout.noexec)
    for mode in (settings.mutable, *MUTABLE_MODES):
        candidate = dataclasses.replace(settings, mutable=mode)
        possible = [candidate.layout(has_write_directory=exists) for exists in (False, True)]
        if all(merged.layout in possible for merged in merges):
            return candidate
    return settings


def _override(settings: Settings, values: Mapping[str, Any], origin: str) -> Settings:
    changes: dict[str, Any] = {}
    if values.get("mutable") is not None:
        changes["mutable"] = _mutable_mode(str(values["mutable"]), f"{origin} mutable")
    for name in ("noexec", "force"):
        if values.get(name) is not None:
            changes[name] = bool(parse_boolean(str(values[name])))
    if values.get("image_policy") == "default":
        changes["image_policy"] = None
    elif values.get("image_policy") is not None:
        policy = parse_image_policy(str(values["image_policy"]), f"{origin} image_policy")
        changes["image_policy"] = "".join(policy.text.split()) or "-"
    return dataclasses.replace(settings, **changes)


def _mutable_mode(text: str, what: str) -> str:
    """YAML turns an unquoted yes or no into a boolean, and the manual page also says enabled and disabled."""
    switch = {"enabled": True, "disabled": False}.get(text, parse_boolean(text))
    if switch is not None:
        return "yes" if switch else "no"
    if text not in MUTABLE_MODES:
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"{what} is {text!r}", hint=f"Use one of: {', '.join(MUTABLE_MODES)}."
        )
    return text


def _config_files(root: Root, name: str) -> list[str]:
    mains = [f"{directory}/{name}" for directory in _CONFIG_DIRECTORIES]
    drop_ins = {entry: f"{main}.d/{entry}" for main in reversed(mains) for entry in root.names(f"{main}.d")}
    first = [main for main in mains if os.path.lexists(root.resolve(main, follow=False))][:1]
    return first + [path for entry, path in sorted(drop_ins.items()) if entry.endswith(".conf")]


def _assignments(root: Root, path: str) -> tuple[Assignment, ...]:
    real_path = root.resolve(path)
    return parse_unit_file(root.read(path) or b"", real_path).assignments if os.path.isfile(real_path) else ()
