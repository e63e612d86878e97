"""What a kernel command line says about the partitions that it mounts."""

from __future__ import annotations

import re
from collections.abc import Collection

from ..text import parse_boolean

_KEYS_BY_MOUNT = {"root": ("root", "roothash"), "usr": ("mount.usr", "usrhash")}
# The last two are the links that udev makes to a partition that was discovered.
_DISCOVERING = re.compile(r"(gpt-auto|dissect)(-force)?|/dev/gpt-auto-root.*|/dev/disk/by-designator/.*")
_NO_PARTITION = ("", "tmpfs", "off", "fstab")


def parse_command_line(text: str) -> dict[str, str]:
    """The last value of each key counts. A key with no value has an empty one."""
    words = (word.replace('"', "") for word in re.findall(r'(?:[^\s"]|"[^"]*"?)+', text))
    return {key.replace("-", "_"): value for key, value in (word.partition("=")[::2] for word in words)}


def leaves_choice_to_systemd(text: str, mounts: Collection[str], version: str) -> bool:
    """Whether systemd mounts the newest partition for one of `mounts` ("root", "usr"), and not that of `version`."""
    settings = parse_command_line(text)
    if not mounts or re.search(rf"[_-]{re.escape(version)}(?![0-9.])", settings.get("systemd.image_filter", "")):
        return False
    for device, root_hash in (_KEYS_BY_MOUNT[mount] for mount in mounts):
        if _DISCOVERING.fullmatch(settings.get(device, "")) and not settings.get(root_hash):
            return True
    values = (settings.get(key, "") for keys in _KEYS_BY_MOUNT.values() for key in keys)
    return all(value in _NO_PARTITION or _DISCOVERING.fullmatch(value) for value in values)


def root_hash_argument(text: str) -> str | None:
    """The argument that only the kernel of one build has."""
    settings = parse_command_line(text)
    keys = ("usrhash", "roothash")
    return next((f"{key}={settings[key]}" for key in keys if re.fullmatch("[0-9a-fA-F]+", settings.get(key, ""))), None)


def resets_to_factory(text: str) -> bool:
    settings = parse_command_line(text)
    units = (settings.get(key, "") for key in ("systemd.unit", "rd.systemd.unit"))
    switch = settings.get("systemd.factory_reset")
    return (switch is not None and parse_boolean(switch) is not False) or any("factory-reset" in unit for unit in units)
