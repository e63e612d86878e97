"""Whole runs on random fleets. SIMULATED_FLEETS says how many; `make simulate` takes 10,000."""

import os
from collections import Counter
from dataclasses import replace

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._trial import ledger, trial
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet import limits, turn
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.host import requests, states, verdict
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.outcomes import Outcome
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.report import current
from support.simulated_fleet import FAULTS, play

FLEETS = int(os.environ.get("SIMULATED_FLEETS", "300"))
COMMON_STEPS = (
    *("survey", "stage", "claim", "apply", "reboot", "await", "check"),
    *("close", "drain tasks", "check tasks", "undrain tasks"),
)
RARE_STEPS = ("look", "finalise", "revert", "note")


def test_no_fault_breaks_an_invariant_and_one_rerun_finishes():
    outcomes, struck, transitions = Counter(), Counter(), set()
    for seed in range(FLEETS):
        try:
            fleet, seen = play(seed)
        except AssertionError as error:
            raise AssertionError(f"with the seed {seed}") from error
        outcomes += seen
        struck += fleet.struck
        transitions |= fleet.transitions
    assert set(outcomes) == set(Outcome) - {Outcome.STAGED, Outcome.UNMANAGED}

    drawn = {(state.__name__, following) for state in states.STATES for following in state.leads_to}
    taken = {(a, b) for a, b in transitions if a and a != b and "Unseen" not in (a, b)}
    assert {(a, b) for a, b in taken - drawn if b != "Ended"} == set()
    if FLEETS >= 10_000:
        assert drawn - taken == set()
    moments = {(when, what) for when in ("before", "after") for what in COMMON_STEPS + RARE_STEPS * (FLEETS >= 10_000)}
    wanted = {(*moment, place) for moment in moments for place in FAULTS}
    assert wanted - set(struck) == set() if FLEETS >= 10_000 else moments <= {key[:2] for key in struck}


def no_limit_is_checked(patch):
    patch.setattr(limits.Limits, "blockers", lambda self, host: ("", []))


def no_neighbour_is_looked_at(patch):
    patch.setattr(
        states, "_way_out", lambda goal, means, is_urgent, real=states._way_out: real(goal, means, is_urgent=True)
    )


def the_look_is_not_heeded(patch):
    patch.setattr(turn.Turn, "_sight", lambda self, host, sighting: None)


def every_failure_is_the_versions(patch):
    patch.setattr(requests, "judge", lambda evidence: verdict.Verdict.BAD if evidence.failure else None)


def a_drain_is_not_recorded(patch):
    patch.setattr(ledger.Ledger, "claim", lambda self: self.save())


def the_way_back_needs_free_space(patch):
    patch.setattr(trial.TrialSteps, "_save_if_possible", lambda self: self._ledger.save(must_last=True))


def a_late_step_is_taken(patch):
    def without_stamp(self, work, is_as_expected=None, change=ledger.Ledger.change):
        self.read()
        self.expected = self._stamp
        self._request = replace(
            self._request, ticket=self._request.ticket and replace(self._request.ticket, boot_id=self.boot_id)
        )
        return change(self, work)

    patch.setattr(ledger.Ledger, "change", without_stamp)


def the_report_is_not_kept_current(patch):
    patch.setattr(current, "_may_switch", lambda run, name: False)


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        (no_limit_is_checked, "breaks"),
        (no_neighbour_is_looked_at, "breaks the limit"),
        (the_look_is_not_heeded, "breaks the limit"),
        (every_failure_is_the_versions, "with no evidence"),
        (a_drain_is_not_recorded, "is drained|left out|breaks"),
        (the_way_back_needs_free_space, "left on a version that has failed"),
        (a_late_step_is_taken, "late step|left out|not clean|wrong about|about to switch"),
        (the_report_is_not_kept_current, "the report is wrong"),
    ],
)
def test_the_simulation_catches_a_fault(monkeypatch, fault, complaint):
    fault(monkeypatch)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(400):
            play(seed)
