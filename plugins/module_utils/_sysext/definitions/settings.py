"""How extensions are merged."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._formats.disk.image_policy import parse_image_policy
from ..._formats.text import parse_boolean
from ..._system.mounts.merges import Writes
from ..._values import Word
from .kinds import Kind

DEFAULT_POLICY = "default"


class MutableMode(Word):
    NO = "no"
    AUTO = "auto"
    YES = "yes"
    IMPORT = "import"
    EPHEMERAL = "ephemeral"
    EPHEMERAL_IMPORT = "ephemeral-import"


class Origin(Word):
    """Where a setting came from, if not from a file."""

    DEFAULT = "default"
    TASK = "the task"
    EARLIER_TASK = "an earlier task"
    CURRENT_MERGE = "the current merge"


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
    hierarchies: tuple[str, ...] | None = None
    mount_options: str | None = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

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
    """Without an `image_policy`, each image gets the default for the place where it lies.

    `mount_options` replace the usual options of overlayfs.
    """

    mutable: MutableMode
    noexec: bool
    force: bool
    image_policy: str | None
    hierarchies: tuple[str, ...]
    mount_options: str | None = None

    @classmethod
    def default(cls, kind: Kind) -> Settings:
        return cls(MutableMode.NO, kind.noexec, force=False, image_policy=None, hierarchies=kind.hierarchies)

    def overridden(self, overrides: Overrides) -> Settings:
        changes = overrides.given
        if overrides.image_policy == DEFAULT_POLICY:
            changes["image_policy"] = None
        return dataclasses.replace(self, **changes)

    def as_overrides(self) -> Overrides:
        """Those that a task can give."""
        return Overrides(self.mutable, self.noexec, self.force, self.image_policy or DEFAULT_POLICY)

    def spelt_out(self, kind: Kind) -> Settings:
        """For comparing: a command line can ask for the default policy only by its text."""
        return dataclasses.replace(self, image_policy=self.image_policy or kind.default_policy)

    def layout(self, *, has_write_directory: bool) -> Layout:
        if self.mutable in (MutableMode.EPHEMERAL, MutableMode.EPHEMERAL_IMPORT):
            writes = Writes.EPHEMERAL
        elif self.mutable is MutableMode.YES or (self.mutable is MutableMode.AUTO and has_write_directory):
            writes = Writes.PERSISTENT
        else:
            writes = Writes.REFUSED
        imports = self.mutable in (MutableMode.IMPORT, MutableMode.EPHEMERAL_IMPORT)
        switches = [word for word in (self.mount_options or "").split(",") if word in ("exec", "noexec")]
        return Layout(writes, imports and has_write_directory, switches[-1] == "noexec" if switches else self.noexec)


@dataclass(frozen=True)
class TracedSettings:
    """`origins` says by name where each setting came from."""

    settings: Settings
    origins: Mapping[str, str]

    @classmethod
    def default(cls, kind: Kind) -> TracedSettings:
        settings = Settings.default(kind)
        return cls(settings, dict.fromkeys(vars(settings), Origin.DEFAULT))

    def is_default(self, name: str) -> bool:
        return self.origins[name] == Origin.DEFAULT

    def overridden(self, overrides: Overrides, origin: str) -> TracedSettings:
        origins = {**self.origins, **dict.fromkeys(overrides.given, origin)}
        return TracedSettings(self.settings.overridden(overrides), origins)


def parse_mutable_mode(text: str) -> MutableMode | None:
    """As systemd reads it."""
    switch = parse_boolean(text)
    if switch is not None:
        return MutableMode.YES if switch else MutableMode.NO
    return MutableMode(text) if text in MutableMode.choices() else None


def _policy(text: str, what: str) -> str:
    return text if text == DEFAULT_POLICY else "".join(parse_image_policy(text, what).text.split()) or "-"


def _mutable_mode(text: str, what: str) -> MutableMode:
    """A task may also say enabled and disabled, as the manual page does."""
    if mode := parse_mutable_mode({"enabled": "yes", "disabled": "no"}.get(text, text)):
        return mode
    raise FleetError(
        ErrorCode.INVALID_OPTION, f"{what} is {text!r}", hint=f"Use one of: {', '.join(MutableMode.choices())}."
    )
