"""All that a run knows of one host: what the host last said, and what the run has tried there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import has_version, same_version
from ....module_utils._system.rollout_record import TrialState
from ....module_utils._trial.protocol import OpenTrial, Position
from ....module_utils._values import Word
from .steps import Step

_S = TypeVar("_S", bound=Step)


class Cause(Word):
    """Why a step did not do what it was for. Only `sickness` and `no_boot` say anything about a version."""

    SILENCE = "silence"
    ERROR = "error"
    CHANGES = "changes"
    SICKNESS = "sickness"
    NO_BOOT = "no_boot"
    FELL_BACK = "fell_back"
    INHIBITED = "inhibited"
    NO_ROOM = "no_room"
    MOVED = "moved"
    TAKEN = "taken"
    OVERTAKEN = "overtaken"


@dataclass(frozen=True)
class Failure:
    cause: Cause
    problem: str = ""
    code: ErrorCode | None = None


@dataclass(frozen=True)
class Attempt:
    """A failure that `is_final` is not followed by another try."""

    step: Step
    failure: Failure | None = None
    is_final: bool = True


@dataclass(frozen=True)
class Observation:
    """`first` is where the host stood when it set out. After a step with no answer, the position is not current.

    The `setback` is what has turned the host back, and the `fault` what has ended its errand where it stands.
    `watched_boot` is the last one whose coming the run has waited for with no break.
    """

    first: Position
    position: Position
    is_current: bool = True
    attempts: tuple[Attempt, ...] = ()
    setback: Failure | None = None
    fault: Failure | None = None
    watched_boot: str | None = None

    @classmethod
    def of(cls, position: Position) -> Observation:
        return cls(position, position)

    @property
    def trial(self) -> OpenTrial | None:
        return trial_at(self.position)

    @property
    def running(self) -> str | None:
        return self.position.running.version if self.position.running else None

    def runs(self, version: str | None) -> bool:
        return self.position.running is not None and same_version(self.running, version)

    def did(self, step: Step) -> bool:
        return any(one.step == step and not one.failure for one in self.attempts)

    def gave_up(self, step: Step) -> Failure | None:
        return next((one.failure for one in self.attempts if one.step == step and one.failure and one.is_final), None)

    def is_over(self, step: Step) -> bool:
        return any(one.step == step and one.is_final for one in self.attempts)

    def tries_of(self, *kinds: type[Step]) -> list[Attempt]:
        return [one for one in self.attempts if isinstance(one.step, kinds)]

    def done(self, kind: type[_S]) -> list[_S]:
        return [one.step for one in self.attempts if isinstance(one.step, kind) and not one.failure]

    def final_failures(self, *kinds: type[Step]) -> list[Failure]:
        return [one.failure for one in self.tries_of(*kinds) if one.failure and one.is_final]


def trial_at(position: Position) -> OpenTrial | None:
    """A trial no longer counts once something else has moved the host to a third version."""
    trial, running = position.trial, position.running
    return trial if trial and (not running or has_version((trial.version, trial.previous), running.version)) else None


def is_on_trial(position: Position, *, reboots: bool) -> bool:
    """Whether the host runs a version that has been started for a trial, and has no verdict yet."""
    trial, running = position.trial, position.running
    if not (trial and running and same_version(running.version, trial.version)):
        return False
    if not reboots:
        return trial.state is TrialState.OPEN
    # A tree with no boot ID has no boot of its own.
    has_rebooted = trial.boot_id != position.boot_id or position.boot_id is None
    return has_rebooted and trial.state in (TrialState.ARMING, TrialState.OPEN)
