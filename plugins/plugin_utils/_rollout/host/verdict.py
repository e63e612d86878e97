"""The one place that judges a version."""

from __future__ import annotations

from dataclasses import dataclass

from ....module_utils._sysupdate.history import Verdict
from . import steps
from .goal import Errand, Goal, Means
from .observation import Cause, Observation, trial_at
from .states import checks_of

__all__ = ["Evidence", "Verdict", "evidence_of", "judge"]


@dataclass(frozen=True)
class Evidence:
    """`failure` is what turned the host back. It `passes_now` if it has passed all its checks on what it runs."""

    is_ordered: bool
    was_tried: bool
    failure: Cause | None
    was_sick: bool
    passes_now: bool
    is_back: bool


def judge(evidence: Evidence) -> Verdict | None:
    """A failed check counts against a version only if the host passed before, and passes again once it is back."""
    if evidence.is_ordered or evidence.failure is Cause.NO_BOOT:
        return Verdict.BAD
    if not evidence.was_tried:
        return None
    if evidence.failure is Cause.SICKNESS and not evidence.was_sick and evidence.is_back and evidence.passes_now:
        return Verdict.BAD
    return Verdict.GOOD if evidence.passes_now and not (evidence.failure or evidence.is_back) else Verdict.UNKNOWN


def evidence_of(goal: Goal, means: Means, seen: Observation) -> Evidence:
    earlier, reverts = trial_at(seen.first), seen.tries_of(steps.Revert)
    left = [one.step.version for one in reverts if isinstance(one.step, steps.Revert)]
    has_stayed = bool(seen.tries_of(steps.Reinstate)) or not any(
        not one.failure or one.failure.cause is not Cause.INHIBITED for one in reverts
    )
    was_confirmed = goal.errand is Errand.UPDATE and earlier is not None and not earlier.state.is_undecided
    has_passed = all(map(seen.did, checks_of(means, seen, seen.running)))
    return Evidence(
        is_ordered=goal.ban and not has_stayed,
        was_tried=bool(earlier or seen.tries_of(steps.Apply) or goal.errand is Errand.WATCH),
        failure=seen.setback.cause if seen.setback else None,
        was_sick=goal.was_sick,
        passes_now=has_passed or (was_confirmed and not seen.tries_of(steps.Apply)),
        is_back=bool(left) and not seen.runs(left[-1]),
    )
