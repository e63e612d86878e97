"""What is held against a version, and what is not. The runs are simulated."""

import pytest

from support.simulated_fleet import SimulatedFleet, check_finished, host_settings, outcomes, verdicts


@pytest.fixture
def fleet():
    fleet = SimulatedFleet()
    for name in "abc":
        fleet.add(name, settings=host_settings(drains=True))
    return fleet


def banned(fleet):
    return {
        version for one in fleet.machines.values() for version in (*one.record.rejected, *one.record.failed_canaries)
    }


def boots(machine):
    return [line[5:] for line in machine.story if line.startswith("boot")]


@pytest.mark.parametrize("failure", ["sick_on", "cannot_boot"])
def test_a_version_that_fails_while_the_run_watches_is_bad_for_the_fleet(fleet, failure):
    getattr(fleet.machines["a"], failure).add("2")
    run = fleet.run()
    assert (outcomes(run)["a"], verdicts(run)) == ("rolled_back", {"a": "bad", "b": None, "c": None})
    assert "2 has failed on a before" in fleet.run(limit="bc").halted


def test_a_job_that_is_cancelled_in_the_canarys_reboot_is_finished_by_the_next(fleet):
    fleet.when("after", "reboot", "killed")
    assert fleet.run() is None
    fleet.fire_guards()
    run = fleet.run()
    assert run.ends_clean and set(verdicts(run).values()) == {"good"} and boots(fleet.machines["a"]) == ["2", "1", "2"]


def test_a_check_that_breaks_for_every_version_in_the_reboot_bans_nothing(fleet):
    fleet.when("after", "reboot", "broken")
    run = fleet.run()
    assert (verdicts(run)["a"], fleet.machines["a"].running, banned(fleet)) == ("unknown", "1", set())
    fleet.mend()
    assert fleet.run().ends_clean


def test_a_check_that_cannot_be_made_is_no_evidence():
    fleet = SimulatedFleet()
    fleet.add("a", settings=host_settings(task_check=True))
    fleet.when("before", "check tasks", "fails"), fleet.when("before", "check tasks", "fails")
    run = fleet.run()
    assert (outcomes(run), verdicts(run), banned(fleet)) == ({"a": "rolled_back"}, {"a": "unknown"}, set())
    assert fleet.run().ends_clean


def test_a_reboot_that_passes_the_boot_loader_by_bans_nothing(fleet):
    fleet.machines["a"].troubles.add("kexec")
    run = fleet.run()
    assert (verdicts(run)["a"], banned(fleet)) == ("unknown", set()) and "no sign that 2 was tried" in run.hosts[
        "a"
    ].result.reason


def test_a_host_that_is_sick_on_any_version_is_no_canary_and_bans_nothing(fleet):
    fleet.machines["a"].troubles.add("broken")
    run = fleet.run(max_failures=1)
    assert [name for name, host in run.hosts.items() if host.account.is_canary] == ["b"]
    assert (verdicts(run), banned(fleet), run.halted) == ({"a": "unknown", "b": "good", "c": "good"}, set(), None)


@pytest.mark.parametrize("esp", ["full", "read-only"])
@pytest.mark.parametrize("is_good", [True, False])
def test_a_verdict_that_cannot_be_written_leaves_the_host_in_service(fleet, esp, is_good):
    canary = fleet.machines["a"]
    canary.sick_on.update([] if is_good else ["2"])
    fleet.when("before", "check", esp)
    run = fleet.run()
    assert (canary.running, canary.is_drained, run.hosts["a"].is_out) == ("2" if is_good else "1", False, False)
    assert f"the ESP is {esp}" in run.hosts["a"].result.reason and not run.ends_clean
    assert banned(fleet) == (set() if is_good else {"2"})
    fleet.mend()
    check_finished(fleet, fleet.run())
    assert boots(canary) == (["2"] if is_good else ["2", "1"]) and not canary.spare


def test_a_version_that_runs_well_needs_no_further_canary(fleet):
    fleet.add("d").story.clear()
    fleet.run(limit="ab")
    fleet.machines["c"].sick_on.add("2")
    run = fleet.run(max_failures=1)
    assert (outcomes(run)["c"], outcomes(run)["d"], run.halted) == ("rolled_back", "updated", None)


def test_a_canary_that_falls_sick_after_a_stop_halts_the_rerun(fleet):
    fleet.run(stop_after_wave=1)
    fleet.machines["a"].sick_on.add("2")
    run = fleet.run(max_failures="100%")
    assert run.halted.startswith("a has fallen sick on 2") and fleet.machines["b"].running == "1"
    assert not fleet.run(limit="a").ends_clean


STEPS = ("stage", "claim", "apply", "reboot", "await", "check", "close")


@pytest.mark.parametrize("what", STEPS)
@pytest.mark.parametrize(("when", "fault"), [("before", "is lost"), ("after", "is lost"), ("after", "is sent twice")])
def test_a_step_that_is_lost_or_doubled_changes_nothing(fleet, what, when, fault):
    fleet.when(when, what, fault)
    run = fleet.run()
    assert run.ends_clean and set(verdicts(run).values()) == {"good"} and not fleet.script
    assert fleet.machines["a"].story == ["drain", "boot 2", "undrain"]


@pytest.mark.parametrize("what", ["revert", "check"])
def test_a_lost_reply_on_the_way_back_loses_no_verdict(what):
    fleet = SimulatedFleet()
    host = fleet.add("a", sick_on={"2"})
    fleet.when(
        "after", "revert", lambda machine: fleet.when("after", what, "is lost") if what == "check" else "is lost"
    )
    assert (verdicts(fleet.run()), boots(host), banned(fleet)) == ({"a": "bad"}, ["2", "1"], {"2"})


@pytest.mark.parametrize(("when", "what"), [("before", "reboot"), ("before", "check")])
@pytest.mark.parametrize("falls_back", [False, True])
def test_a_trial_whose_record_is_empty_is_found_and_settled(fleet, when, what, falls_back):
    fleet.when(when, what, "killed")
    fleet.run()
    fleet.machines["a"].stored = b""
    if falls_back:
        fleet.fire_guards()
    run = fleet.run()
    check_finished(fleet, run)
    assert run.ends_clean and not fleet.machines["a"].pin
