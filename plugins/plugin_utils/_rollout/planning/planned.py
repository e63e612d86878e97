"""What a plan file says of a host. docs/plans.md describes the fields."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ....module_utils._trial.findings import File
from .outcomes import Outcome


@dataclass(frozen=True)
class Hold:
    """The host lacks these `files` of `version`, and so its image and channel stay behind."""

    version: str
    files: Sequence[str]
    problem: str


@dataclass(frozen=True)
class PlannedComponent:
    from_version: str | None
    versions: Sequence[str]


@dataclass(frozen=True)
class PlannedHost:
    """`path` has the versions that it is to run, in order. With an `outcome`, the plan does nothing to it.

    A `change` of what is declared goes with the last of those versions or, if there are none, alone.
    """

    name: str
    image: str | None
    channel: str | None
    from_version: str | None
    to_version: str | None
    path: Sequence[str]
    files: Sequence[File]
    components: Mapping[str, PlannedComponent]
    removes: Sequence[str]
    checks: Sequence[str]
    wave: int | None
    canary: bool = False
    domain: str | None = None
    bytes_to_download: int = 0
    risks: Mapping[str, str] = field(default_factory=dict)
    outcome: Outcome | None = None
    reason: str = ""
    held_back: Hold | None = None
    warnings: Sequence[str] = ()
    change: str | None = None
    differences: Sequence[str] = ()

    @property
    def destination(self) -> str | None:
        """None if the plan could give it no version."""
        return self.path[-1] if self.path else self.from_version if self.is_covered else None

    @property
    def is_covered(self) -> bool:
        return self.outcome in (None, Outcome.ALREADY_CURRENT)


@dataclass(frozen=True)
class Approval:
    """One host's part of an approved plan. `versions` are by image and channel."""

    host: PlannedHost | None
    versions: Mapping[str, str]
