"""What a run knows about itself and about each of its hosts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ....module_utils._formats.versions import has_version, same_version
from ....module_utils._system.rollout_record import Claimant, GuardKind
from ....module_utils._trial.findings import Expiry
from ....module_utils._values import Word
from ..host.goal import Errand, Goal
from ..planning.outcomes import GOALS, Outcome, Result
from ..planning.surveyed import Course, track_of
from ..settings.run import Mode, Placement, RunSettings


class Moment(NamedTuple):
    """Durations go by the `steady` clock. The `wall` clock is only for windows and for dates."""

    steady: float
    wall: float


class Activity(Word):
    """The parts of a host's bar in the report's timeline."""

    STAGE = "stage"
    DRAIN = "drain"
    REBOOT = "reboot"
    CHECK = "check"
    WAY_BACK = "way_back"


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


@dataclass(frozen=True)
class Condition:
    """As the host's own steps last found it. `running` is None while that is not known.

    One that `is_lost` has no more steps coming, and is in an unknown or unhealthy state. One that `is_unsettled` has
    an open trial, and one that `has_leftovers` something else of a run that is to be cleared away.
    """

    running: str | None = None
    next_version: str | None = None
    support_end: str | None = None
    sickness: str = ""
    is_drained: bool = False
    is_lost: bool = False
    is_unsettled: bool = False
    has_leftovers: bool = False


@dataclass(frozen=True)
class Sighting:
    """What a look at a host has found. `outage` says why it counts as down; that may be a `rival` run, or `silence`."""

    outage: str = ""
    sickness: str = ""
    is_cordoned: bool = False
    is_rival: bool = False
    is_silent: bool = False


@dataclass(frozen=True)
class Waiting:
    """It has a `goal` that it is `bound` to if an earlier run has left it out of service on the way there."""

    goal: Goal
    is_bound: bool = False
    not_before: float = 0


@dataclass(frozen=True)
class Working:
    """`then` is what it waits for afterwards. `asked` is when it asked for room, if that is still to be answered."""

    goal: Goal
    then: Waiting | None = None
    holds_room: bool = False
    asked: float | None = None
    is_troubled: bool = False
    wait: Wait | None = None


@dataclass(frozen=True)
class Account:
    """What the report tells of the work on a host. The times are by the steady clock."""

    wave: int | None = None
    is_canary: bool = False
    guard: GuardKind | None = None
    bytes_downloaded: int = 0
    started: float | None = None
    finished: float | None = None
    timeline: tuple[Span, ...] = ()
    warnings: tuple[str, ...] = ()
    is_changed: bool = False
    has_log: bool = False

    @property
    def activity(self) -> Activity | None:
        return self.timeline[-1].activity if self.timeline and self.timeline[-1].end is None else None

    def turned_to(self, activity: Activity | None, now: float) -> Account:
        if activity is self.activity:
            return self
        past = (*self.timeline[:-1], replace(self.timeline[-1], end=now)) if self.activity else self.timeline
        return replace(self, timeline=(*past, Span(activity, now)) if activity else past)

    def warned(self, *warnings: str) -> Account:
        return replace(self, warnings=tuple(dict.fromkeys((*self.warnings, *warnings))))


@dataclass(frozen=True)
class Host:
    """It is done when it has no `task`. `looked` is when the look behind its `sighting` began.

    A download that `costs_room` removes an old version. `soak` is the watch that it is owed once it is updated.
    `change` names what is declared for it, if the run applies that. Where the trial `is_change` alone, that name
    stands in for a version in its course and its condition, and the host stays on the `kept_version`.
    """

    name: str
    image: str = ""
    place: Placement = field(default_factory=Placement)
    domains: Mapping[str, int] = field(default_factory=dict)
    course: Course = field(default_factory=Course)
    retries_bad: bool = False
    costs_room: bool = False
    task: Waiting | Working | None = None
    result: Result | None = None
    soak: Goal | None = None
    condition: Condition = field(default_factory=Condition)
    sighting: Sighting = field(default_factory=Sighting)
    looked: float = float("-inf")
    account: Account = field(default_factory=Account)
    channel: str | None = None
    expiries: tuple[Expiry, ...] = ()
    change: str | None = None
    is_change: bool = False
    kept_version: str | None = None

    @property
    def release(self) -> tuple[str, str | None]:
        """The hosts that go to one version of one image, in one channel, share their canaries."""
        version, cohort = self.shown(self.course.to_version), self.course.cohort
        return track_of(self.image, self.channel), f"{version} {cohort}" if cohort else version

    def shown(self, version: str | None) -> str | None:
        """What people and their programs are told is always a real version."""
        return self.kept_version if self.is_change else version

    @property
    def runs_revoked(self) -> bool:
        return has_version(self.course.revoked, self.condition.running)

    @property
    def outcome(self) -> Outcome | None:
        return self.result.outcome if self.result else None

    @property
    def sickness(self) -> str:
        return self.condition.sickness or self.sighting.sickness

    @property
    def is_ailing(self) -> bool:
        """It counts as down for its neighbours, though it may be serving."""
        return bool(self.sickness) or self.sighting.is_cordoned

    @property
    def is_out(self) -> bool:
        """Out of service, as far as anybody can tell."""
        condition, holds_room = self.condition, isinstance(self.task, Working) and self.task.holds_room
        return holds_room or condition.is_lost or condition.is_drained or bool(self.sighting.outage)

    @property
    def counts_as_down(self) -> bool:
        return self.is_out or self.condition.is_unsettled

    @property
    def pending_goal(self) -> Goal | None:
        """What it waits for, or will once its errand at hand is over."""
        waiting = self.task.then if isinstance(self.task, Working) else self.task
        return waiting.goal if waiting else None

    def is_at(self, errand: Errand) -> bool:
        return isinstance(self.task, Working) and self.task.goal.errand is errand

    def runs(self, version: str | None) -> bool:
        return version is not None and same_version(self.condition.running, version)


@dataclass(frozen=True)
class Wave:
    """The hosts of one that `continues` an earlier run are in mid-trial."""

    hosts: tuple[str, ...]
    continues: bool = False
    taking_back: bool = False


class Phase(Word):
    """Of the run. It goes from `between_waves` to `notify` for each wave."""

    EXAMINE = "examine"
    PLANNED = "planned"
    START = "start"
    BETWEEN_WAVES = "between_waves"
    DOWNLOAD = "download"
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
    """What a host's steps know of the run. `forks` limits the hosts at work where rollout_max_down is not set.

    `approved_plan` is the ID of the run that made the plan which this one keeps to.
    """

    claimant: Claimant
    mode: Mode
    forks: int
    started: Moment
    is_check: bool = False
    approved_plan: str | None = None


@dataclass
class RunState:
    """`outsiders` share a failure domain with its hosts, and are only looked at.

    `canaries` is their number for each release. `proven` releases run well somewhere, and `condemned` ones are known
    to be bad. `wave` counts from 1, and was opened at `opened`. `until` is the end of a pause or a soak.
    `looking` are the hosts whose look is under way, and `rivals` says since when another run has held each host.
    """

    terms: RunTerms
    settings: RunSettings
    hosts: dict[str, Host] = field(default_factory=dict)
    outsiders: dict[str, Host] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    waves: tuple[Wave, ...] = ()
    canaries: int = 0
    proven: frozenset[tuple[str, str | None]] = frozenset()
    condemned: frozenset[tuple[str, str | None]] = frozenset()

    phase: Phase = Phase.PLANNED
    wave: int = 0
    opened: float = 0
    until: float = 0
    pause_due: bool = False
    downloads: tuple[str, ...] = ()
    looking: frozenset[str] = frozenset()
    rivals: Mapping[str, float] = field(default_factory=dict)
    halted: str | None = None
    halt_told_in: Phase | None = None
    stopped_after: int | None = None
    returning: bool = False
    return_halted: bool = False
    warnings: tuple[str, ...] = ()

    def is_clean(self, host: Host) -> bool:
        result = host.result
        if not result or result.has_flaw or host.sickness or host.condition.is_drained or host.sighting.is_silent:
            return False
        # A stage moves no host, so it cannot be blamed for what one runs.
        if host.course.hold or (host.runs_revoked and self.settings.mode is not Mode.STAGE):
            return False
        return result.outcome in (GOALS[self.settings.mode], Outcome.ALREADY_CURRENT, Outcome.UNMANAGED)

    def is_failure(self, host: Host) -> bool:
        """A host counts from the moment at which it is bound to end as one."""
        if (isinstance(host.task, Working) and host.task.is_troubled) or host.sighting.is_silent:
            return True
        bad = host.outcome in (Outcome.FAILED, Outcome.UNREACHABLE, Outcome.ROLLED_BACK)
        return bad and host.outcome is not GOALS[self.settings.mode]

    @property
    def ends_clean(self) -> bool:
        return all(map(self.is_clean, self.hosts.values())) and not self.halted

    @property
    def size(self) -> int:
        """What a percentage of the fleet is taken of."""
        return sum(host.outcome is not Outcome.UNMANAGED for host in self.hosts.values())

    @property
    def totals(self) -> dict[Outcome, int]:
        outcomes = [host.outcome for host in self.hosts.values()]
        return {outcome: outcomes.count(outcome) for outcome in Outcome}
