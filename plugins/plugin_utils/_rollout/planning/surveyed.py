"""What the planning starts from, and what it makes of it, for one host."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ....module_utils._errors import ErrorCode
from ....module_utils._trial.findings import Survey
from ....module_utils._trial.protocol import OpenTrial, Position
from ..host.goal import Goal
from ..host.observation import trial_at
from ..settings.host import Wishes
from ..settings.run import Placement
from .outcomes import Outcome, Result

NO_SURVEY = Survey("", Position())


@dataclass(frozen=True)
class Surveyed:
    """A host with a `result` is done before the plan. One that `is_lost` cannot be asked anything more.

    `sickness` says which check it fails. `rival` is the other run that has it in its hands, in words.
    `control_plane` is a second failure domain.
    """

    name: str
    place: Placement = field(default_factory=Placement)
    wishes: Wishes = field(default_factory=Wishes)
    survey: Survey = NO_SURVEY
    result: Result | None = None
    reboots: bool = True
    reboot_objection: str = ""
    sickness: str = ""
    rival: str = ""
    is_lost: bool = False
    is_cordoned: bool = False
    control_plane: str | None = None
    warnings: tuple[str, ...] = ()

    @property
    def running(self) -> str | None:
        return self.survey.running

    @property
    def trial(self) -> OpenTrial | None:
        return trial_at(self.survey.position)

    @property
    def domains(self) -> Mapping[str, int]:
        """How many hosts it allows to be down in each, by the words that name it."""
        own = {} if self.place.domain is None else {f"its failure domain {self.place.domain!r}": self.place.limit}
        return {**own, **({f"the {self.control_plane}": 1} if self.control_plane else {})}

    def ended(self, outcome: Outcome, reason: str = "", error: ErrorCode | None = None) -> Surveyed:
        return replace(self, result=Result(outcome, reason, error))

    def warned(self, *warnings: str) -> Surveyed:
        return replace(self, warnings=tuple(dict.fromkeys((*self.warnings, *filter(None, warnings)))))


@dataclass(frozen=True)
class Course:
    """It has a `goal` or a `result`. The report goes from `from_version` to `to_version`.

    `pinned` is the version that the host should end on; finishing an earlier trial may fall short of it.
    `waves_done` is how far earlier runs, which stopped for approval, have taken that version, and
    the host `notes_stop` if its record says so.
    A host that `was_canary` runs it as the canary of an earlier run.
    `recall` is the way back that an earlier, halted run still owes the host.
    """

    from_version: str | None = None
    to_version: str | None = None
    pinned: str | None = None
    goal: Goal | None = None
    result: Result | None = None
    waves_done: int = 0
    notes_stop: bool = False
    was_canary: bool = False
    recall: Goal | None = None
    warnings: tuple[str, ...] = ()

    def ended(self, outcome: Outcome, reason: str = "", error: ErrorCode | None = None) -> Course:
        return replace(self, goal=None, result=Result(outcome, reason, error))

    def warned(self, *warnings: str) -> Course:
        return replace(self, warnings=(*self.warnings, *warnings))
