"""What a run knows about itself and about each of its hosts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ...module_utils._errors import ErrorCode
from ...module_utils._trial.protocol import Claimant, Component, GuardKind, Phase, SurveyResult
from ...module_utils._values import Word
from .routes import Activity, Hook, Route, RouteStep
from .settings.host import Wishes
from .settings.run import Mode, Placement, RunSettings


class Outcome(Word):
    FAILED = "failed"
    UNREACHABLE = "unreachable"
    ROLLED_BACK = "rolled_back"
    DEFERRED = "deferred"
    NOT_ATTEMPTED = "not_attempted"
    UPDATED = "updated"
    STAGED = "staged"
    ALREADY_CURRENT = "already_current"

    @property
    def in_words(self) -> str:
        return self.replace("_", " ")


GOALS = {Mode.ROLLOUT: Outcome.UPDATED, Mode.STAGE: Outcome.STAGED, Mode.ROLLBACK: Outcome.ROLLED_BACK}


@dataclass(frozen=True)
class Span:
    activity: Activity
    start: float
    end: float | None = None


@dataclass(frozen=True)
class Wait:
    """For what a host is waited for, until when, and the last thing that its connection said."""

    purpose: str
    deadline: float
    last_words: str = ""


@dataclass
class HostState:
    """No field holds a value that can change in place, so a shallow copy is a whole one.

    The report goes from `from_version` to `to_version`. The trial at hand goes from `old_version` to `new_version`,
    and `stones` are the versions that follow it. In a rollback, `new_version` is the one that the host leaves.

    `route` is the work that the scheduler still has for the host, and `order` the route that it is on, with the steps
    `todo`. `parting` is the outcome that it gets at the end of a route that achieves nothing.

    A host that is `down` is out of service. One that is `sick` fails its checks, and may be serving all the same. One
    that is `troubled` is bound to end as a failure. One that `goes_alone` shares no run of the operator's tasks.
    One that `is_usable` has answered the survey, and has tasks that load. One that `is_spared` is left for a later run
    because the operator asked for that.
    """

    name: str
    place: Placement = field(default_factory=Placement)
    wishes: Wishes = field(default_factory=Wishes)
    survey: SurveyResult = field(default_factory=lambda: SurveyResult("", None))
    run_settings: RunSettings | None = None
    variable_names: frozenset[str] = frozenset()
    reboot_objection: str = ""
    is_usable: bool = False
    goes_alone: bool = False
    is_to_be_examined: bool = False
    checks_matter: bool = False
    facts: Mapping[str, str] = field(default_factory=dict)

    from_version: str | None = None
    to_version: str | None = None
    running_version: str | None = None
    support_end: str | None = None
    pinned_version: str | None = None
    old_version: str | None = None
    new_version: str | None = None
    stones: tuple[str, ...] = ()
    components: Mapping[str, Component] = field(default_factory=dict)
    guard: GuardKind | None = None
    bytes_to_download: int = 0
    bytes_downloaded: int = 0

    wave: int | None = None
    canary: bool = False
    companions: int = 0
    route: Route | None = None
    order: Route | None = None
    todo: tuple[RouteStep, ...] = ()
    tries: int = 0
    hook_failure: str | None = None
    wait: Wait | None = None
    boot_id: str | None = None
    parting: Outcome | None = None

    in_trial: bool = False
    switched: bool = False
    going_back: bool = False
    claimed: bool = False
    drained: bool = False
    down: bool = False
    sick: bool = False
    troubled: bool = False
    blames_version: bool = False
    soaked: bool = False
    is_spared: bool = False
    changed: bool = False

    outcome: Outcome | None = None
    reason: str = ""
    error: ErrorCode | None = None
    warnings: tuple[str, ...] = ()
    log: str = ""
    started: float | None = None
    finished: float | None = None
    timeline: tuple[Span, ...] = ()

    @property
    def release(self) -> str:
        """The hosts that go to one version of one image share their canaries."""
        return f"{self.survey.image} {self.to_version}"

    @property
    def hook(self) -> Hook | None:
        """The operator's tasks that it is waiting for."""
        return self.todo[0] if self.todo and isinstance(self.todo[0], Hook) else None

    @property
    def may_be_serving(self) -> bool:
        """It counts as down for what an earlier run began, but that may have been cut off before it had any effect."""
        trial = self.survey.trial
        if self.started or not trial or self.drained:
            return self.drained and not (self.started or trial)
        if trial.phase is Phase.REJECTED:
            return not trial.has_rebooted or self.route is Route.UPDATE
        return trial.phase is Phase.ARMED and self.route is not Route.WITHDRAW

    @property
    def activity(self) -> Activity | None:
        return self.timeline[-1].activity if self.timeline and self.timeline[-1].end is None else None

    def end(self, outcome: Outcome, reason: str = "", error: ErrorCode | None = None) -> None:
        self.outcome, self.error = outcome, error or self.error
        self.route, self.order, self.todo, self.wait = None, None, (), None
        self.explain(reason)

    def lose(self, now: float) -> None:
        """Ansible drops a host from the play when a task of the operator's cannot reach it."""
        when = f", during its {self.hook.kind} tasks" if self.hook else ""
        self.down = True
        self.turn_to(None, now)
        self.end(Outcome.UNREACHABLE, f"Ansible lost the host, or was stopped{when}")

    def explain(self, reason: str) -> None:
        self.reason = "; ".join(part for part in (self.reason.rstrip("."), reason) if part) if reason else self.reason

    def warn(self, warning: str) -> None:
        if warning and warning not in self.warnings:
            self.warnings += (warning,)

    def turn_to(self, activity: Activity | None, now: float) -> None:
        if activity is not self.activity:
            if self.activity:
                self.timeline = (*self.timeline[:-1], replace(self.timeline[-1], end=now))
            self.timeline += (Span(activity, now),) if activity else ()


