"""What the planning starts from, and what it makes of it, for one host."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ....module_utils._errors import ErrorCode
from ....module_utils._formats.versions import compare_versions, has_version
from ....module_utils._trial.findings import Expiry, Survey
from ....module_utils._trial.protocol import OpenTrial, Position
from ..host.goal import Goal
from ..host.observation import trial_at
from ..settings.host import EXTENSIONS_CHECK, Wishes
from ..settings.run import Placement
from .outcomes import Outcome, Result
from .planned import Hold, PlannedHost

NO_SURVEY = Survey("", Position())


def track_of(image: str, channel: str | None) -> str:
    """The hosts of one track pick their version together."""
    return f"{image}/{channel}" if channel else image


@dataclass(frozen=True)
class Surveyed:
    """A host with a `result` is done before the plan. One that `is_lost` cannot be asked anything more.

    `sickness` says which check it fails. `rival` is the other run that has it in its hands, in words.
    `control_plane` is a second failure domain. `planned` is what an approved plan says of it.
    In a rollout that applies, a host whose trial is of only the change keeps its first survey as `of_version`.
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
    planned: PlannedHost | None = None
    of_version: Survey | None = None

    @property
    def version(self) -> str | None:
        """The one that it runs, also where its survey is of a change."""
        if not self.survey.is_change:
            return self.running
        running = self.survey.position.running
        release = running.os_release if running else {}
        return self.of_version.running if self.of_version else release.get("image_version")

    def for_its_change(self) -> Surveyed:
        """Also says whether the host will reboot, which for a change it mostly will not."""
        survey = self.survey.of_change or self.survey
        reboots = self.reboots and survey.drift is not None and survey.drift.reboots
        host = replace(self, reboots=reboots, reboot_objection=self.reboot_objection if reboots else "")
        checks = tuple(name for name in self.wishes.checks if name != EXTENSIONS_CHECK)
        host = replace(host, wishes=replace(self.wishes, checks=checks))
        return host if self.survey.is_change else replace(host, survey=survey, of_version=self.survey)

    @property
    def track(self) -> str:
        return track_of(self.survey.image, self.wishes.channel)

    @property
    def is_unmanaged(self) -> bool:
        return self.result is not None and self.result.outcome is Outcome.UNMANAGED

    @property
    def choices(self) -> Sequence[str]:
        return self.survey.obtainable if self.survey.offered is None else self.survey.offered

    @property
    def expiries(self) -> list[Expiry]:
        found = (self.survey.releases, *(component.releases for component in self.survey.components.values()))
        return [expiry for releases in found for expiry in releases.expiries]

    def is_sound(self, version: str | None) -> bool:
        """Whether its publisher has not revoked it."""
        return not has_version(self.survey.releases.revoked, version)

    def may_try(self, version: str | None) -> bool:
        return self.wishes.retry_bad or not has_version(self.survey.rejected, version)

    def runs_at_least(self, version: str) -> bool:
        return self.running is not None and compare_versions(self.running, version) >= 0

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

    def excused_if_off(self) -> Surveyed:
        """Only for a host that has not answered at the start. Later on, its silence may be the run's doing."""
        if not (self.place.may_be_off and self.result and self.result.outcome is Outcome.UNREACHABLE):
            return self
        return self.ended(Outcome.DEFERRED, f"it does not answer, and may be off: {self.result.reason}")

    def warned(self, *warnings: str) -> Surveyed:
        return replace(self, warnings=tuple(dict.fromkeys((*self.warnings, *filter(None, warnings)))))


@dataclass(frozen=True)
class Course:
    """It has a `goal` or a `result`. The report goes from `from_version` to `to_version`.

    `pinned` is the version that the host should end on; finishing an earlier trial may fall short of it.
    `waves_done` is how far earlier runs, which stopped for approval, have taken that version, and
    the host `notes_stop` if its record says so.
    A host that `was_canary` runs it as the canary of an earlier run.
    `recall` is the way back that an earlier, halted run still owes the host. `revoked` are the publisher's recalls.
    Where what is declared is applied, only the hosts of one `cohort` share their canaries.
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
    revoked: Sequence[str] = ()
    hold: Hold | None = None
    cohort: str | None = None
    warnings: tuple[str, ...] = ()

    def ended(self, outcome: Outcome, reason: str = "", error: ErrorCode | None = None) -> Course:
        return replace(self, goal=None, result=Result(outcome, reason, error))

    def warned(self, *warnings: str) -> Course:
        return replace(self, warnings=(*self.warnings, *warnings))
