"""Rollbacks, and hosts that leave a bad version. The runs are simulated."""

import pytest

from support.simulated_fleet import SimulatedFleet, check_finished, host_settings, outcomes, verdicts


def fleet_of(names, *, newest="2", **fields):
    fleet = SimulatedFleet(newest=newest)
    for name in names:
        fleet.add(name, **fields)
    return fleet


def running(fleet):
    return "".join(machine.running for machine in fleet.machines.values())


@pytest.mark.parametrize("reboot", [True, False])
def test_a_second_rollback_takes_no_host_further_back(reboot):
    fleet = fleet_of("ab", newest="3", running="2", settings=host_settings(reboot=reboot))
    fleet.run()
    assert set(verdicts(fleet.run("rollback")).values()) == {"bad"} and running(fleet) == "22"
    for machine in fleet.machines.values():
        machine.installed.discard("3")
    assert set(outcomes(fleet.run("rollback")).values()) == {"already_current"} and running(fleet) == "22"


@pytest.mark.parametrize("limit", ["ab", "b"])
@pytest.mark.parametrize("trouble", ["bad", "unknown"])
def test_a_rollback_after_a_failed_canary_leaves_the_good_version_alone(limit, trouble):
    fleet = fleet_of("ab", newest="3", running="2")
    fleet.machines["a"].sick_on.add("3") if trouble == "bad" else fleet.machines["a"].troubles.add("kexec")
    fleet.run()
    run = fleet.run("rollback", limit=limit)
    assert running(fleet) == "22" and "it does not run 3" in run.hosts["b"].result.reason


@pytest.mark.parametrize("esp", ["full", "read-only"])
def test_a_rollback_needs_no_free_space(esp):
    fleet = fleet_of("a", settings=host_settings(drains=True))
    fleet.run()
    fleet.machines["a"].esp = esp
    run = fleet.run("rollback")
    assert (running(fleet), fleet.machines["a"].is_drained, outcomes(run)) == ("1", False, {"a": "rolled_back"})
    assert not run.ends_clean and f"the ESP is {esp}" in run.hosts["a"].result.reason


def test_a_commit_that_hangs_is_given_up_soon_and_the_host_is_undrained():
    fleet = fleet_of("a", settings=host_settings(drains=True), troubles={"hangs in apply"})
    began = fleet.steady()
    assert outcomes(fleet.run()) == {"a": "failed"} and fleet.machines["a"].story == ["drain", "undrain"]
    assert fleet.steady() - began < 400


@pytest.mark.parametrize("first_run_sees_it", [True, False])
def test_no_host_is_left_about_to_boot_a_bad_version(first_run_sees_it):
    fleet = fleet_of("ab", sick_on={"2"})
    fleet.machines["b"].install("2")
    fleet.run(limit="ab" if first_run_sees_it else "a")
    assert fleet.machines["b"].default == ("1" if first_run_sees_it else "2")
    assert fleet.run("rollback").ends_clean
    assert (fleet.machines["b"].default, fleet.machines["b"].story) == ("1", [])


def test_a_download_that_costs_a_version_waits_for_the_canary():
    fleet = fleet_of("abc", newest="3", running="2", slots=2)
    fleet.machines["a"].sick_on.add("3")
    fleet.machines["c"].slots = 3
    fleet.run()
    assert [("1" in one.installed, bool(one.staged)) for one in map(fleet.machines.get, "bc")] == [
        (True, False),
        (True, True),
    ]
    fleet.run("stage", limit="b")
    assert fleet.machines["b"].staged


@pytest.mark.parametrize("halt", ["failure", "gate"])
@pytest.mark.parametrize(
    ("when", "what"), [("after", "claim"), ("after", "revert"), ("after", "reboot"), ("after", "close")]
)
def test_a_run_that_is_killed_while_it_takes_hosts_back_is_finished_by_the_next(halt, when, what):
    fleet = fleet_of("abc", settings=host_settings(drains=True))
    settings = {"waves": [1], "revert_on_halt": True}
    if halt == "failure":
        fleet.machines["c"].sick_on.add("2")
    else:
        fleet.when("after", "close", lambda machine: fleet.when("before", "run's gate", "fails"), host="b")
    fleet.when("before", "run's halt", lambda machine: fleet.when(when, what, "killed", host="a"))
    assert fleet.run(**settings) is None and "2" in running(fleet)
    run = fleet.run(**settings)
    check_finished(fleet, run, may_halt=True)
    assert running(fleet) == "111" and run.halted
    assert fleet.run(**settings).ends_clean == (halt == "gate"), "a halt alone is no verdict"


def test_a_host_that_fails_in_the_soak_is_drained_and_goes_back():
    fleet = fleet_of("ab", domain="rack", settings=host_settings(drains=True))
    fleet.when("before", "run's soak", lambda machine: machine.sick_on.add("2"))
    run = fleet.run(soak=60)
    assert (verdicts(run), run.halted) == ({"a": "bad", "b": None}, "the canary a failed")
    assert fleet.machines["a"].story == ["drain", "boot 2", "undrain", "drain", "boot 1", "undrain"]


def test_a_version_that_a_host_was_pinned_below_is_not_banned():
    fleet = fleet_of("a", running="2", settings=host_settings(version="1"))
    fleet.run()
    fleet.machines["a"].settings = host_settings()
    assert fleet.run().ends_clean and running(fleet) == "2"
