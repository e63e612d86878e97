"""What the controller and the module rollout_host say to each other. Both sides import this, so it stays light."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._errors import ErrorCode
from .._formats.text import parse_boolean
from .._formats.versions import newest_version, same_version
from .._system.rollout_record import Claimant as Claimant
from .._system.rollout_record import GuardKind as GuardKind
from .._system.rollout_record import TrialState as TrialState
from .._values import OPTIONAL, Word, typed

# A run touches this file on each host that it has claimed, to show that it is alive.
HEARTBEAT = "/run/imagefleet.rollout"


class Step(Word):
    SURVEY = "survey"
    STAGE = "stage"
    CLAIM = "claim"
    COMMIT = "commit"
    VERIFY = "verify"
    CONFIRM = "confirm"
    REJECT = "reject"
    WITHDRAW = "withdraw"
    CLOSE = "close"
    NOTE_CANARY = "note_canary"
    STATUS = "status"


class ActivationKind(Word):
    """A version starts through the host's boot loader, through the operator's tasks, or with no reboot."""

    BOOT = "boot"
    TASKS = "tasks"
    REFRESH = "refresh"


class GuardSetting(Word):
    AUTO = "auto"
    CREDENTIALS = "credentials"
    ETC = "etc"
    NONE = "none"


class Phase(Word):
    """Where an unfinished trial stands, going by the record and by the version that runs."""

    ARMED = "armed"
    RUNNING = "running"
    CONFIRMED = "confirmed"
    FELL_BACK = "fell_back"
    REJECTED = "rejected"


class Risk(Word):
    NO_FALLBACK = "no_fallback"
    NO_GUARD = "no_guard"
    LOST_EXTENSIONS = "lost_extensions"
    INHIBITOR = "inhibitor"
    TIMER = "timer"
    SEALED_DISK = "sealed_disk"


class Objection(Word):
    """Why a step left the host alone. The last three tell what has happened to it since the survey."""

    INHIBITED = "inhibited"
    CLAIMED = "claimed"
    REJECTED_BY_OTHER = "rejected_by_other"
    FINISHED_BY_OTHER = "finished_by_other"
    MOVED = "moved"


@dataclass(frozen=True)
class HealthCheck:
    """It has one of `url`, `command`, `unit` and `extensions`. With none, it looks for units that newly fail."""

    name: str = ""
    retries: int = 0
    delay: int = 0
    timeout: int = 30
    url: str | None = field(default=None, repr=False)
    status: Sequence[str] = ("200",)
    contains: str | None = None
    validate_certs: bool = True
    command: str | Sequence[object] | None = field(default=None, repr=False)
    unit: str | None = None
    extensions: bool = False
    excepted_units: Sequence[str] = ()

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> HealthCheck:
        status, contains = params.get("status", cls.status[0]), params.get("contains")
        return typed(
            cls,
            params,
            status=[str(one) for one in (status if isinstance(status, list) else [status])],
            contains=None if contains is None else str(contains),
            validate_certs=parse_boolean(str(params.get("validate_certs"))) is not False,
            excepted_units=params.get("except"),
        )


@dataclass(frozen=True)
class UnfinishedTrial:
    version: str
    previous: str | None
    phase: Phase
    guard: GuardKind | None
    has_rebooted: bool = True


@dataclass(frozen=True)
class Claim:
    """A run has the host in its hands, and last gave a sign of life `silence` seconds ago."""

    claimant: Claimant
    silence: int

    def in_words(self) -> str:
        return f"it is in the hands of another run ({self.claimant.run} on {self.claimant.controller})"


@dataclass(frozen=True)
class Component:
    current: str | None
    offered: Sequence[str]

    def version_beside(self, os_version: str | None) -> str | None:
        """One that is numbered like the OS was built for that version of it."""
        namesake = next((one for one in self.offered if same_version(one, os_version)), None)
        return namesake or newest_version(filter(None, (self.current, *self.offered)))


@dataclass(frozen=True)
class Obstacle:
    code: ErrorCode
    problem: str


@dataclass
class Rehearsal:
    """An `error` stands in the way of any run, and a `refusal` only of one that switches the host."""

    version: str
    bytes: int = 0
    guard: GuardKind | None = None
    risks: dict[Risk, str] = field(default_factory=dict)
    removes: list[str] = field(default_factory=list)
    error: Obstacle | None = field(default=None, metadata=OPTIONAL)
    refusal: Obstacle | None = field(default=None, metadata=OPTIONAL)


@dataclass(frozen=True)
class SurveyResult:
    """In each result, `notes` are warnings that belong in the host's line of the report.

    `offered` is None where the repository was not asked. `failed_canaries` names the canary on which each version
    failed. `stamp` changes whenever a run does something to the host. `unfinished_elsewhere` is the component, or the
    OS, whose trial keeps the host drained.
    """

    image: str
    running: str | None
    installed: Sequence[str] = ()
    whole: Sequence[str] = ()
    obtainable: Sequence[str] = ()
    offered: Sequence[str] | None = None
    rejected: Sequence[str] = ()
    failed_canaries: Mapping[str, str] = field(default_factory=dict)
    components: Mapping[str, Component] = field(default_factory=dict)
    trial: UnfinishedTrial | None = None
    rehearsal: Rehearsal | None = None
    stamp: str = ""
    claim: Claim | None = None
    drained: bool = False
    unfinished_elsewhere: str | None = None
    inhibitors: Sequence[str] = ()
    problems: Sequence[str] = ()
    support_end: str | None = None
    changed: bool = False
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class StageResult:
    changed: bool
    bytes_downloaded: int
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class TrialResult:
    """`problems` mean that the version is not healthy or, beside an `objection`, they are that in words.

    `guard` and `bytes_downloaded` come from a commit, and `log` and `wrong_boot` from a rejection.
    """

    running: str | None
    boot_id: str | None
    problems: Sequence[str] = ()
    objection: Objection | None = None
    guard: GuardKind | None = None
    bytes_downloaded: int = 0
    log: str = ""
    wrong_boot: str = ""
    withdrawn: bool = False
    support_end: str | None = None
    changed: bool = True
    notes: Sequence[str] = ()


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
class StatusResult:
    """`os_release` is the fact of that name. What is None could not be read."""

    os_release: Mapping[str, Any] = field(default_factory=dict)
    installed: list[InstalledVersion] = field(default_factory=list)
    available: list[str] | None = None
    reboot_required: bool | None = None
    features: list[str] = field(default_factory=list)
    extensions: list[str] = field(default_factory=list)
    drained: bool = False
    problems: list[str] = field(default_factory=list)
    changed: bool = False
    notes: Sequence[str] = ()
