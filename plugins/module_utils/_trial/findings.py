"""What the survey and the status find on a host."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._formats.versions import newest_version, same_version
from .._system.rollout_record import Aim, GuardKind, Stop
from .._sysupdate.history import Entry
from .._values import Word
from .protocol import Obstacle, Position, Risk


@dataclass(frozen=True)
class File:
    """`key` is the one that a run pins its hash under."""

    version: str
    name: str
    sha256: str | None
    key: str


class ExpiryKind(Word):
    MANIFEST = "manifest"
    KEY = "key"


@dataclass(frozen=True)
class Expiry:
    """From `time` on, in seconds since 1970, hosts refuse the repository at `url`."""

    kind: ExpiryKind
    url: str
    time: int
    key_id: str = ""


@dataclass(frozen=True)
class Releases:
    """What the publisher says, as far as it bears on this host.

    `lacking` names the files that keep a newer version from being whole, and `pattern` those of any other version.
    Newer versions that are `too_young` or `undated` are not among those offered. `files` are of where it may go.
    """

    revoked: Sequence[str] = ()
    stepping_stones: Sequence[str] = ()
    lacking: Mapping[str, Sequence[str]] = field(default_factory=dict)
    pattern: str = ""
    too_young: Sequence[str] = ()
    undated: Sequence[str] = ()
    files: Sequence[File] = ()
    expiries: Sequence[Expiry] = ()


@dataclass(frozen=True)
class Component:
    current: str | None
    offered: Sequence[str]
    releases: Releases = field(default_factory=Releases)

    def version_beside(self, os_version: str | None) -> str | None:
        """One that is numbered like the OS was built for that version of it."""
        namesake = next((one for one in self.offered if same_version(one, os_version)), None)
        return namesake or newest_version(filter(None, (self.current, *self.offered)))


@dataclass(frozen=True)
class Rehearsal:
    """An `error` stands in the way of any run, and a `refusal` only of one that switches the host.

    It `removes` whole versions of its own subject, and `costs_room` if it removes anything, of a component too.
    `build` has the hashes of the files that the host would fetch, and `staged_build` of those that it has.
    A version to go back to `lacks_parts` if a feature has been turned on since it was installed.
    """

    version: str
    bytes: int = 0
    guard: GuardKind | None = None
    risks: Mapping[Risk, str] = field(default_factory=dict)
    removes: Sequence[str] = ()
    costs_room: bool = False
    build: Mapping[str, str] = field(default_factory=dict)
    staged_build: Mapping[str, str] = field(default_factory=dict)
    lacks_parts: bool = False
    error: Obstacle | None = None
    refusal: Obstacle | None = None


@dataclass(frozen=True)
class LastTrial:
    """It may be open or closed. The fields are those of the record."""

    version: str
    previous: str | None = None
    run: str | None = None
    is_canary: bool = False
    is_recalled: bool = False
    build: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Drift:
    """How a host differs from what is declared, of which the controller has made the `digest` and the `family`.

    The name of the `change` also covers the versions of its components. A host that `holds` an earlier change
    still keeps that one's way back.
    """

    digest: str
    change: str
    family: str
    differences: Sequence[str] = ()
    diff: Sequence[Any] = ()
    reboots: bool = False
    bytes: int = 0
    holds: bool = False
    error: Obstacle | None = None

    @property
    def differs(self) -> bool:
        return bool(self.differences or self.error)


@dataclass(frozen=True)
class Survey:
    """`offered` is None where the repository was not asked. `identity` is the same under every name of a machine.

    One that `is_change` is of what is declared. The survey of a version that applies that has it as `of_change`.
    """

    image: str
    position: Position
    identity: str = ""
    installed: Sequence[str] = ()
    whole: Sequence[str] = ()
    obtainable: Sequence[str] = ()
    offered: Sequence[str] | None = None
    rejected: Sequence[str] = ()
    failed_canaries: Mapping[str, str] = field(default_factory=dict)
    last_trial: LastTrial | None = None
    aim: Aim | None = None
    stop: Stop | None = None
    components: Mapping[str, Component] = field(default_factory=dict)
    rehearsal: Rehearsal | None = None
    inhibitors: Sequence[str] = ()
    problems: Sequence[str] = ()
    has_extensions: bool = False
    releases: Releases = field(default_factory=Releases)
    notes: Sequence[str] = ()
    drift: Drift | None = None
    is_change: bool = False
    of_change: Survey | None = None

    @property
    def running(self) -> str | None:
        return self.position.running.version if self.position.running else None


class VersionState(Word):
    STAGED = "staged"
    INCOMPLETE = "incomplete"
    ON_TRIAL = "on trial"
    BAD = "bad"


@dataclass(frozen=True)
class InstalledVersion:
    version: str
    state: VersionState | None


@dataclass
class Status:
    """`os_release` is the fact of that name. What is None could not be read.

    `fallback` is the version that a rollback would pick. `drift` says where the host differs from its variables.
    """

    os_release: Mapping[str, Any] = field(default_factory=dict)
    installed: list[InstalledVersion] = field(default_factory=list)
    available: list[str] | None = None
    reboot_required: bool | None = None
    features: list[str] = field(default_factory=list)
    extensions: list[str] = field(default_factory=list)
    drained: bool = False
    running: str | None = None
    next_version: str | None = None
    fallback: str | None = None
    components: dict[str, str | None] = field(default_factory=dict)
    revoked: list[str] = field(default_factory=list)
    revoked_components: list[str] = field(default_factory=list)
    expiries: list[Expiry] = field(default_factory=list)
    last_trial: Entry | None = None
    drift: list[str] | None = None
    problems: list[str] = field(default_factory=list)
    notes: Sequence[str] = ()
