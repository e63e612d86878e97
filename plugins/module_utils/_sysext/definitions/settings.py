"""How extensions are merged."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._formats.disk.image_policy import parse_image_policy
from ..._formats.text import parse_boolean
from ..._values import Word

DEFAULT_POLICY = "default"


class MutableMode(Word):
    NO = "no"
    AUTO = "auto"
    YES = "yes"
    IMPORT = "import"
    EPHEMERAL = "ephemeral"
    EPHEMERAL_IMPORT = "ephemeral-import"


class Writes(Word):
    REFUSED = "refused"
    PERSISTENT = "persistent"
    EPHEMERAL = "ephemeral"


@dataclass(frozen=True)
class Layout:
    """How one hierarchy is mounted."""

    writes: Writes
    imports: bool
    noexec: bool


@dataclass(frozen=True)
class Overrides:
    """The settings that one place gives. None leaves a setting as it is."""

    mutable: MutableMode | None = None
    noexec: bool | None = None
    force: bool | None = None
    image_policy: str | None = None

    @classmethod
    def parse(cls, values: Mapping[str, Any], origin: str = "the option") -> Overrides:
        given = {name: str(value) for name, value in values.items() if value is not None}
        return cls(
            mutable=_mutable_mode(given["mutable"], f"{origin} mutable") if "mutable" in given else None,
            noexec=bool(parse_boolean(given["noexec"])) if "noexec" in given else None,
            force=bool(parse_boolean(given["force"])) if "force" in given else None,
            image_policy=_policy(given["image_policy"], f"{origin} image_policy") if "image_policy" in given else None,
        )


@dataclass(frozen=True)
class Settings:
    """Without an `image_policy`, each image gets the default for the place where it lies."""

    mutable: MutableMode
    noexec: bool
    force: bool
    image_policy: str | None

    def overridden(self, overrides: Overrides) -> Settings:
        changes = {name: value for name, value in vars(overrides).items() if value is not None}
        if overrides.image_policy == DEFAULT_POLICY:
            changes["image_policy"] = None
        return dataclasses.replace(self, **changes)

    def as_overrides(self) -> Overrides:
        return Overrides(self.mutable, self.noexec, self.force, self.image_policy or DEFAULT_POLICY)

    def layout(self, *, has_write_directory: bool) -> Layout:
        if self.mutable in (MutableMode.EPHEMERAL, MutableMode.EPHEMERAL_IMPORT):
            writes = Writes.EPHEMERAL
        elif self.mutable is MutableMode.YES or (self.mutable is MutableMode.AUTO and has_write_directory):
            writes = Writes.PERSISTENT
        else:
            writes = Writes.REFUSED
        imports = self.mutable in (MutableMode.IMPORT, MutableMode.EPHEMERAL_IMPORT)
        return Layout(writes, imports and has_write_directory, self.noexec)


def _policy(text: str, what: str) -> str:
    return text if text == DEFAULT_POLICY else "".join(parse_image_policy(text, what).text.split()) or "-"


def _mutable_mode(text: str, what: str) -> MutableMode:
    """YAML turns an unquoted yes or no into a boolean, and the manual page also says enabled and disabled."""
    switch = {"enabled": True, "disabled": False}.get(text, parse_boolean(text))
    if switch is not None:
        return MutableMode.YES if switch else MutableMode.NO
    if text not in MutableMode.choices():
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"{what} is {text!r}", hint=f"Use one of: {', '.join(MutableMode.choices())}."
        )
    return MutableMode(text)