@dataclass(frozen=True)
class Wave:
    """The hosts of one that `continues` an earlier run are in mid-trial."""

    hosts: tuple[str, ...]
    continues: bool = False
    taking_back: bool = False


class Stage(Word):
    """Of the run. It goes through the first seven for each wave."""

    BETWEEN_WAVES = "between_waves"
    PAUSE = "pause"
    GATE = "gate"
    WORK = "work"
    WATCH = "watch"
    SOAK = "soak"
    NOTIFY = "notify"
    HALT_NOTIFY = "halt_notify"
    LAST_NOTIFY = "last_notify"
    DONE = "done"


@dataclass(frozen=True)
class RunTerms:
    """What a host's steps know of the run. `forks` limits the hosts at work where rollout_max_down is not set."""

    claimant: Claimant
    mode: Mode
    forks: int


@dataclass
class RunState:
    """`canaries` is their number for each release. `wave` counts from 1. `until` is the end of a pause or a soak."""

    terms: RunTerms
    settings: RunSettings
    started: float
    hosts: dict[str, HostState] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    waves: tuple[Wave, ...] = ()
    canaries: int = 0
    proven: frozenset[str] = frozenset()

    stage: Stage = Stage.BETWEEN_WAVES
    wave: int = 0
    until: float = 0
    pause_due: bool = False
    halted: str | None = None
    halt_told_in: Stage | None = None
    stopped_after: int | None = None
    returning: bool = False
    return_halted: bool = False
    warnings: tuple[str, ...] = ()
    reported: bool = False

    def is_clean(self, host: HostState) -> bool:
        return host.outcome in (GOALS[self.settings.mode], Outcome.ALREADY_CURRENT) and not host.drained

    def is_failure(self, host: HostState) -> bool:
        """A host counts from the moment at which it is bound to end as one."""
        bad = host.outcome in (Outcome.FAILED, Outcome.UNREACHABLE, Outcome.ROLLED_BACK)
        return host.troubled or (bad and host.outcome is not GOALS[self.settings.mode])

    def conclude(self) -> None:
        for host in self.hosts.values():
            if not host.outcome:
                host.end(Outcome.FAILED if host.troubled else Outcome.NOT_ATTEMPTED, "the run ended before its turn")
            if host.drained and "stays drained" not in host.reason:
                host.explain("it stays drained until a later run puts it back in service")
        self.reported = True

    @property
    def ends_clean(self) -> bool:
        return all(map(self.is_clean, self.hosts.values())) and not self.halted

    @property
    def totals(self) -> dict[Outcome, int]:
        outcomes = [host.outcome for host in self.hosts.values()]
        return {outcome: outcomes.count(outcome) for outcome in Outcome}
