"""The option boot_loader, which says how a host starts. The doc fragment _sysupdate describes it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._values import Word, typed

_VARIABLE = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
# A boot script expands an entry's name, and fw_setenv takes it as an argument.
_ENTRY = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.,+~^>/:() -]{0,254}")


class LoaderType(Word):
    SYSTEMD_BOOT = "systemd-boot"
    GRUB = "grub"
    U_BOOT = "u-boot"


_TEXTS = ("entry", "shared_directory", "environment", "default_variable", "next_variable")
LOADER_OPTION: dict[str, Any] = {
    "boot_loader": {
        "type": "dict",
        "options": {
            "type": {"type": "str", "choices": LoaderType.choices(), "required": True},
            **{name: {"type": "str"} for name in _TEXTS},
        },
    }
}


@dataclass(frozen=True)
class LoaderOptions:
    type: LoaderType
    entry: str = ""
    shared_directory: str | None = None
    environment: str | None = None
    default_variable: str = "saved_entry"
    next_variable: str = "next_entry"

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> LoaderOptions:
        if unknown := sorted(map(str, set(params) - {"type", *_TEXTS})):
            raise _invalid(f"it has no key {unknown[0]}", f"The keys are type, {', '.join(_TEXTS)}.")
        if params.get("type") not in LoaderType.choices():
            raise _invalid(f"type is {params.get('type')}", f"Give one of {', '.join(LoaderType.choices())}.")
        given = {name: str(params[name]).strip() for name in _TEXTS if params.get(name) not in (None, "")}
        options = typed(cls, given, type=LoaderType(params["type"]))
        for name in ("shared_directory", "environment"):
            if not given.get(name, "/").startswith("/"):
                raise _invalid(f"{name} is {given[name]}", "Give an absolute path on the host.")
        if not options.has_menu:
            options._check_contract()
        return options

    @property
    def has_menu(self) -> bool:
        """Whether the entries are files that say their own version, and not names made from `entry`."""
        return self.type is LoaderType.SYSTEMD_BOOT

    def entry_of(self, version: str) -> str:
        return require_entry_name(self.entry.replace("@v", version))

    def version_of(self, entry: str) -> str | None:
        before, after = self.entry.split("@v")
        match = re.fullmatch(f"{re.escape(before)}(.+){re.escape(after)}", entry)
        return match[1] if match else None

    def _check_contract(self) -> None:
        # GRUB takes a name that starts with a digit for a position in its menu.
        is_position = self.type is LoaderType.GRUB and bool(re.match(r"@v|[0-9]", self.entry))
        if self.entry.count("@v") != 1 or is_position or not _ENTRY.fullmatch(self.entry.replace("@v", "1")):
            hint = "Give the name of a version's entry, with a word before one @v, such as os_@v."
            raise _invalid(f"entry is {self.entry!r}" if self.entry else f"{self.type} needs entry", hint)
        names = self.default_variable, self.next_variable
        if len(set(names)) < 2 or not all(map(_VARIABLE.fullmatch, names)):
            raise _invalid(f"the variables are {' and '.join(names)}", "Give two names of letters, digits and _.")


def require_entry_name(name: str) -> str:
    if not _ENTRY.fullmatch(name):
        raise FleetError(ErrorCode.INVALID_OPTION, f"{name!r} cannot be the name of a boot entry")
    return name


def _invalid(cause: str, hint: str) -> FleetError:
    return FleetError(ErrorCode.INVALID_OPTION, f"boot_loader: {cause}", hint=hint)
