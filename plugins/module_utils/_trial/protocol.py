"""What the controller asks of a host, and what each step answers. Every step imports this, so it stays light."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._errors import ErrorCode, FleetError, as_fleet_error
from .._formats.text import parse_boolean
from .._system.files.lock import DEFAULT_LOCK_TIMEOUT
from .._system.rollout_record import Aim, Claimant, GuardKind, Stop, TrialState
from .._values import Word, typed

REQUEST_OPTION: dict[str, Any] = {"request": {"type": "dict", "required": True}}
LOG_TIMEOUT = 20
# Stands where a version would, for the configuration that a host had before a change.
PREVIOUS = "previous"


class Action(Word):
    SURVEY = "survey"
    STATUS = "status"
    STAGE = "stage"
    LOOK = "look"
    CLAIM = "claim"
    APPLY = "apply"
    ACTIVATE = "activate"
    CHECK = "check"
    FINALISE = "finalise"
    REVERT = "revert"
    REINSTATE = "reinstate"
    CLOSE = "close"
    NOTE = "note"
    RELEASE = "release"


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


class Risk(Word):
    NO_FALLBACK = "no_fallback"
    NO_GUARD = "no_guard"
    LOST_EXTENSIONS = "lost_extensions"
    INHIBITOR = "inhibitor"
    TIMER = "timer"
    SEALED_DISK = "sealed_disk"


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

    @property
    def argv(self) -> list[str]:
        command = self.command or ()
        return ["/bin/sh", "-c", command] if isinstance(command, str) else [str(word) for word in command]


@dataclass(frozen=True)
class Ticket:
    """A step changes the host only if it still has this `stamp` and `boot_id`, as the run last saw them.

    So a step that comes twice, or late, or from a run that another has overtaken, does nothing.
    """

    claimant: Claimant
    stamp: str
    boot_id: str | None


@dataclass(frozen=True)
class Request:
    """`running` is the version that an apply or a check expects to find. Most fields are for one or two actions."""

    action: Action
    ticket: Ticket | None = None
    version: str | None = None
    previous: str | None = None
    running: str | None = None
    components: Mapping[str, str | None] = field(default_factory=dict)
    build: Mapping[str, str] = field(default_factory=dict)
    checks: Sequence[Mapping[str, Any]] = ()
    heed_inhibitors: bool = False
    # survey and stage
    going_back: bool = False
    staging: bool = False
    published_before: float | None = None
    # claim, close and note. They are told where the `esp` is, since finding it takes all the code for disks.
    esp: str | None = None
    drain: bool = False
    undrained: bool = False
    drop_trial: bool = False
    # check
    finalise: bool = False
    close: bool = False
    guard_extension: int = 0
    # What the record is to remember. `canary` is the name of one.
    ban: bool = False
    recall: bool = False
    canary: str | None = None
    aim: Aim | None = None
    stop: Stop | None = None
    reason: str = ""
    # A trial that `applies` what is declared, whose digest that is. One that `is_change` is of nothing else, and
    # `standing` is what the survey of the `run` found the host to have. `renewed` are the images that it replaces.
    applies: bool = False
    is_change: bool = False
    digest: str | None = None
    standing: str | None = None
    run: str = ""
    keeps_way_back: bool = False
    shows_diff: bool = False
    renewed: Sequence[str] = ()
    # The host's variables
    activation: ActivationKind = ActivationKind.BOOT
    guard: GuardSetting = GuardSetting.AUTO
    guard_deadline: int = 600
    next_release: Mapping[str, Any] = field(default_factory=dict)
    refresh: Sequence[str] = ()
    restart_units: Sequence[str] = ()
    tolerate: Sequence[str] = ()
    log_command: str | None = None
    extension_root: str | None = None
    lock_timeout: int = DEFAULT_LOCK_TIMEOUT

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> Request:
        ticket, aim, stop = (params.get(key) for key in ("ticket", "aim", "stop"))
        return typed(
            cls,
            params,
            action=Action(params["action"]),
            ticket=ticket and Ticket(Claimant(**ticket["claimant"]), ticket["stamp"], ticket["boot_id"]),
            aim=aim and Aim(**aim),
            stop=stop and Stop(**stop),
            activation=ActivationKind(params.get("activation", cls.activation)),
            guard=GuardSetting(params.get("guard", cls.guard)),
        )

    @property
    def reboots(self) -> bool:
        return self.activation is not ActivationKind.REFRESH

    @property
    def company(self) -> str | None:
        """The digest of what is applied along with a version."""
        return self.digest if self.applies and not self.is_change else None

    @property
    def health_checks(self) -> list[HealthCheck]:
        return [HealthCheck.from_params(check) for check in self.checks]


@dataclass(frozen=True)
class Claim:
    """A run has the host in its hands, and last gave a sign of life `silence` seconds ago."""

    claimant: Claimant
    silence: int


@dataclass(frozen=True)
class OpenTrial:
    """`boot_id` is that of the boot in which it began."""

    version: str
    previous: str | None
    state: TrialState
    boot_id: str | None = None
    run: str | None = None
    guard: GuardKind | None = None
    applies: bool = False


@dataclass(frozen=True)
class Running:
    """`wrong_boot` says how the version was started in another way than its trial asked for, if it was.

    A trial's version `did_not_boot` if the boot loader has tried it, and it never came up whole.
    """

    version: str | None
    next_version: str | None = None
    wrong_boot: str = ""
    did_not_boot: bool = False
    support_end: str | None = None
    os_release: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Position:
    """Where a host stands. `running` is None if the step has read only the records.

    `busy_with` is the component, or the OS, whose own trial keeps the host drained.
    """

    boot_id: str | None = None
    stamp: str = ""
    esp: str | None = None
    running: Running | None = None
    trial: OpenTrial | None = None
    claim: Claim | None = None
    last_run: str | None = None
    rejected: Sequence[str] = ()
    drained: bool = False
    busy_with: str | None = None
    is_lost: bool = False
    unsaved: str = ""


@dataclass(frozen=True)
class Obstacle:
    code: ErrorCode
    problem: str

    @classmethod
    def of(cls, caught: FleetError | OSError) -> Obstacle:
        error = as_fleet_error(caught)
        return cls(error.code, str(error))


@dataclass(frozen=True)
class Reply:
    """A step that `found_changes` has done nothing. `problems` are those of the checks, and `notes` are warnings."""

    position: Position
    found_changes: bool = False
    error: Obstacle | None = None
    inhibitors: Sequence[str] = ()
    problems: Sequence[str] = ()
    bytes_downloaded: int = 0
    log: str = ""
    changed: bool = False
    notes: Sequence[str] = ()
