"""What the scheduler hears of, and what it orders."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Union

from ....module_utils._system.rollout_record import GuardKind
from ....module_utils._values import Word
from ..host.goal import Goal
from ..planning.outcomes import Result
from .state import Activity, Condition, Sighting, Wait


class RunEvent(Word):
    """The moments at which tasks run once for the whole fleet. The operator's own get only gate, wave and end."""

    START = "start"
    GATE = "gate"
    SOAK = "soak"
    WAVE = "wave"
    HALT = "halt"
    END = "end"


@dataclass(frozen=True)
class Progress:
    """A host at work is about to take a step. It `is_troubled` once it is bound to end as a failure."""

    host: str
    at: float
    activity: Activity
    condition: Condition
    is_troubled: bool = False
    guard: GuardKind | None = None
    wait: Wait | None = None


@dataclass(frozen=True)
class Yield:
    """What a step has brought, beside its answer."""

    host: str
    bytes_downloaded: int = 0
    warnings: tuple[str, ...] = ()
    is_changed: bool = False
    has_log: bool = False


@dataclass(frozen=True)
class AsksRoom:
    host: str


@dataclass(frozen=True)
class Finished:
    """With no `result`, the errand has changed nothing about how the run ends for the host, but for a `remark`."""

    host: str
    at: float
    condition: Condition
    result: Result | None = None
    remark: str = ""
    was_refused: bool = False
    rival: str = ""


@dataclass(frozen=True)
class Sighted:
    host: str
    sighting: Sighting


@dataclass(frozen=True)
class TasksEnded:
    """The answer to RunTasks."""

    failure: str | None = None


@dataclass(frozen=True)
class Start:
    host: str
    goal: Goal


@dataclass(frozen=True)
class Admit:
    """The answer to AsksRoom. It is yes unless there is a `refusal`."""

    host: str
    refusal: str = ""


@dataclass(frozen=True)
class Look:
    hosts: tuple[str, ...]


@dataclass(frozen=True)
class RunTasks:
    event: RunEvent


class Topic(Word):
    PAUSE = "pause"
    SOAK = "soak"
    WAVE_END = "wave_end"
    RIVAL = "rival"


@dataclass(frozen=True)
class Tell:
    """Something that the operator should read about."""

    topic: Topic
    wave: int
    detail: str = ""


Event = Union[Progress, Yield, AsksRoom, Finished, Sighted, TasksEnded]
Command = Union[Start, Admit, Look, RunTasks, Tell]
