"""What each % specifier stands for on this host."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping

from ..._errors import ErrorCode, FleetError
from ..._formats.specifiers import Specifiers
from ..._system.files.root import Root, read_file
from ..._system.machine import native_architecture

_RELEASE_KEYS = {
    "A": "IMAGE_VERSION",
    "B": "BUILD_ID",
    "M": "IMAGE_ID",
    "o": "ID",
    "w": "VERSION_ID",
    "W": "VARIANT_ID",
}


def host_specifiers(root: Root, os_release: Mapping[str, str]) -> Specifiers:
    def value_of(letter: str) -> str:
        if letter in _RELEASE_KEYS:
            return os_release.get(_RELEASE_KEYS[letter], "")
        if letter == "m":
            return _identifier(root.resolve("/etc/machine-id"), letter)
        if letter == "b":
            return _identifier("/proc/sys/kernel/random/boot_id", letter)
        system = os.uname()
        return {
            "a": native_architecture(),
            "H": system.nodename,
            "l": system.nodename.partition(".")[0],
            "v": system.release,
            "T": _temporary_directory() or "/tmp",
            "V": _temporary_directory() or "/var/tmp",
        }[letter]

    return value_of


def _identifier(path: str, letter: str) -> str:
    text = (read_file(path) or b"").decode(errors="replace").strip().replace("-", "").lower()
    if not re.fullmatch("[0-9a-f]{32}", text):
        raise FleetError(ErrorCode.INVALID_DEFINITION, f"%{letter} has no value, as {path} holds no ID")
    return text


def _temporary_directory() -> str | None:
    choices = (os.environ.get(name, "") for name in ("TMPDIR", "TEMP", "TMP"))
    return next((path for path in choices if path.startswith("/") and os.path.isdir(path)), None)
