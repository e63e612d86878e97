"""`apply` in the simulated fleet."""

import os
from collections import Counter

import pytest

from support.simulated_change import add_changing, play_changes, with_wishes
from support.simulated_fleet import SimulatedFleet, outcomes, verdicts

FLEETS = int(os.environ.get("SIMULATED_FLEETS", "300")) // 3


def fleet_of(*changes, **more):
    fleet = SimulatedFleet()
    for number, change in enumerate(changes):
        add_changing(fleet, f"h{number}", change, drains=True, **more)
    return fleet


def canaries(run):
    return [name for name, host in run.hosts.items() if host.account.is_canary]


def test_no_fault_breaks_an_invariant_and_one_rerun_finishes():
    seen = Counter()
    for seed in sorted({*range(FLEETS), 364}):
        try:
            seen += play_changes(seed)[1]
        except AssertionError as error:
            raise AssertionError(f"with the seed {seed}") from error
    assert {"updated", "rolled_back", "failed", "already_current", "not_attempted"} <= set(seen)


@pytest.mark.parametrize(("reboots", "story"), [(False, "merge aa"), (True, "boot")])
def test_a_host_is_drained_only_if_it_differs_and_rebooted_only_if_it_must(reboots, story):
    fleet = fleet_of("aa", reboots=reboots)
    assert verdicts(fleet.run("apply")) == {"h0": "good"}
    assert outcomes(fleet.run("apply")) == {"h0": "already_current"}
    assert fleet.machines["h0"].story == ["drain", story, "undrain"]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ("a a a", ["h0"]),
        ("a a b b", ["h0", "h2"]),
        ("a b c", ["h0", "h1", "h2"]),
        ("a b c d e", ["h0"]),
        ("a b c d d", ["h0", "h3"]),
    ],
)
def test_hosts_with_other_variables_have_canaries_of_their_own_within_reason(changes, expected):
    assert canaries(fleet_of(*changes.split()).run("apply")) == expected


def test_a_host_with_files_of_its_own_proves_nothing_for_others():
    fleet = fleet_of("a", "b", "c", "d", "e", "e")
    fleet.run("apply", limit=["h0", "h4"])
    assert canaries(fleet.run("apply")) == ["h1"]


@pytest.mark.parametrize("reboots", [False, True])
@pytest.mark.parametrize("fault", ["sick", "cut_off"])
def test_a_bad_change_waits_for_other_variables_or_a_retry(fault, reboots):
    fleet = fleet_of("aa", "aa", reboots=reboots, **{fault: True})
    run = fleet.run("apply")
    assert (outcomes(run), verdicts(run)["h0"]) == ({"h0": "rolled_back", "h1": "not_attempted"}, "bad")
    assert "the change aa has failed on h0 before" in fleet.run("apply", limit=["h1"]).halted
    assert fleet.machines["h1"].story == [] and not fleet.machines["h1"].staged

    with_wishes(fleet.machines["h0"], retry_bad=True)
    assert canaries(fleet.run("apply", limit=["h0"])) == ["h0"]
    for machine in fleet.machines.values():
        machine.change = "bb"
    assert fleet.run("apply").ends_clean


def test_the_hosts_behind_a_canary_with_files_of_its_own_wait_until_that_is_mended():
    fleet = fleet_of("a", "b", "c", "d")
    fleet.machines["h0"].sick_on.add("a")
    # The canary's evidence stands for theirs.
    fleet.ordered_bad.update("bcd")
    fleet.run("apply")
    assert "has failed on h0 before" in fleet.run("apply", limit=["h1"]).halted
    fleet.machines["h0"].change = "mended"
    assert fleet.run("apply").ends_clean


@pytest.mark.parametrize("changes", ["a a a a", "a b c d"])
def test_a_change_that_stopped_for_approval_waits_there(changes):
    fleet = fleet_of(*changes.split())
    for _ in range(2):
        assert fleet.run("apply", stop_after_wave=1).stopped_after == 1
    assert [bool(one.story) for one in fleet.machines.values()] == [True, False, False, False]
    assert fleet.run("apply").ends_clean


def test_variables_that_change_in_mid_trial_take_the_place_of_the_old_ones():
    fleet = fleet_of("aa")
    fleet.when("after", "apply", "killed")
    assert fleet.run("apply") is None
    fleet.machines["h0"].change = "bb"
    assert fleet.run("apply").ends_clean
    assert (fleet.machines["h0"].boots_with, fleet.machines["h0"].is_drained) == ("bb", False)


def test_a_halt_takes_the_other_hosts_back():
    fleet = fleet_of("aa", "aa", "aa")
    fleet.machines["h2"].sick_on.add("aa")
    assert set(outcomes(fleet.run("apply", waves=[1], revert_on_halt=True)).values()) == {"rolled_back"}
    assert {one.boots_with for one in fleet.machines.values()} == {"previous"}
