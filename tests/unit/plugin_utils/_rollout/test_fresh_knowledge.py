"""What has changed since the survey, and since the last run. The runs are simulated."""

from dataclasses import replace

import pytest

from support.simulated_fleet import Controller, SimulatedFleet, host_settings, outcomes, run_settings


def rack(names, *, seed=0, newest="2", **fields):
    fleet = SimulatedFleet(seed, newest)
    for name in names:
        fleet.add(name, domain="rack", settings=host_settings(drains=True), **fields)
    return fleet


def running(fleet):
    return "".join(machine.running for machine in fleet.machines.values())


@pytest.mark.parametrize(("fault", "outcome"), [("dies", "unreachable"), ("broken", "updated")])
def test_a_host_that_is_lost_after_its_own_checks_counts_as_down(fault, outcome):
    fleet = rack("abcd")
    fleet.when("after", "close", fault, host="b")
    run = fleet.run(max_failures="100%")
    assert running(fleet) == "2211" and not run.ends_clean and not run.is_clean(run.hosts["b"])
    assert outcomes(run) == {"a": "updated", "b": outcome, "c": "not_attempted", "d": "not_attempted"}
    assert fleet.machines["c"].story == [] and not fleet.machines["c"].record.drained


@pytest.mark.parametrize(("troubles", "others"), [({"no keyring", "broken"}, "1"), ({"no keyring"}, "2")])
def test_a_host_whose_survey_fails_counts_as_down_unless_a_look_finds_it_well(troubles, others):
    fleet = rack("ab")
    fleet.machines["a"].troubles.update(troubles)
    fleet.run(max_failures=1)
    assert fleet.machines["b"].running == others


@pytest.mark.parametrize("seed", range(20))
def test_of_two_runs_in_one_rack_one_waits(seed):
    fleet = rack("ab", seed=seed)
    runs = fleet.run_together(*(Controller(fleet, run_settings(), name) for name in "ab"))
    assert all(run.ends_clean for run in runs)


def test_a_host_beyond_the_limit_counts_if_it_is_down_and_is_never_changed():
    fleet = rack("ab")
    fleet.machines["b"].troubles.add("broken")
    assert "rollout_look_beyond_limit" in fleet.run(limit="a").hosts["a"].result.reason
    fleet.machines["b"].troubles.clear()
    assert fleet.run(limit="a").ends_clean and fleet.machines["b"].stored is None


def test_hosts_that_start_together_share_one_look():
    fleet = rack("abcdef", limit=3)
    controller = Controller(fleet, run_settings(waves=["100%"]))
    fleet.run_together(controller)
    assert (running(fleet), controller.looks_taken) == ("222222", 6)


def test_the_control_plane_is_a_second_domain():
    fleet = SimulatedFleet()
    for name in "abc":
        fleet.add(name, domain=name, control_plane="control plane")
    fleet.add("worker", domain="c", limit=2)
    assert fleet.run(waves=["100%"], limit=["a", "c", "worker"]).ends_clean
    fleet.machines["a"].is_dead = True
    assert "the control plane has as many hosts down" in fleet.run(limit="b").hosts["b"].result.reason


def test_a_run_pins_the_build_and_not_only_its_name():
    fleet = rack("abc", newest="3", running="2", slots=2)
    fleet.when("after", "close", lambda machine: fleet.repository.update({"3": "second build"}))
    run = fleet.run()
    assert running(fleet) == "322" and "published anew" in run.hosts["b"].result.reason
    run = fleet.run()
    assert run.ends_clean and run.hosts["b"].account.is_canary, "another build has a canary of its own"


def test_what_was_staged_of_an_earlier_build_is_fetched_again():
    fleet = rack("ab")
    fleet.run("stage", limit="b")
    fleet.repository["2"] = "second build"
    assert fleet.run().ends_clean and {one.builds["2"] for one in fleet.machines.values()} == {"second build"}


@pytest.mark.parametrize("limit", ["abc", "bc"])
def test_the_rerun_after_a_stop_keeps_to_the_version_that_stopped(limit):
    fleet = rack("abc")
    fleet.run(stop_after_wave=1)
    fleet.repository["3"] = "first build"
    run = fleet.run(limit=limit)
    assert running(fleet) == "222" and "3 is out, but this run keeps to 2" in run.hosts["b"].account.warnings[0]
    assert fleet.run().ends_clean and running(fleet) == "333"


def test_a_build_that_changes_after_a_stop_does_not_go_out():
    fleet = rack("ab", newest="3", running="2", slots=2)
    fleet.run(stop_after_wave=1)
    fleet.repository["3"] = "second build"
    assert outcomes(fleet.run())["b"] == "failed" and running(fleet) == "32"


def test_a_nightly_job_that_stops_after_the_canary_waits_there():
    fleet = rack("abcd")
    for _ in range(3):
        run = fleet.run(stop_after_wave=1)
        assert (running(fleet), run.stopped_after, run.hosts["b"].result.is_spared) == ("2111", 1, True)
    for _ in range(2):
        fleet.run(stop_after_wave=2)
        assert running(fleet) == "2211"


def test_a_jump_of_the_wall_clock_shortens_no_wait():
    fleet = rack("a")
    fleet.when("after", "reboot", "clock jumps"), fleet.when("before", "run's soak", "clock jumps")
    run = fleet.run(soak=600)
    account = run.hosts["a"].account
    assert run.ends_clean and 600 < account.finished - account.started < 700


@pytest.mark.parametrize("what", ["claim", "apply", "reboot", "check", "close"])
def test_a_step_of_a_dead_run_changes_nothing(what):
    fleet = rack("a")
    fleet.when("before", what, "arrives late"), fleet.when("after", what, "killed")
    fleet.run()
    late, fleet.late = fleet.late, []
    assert fleet.run().ends_clean
    host = fleet.machines["a"]
    before = host.stored, host.is_out, host.one_shot
    late[0]()
    assert (host.stored, host.is_out, host.one_shot) == before


def test_a_host_that_somebody_cordons_during_the_run_counts_as_down(monkeypatch):
    fleet, cordoned, look = rack("abc"), set(), Controller._look
    monkeypatch.setattr(Controller, "_look", lambda run, name: replace(look(run, name), is_cordoned=name in cordoned))
    fleet.when("after", "close", lambda machine: cordoned.add("a"))
    run = fleet.run()
    assert running(fleet) == "211" and "a (its node is cordoned)" in run.hosts["b"].result.reason
