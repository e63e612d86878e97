from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.host.observation import Cause, Failure
from support.simulated_fleet import SimulatedFleet, host_settings
from support.simulated_host import Line


def test_a_host_on_which_each_login_takes_a_minute_is_found_again(monkeypatch):
    fleet, real = SimulatedFleet(), Line.boot_id

    def boot_id(line, timeout):
        fleet.sleep(min(timeout, 61))
        return Failure(Cause.SILENCE, "no answer") if timeout < 61 else real(line, timeout)

    monkeypatch.setattr(Line, "boot_id", boot_id)
    fleet.add("slow", settings=host_settings(reboot_timeout=600))
    assert fleet.run().ends_clean


def test_a_run_that_was_suspended_in_the_reboot_was_not_watching():
    fleet = SimulatedFleet()
    fleet.add("a", cannot_boot={"2"})
    fleet.when("before", "await", lambda machine: fleet.sleep(3600))
    assert fleet.run().hosts["a"].result.verdict == "unknown"
