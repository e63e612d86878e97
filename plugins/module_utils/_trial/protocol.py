"""What the controller and the module rollout_host say to each other. Both sides import this, so it stays light."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._errors import ErrorCode
from .._formats.text import parse_boolean
from .._values import OPTIONAL, Word, typed


class Step(Word):
    SURVEY = "survey"
    STAGE = "stage"
    COMMIT = "commit"
    VERIFY = "verify"
    CONFIRM = "confirm"
    REJECT = "reject"
    CLOSE = "close"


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


class GuardKind(Word):
    CREDENTIALS = "credentials"
    ETC = "etc"


class TrialState(Word):
    """What the host's record says. It goes from arming to open, then to confirmed or rejected, and last to closed."""

    ARMING = "arming"
    OPEN = "open"
    CONFIRMED = "confirmed"
    REJECTED = "rejected"
    CLOSED = "closed"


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
    error: Obstacle | None = field(default=None, metadata=OPTIONAL)
    refusal: Obstacle | None = field(default=None, metadata=OPTIONAL)


@dataclass(frozen=True)
class SurveyResult:
    """In each result, `notes` are warnings that belong in the host's line of the report."""

    image: str
    running: str | None
    installed: list[str]
    whole: list[str]
    obtainable: list[str]
    rejected: list[str]
    trial: UnfinishedTrial | None
    rehearsal: Rehearsal | None
    changed: bool = False
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class StageResult:
    changed: bool
    bytes_downloaded: int
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class TrialResult:
    """Of verify, confirm and close. Any of `problems` means that the version is not healthy."""

    running: str | None
    boot_id: str | None
    problems: Sequence[str] = ()
    changed: bool = True
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class CommitResult(TrialResult):
    guard: GuardKind | None = None
    bytes_downloaded: int = 0


@dataclass(frozen=True)
class RejectResult(TrialResult):
    log: str = ""
    wrong_boot: str = ""
