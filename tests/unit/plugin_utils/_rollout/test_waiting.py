from types import SimpleNamespace

from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.remote import Unreachable
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.run_state import HostState
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.waiting import Waiting
from support.simulated_fleet import SimulatedFleet


def test_a_host_on_which_each_login_takes_a_minute_is_found_again():
    clock, host = SimulatedFleet(0), HostState("slow", boot_id="old")

    def shell(command, timeout):
        clock.sleep(min(timeout, 61))
        if timeout < 61:
            raise Unreachable("no answer")
        return 0, "new", ""

    settings = SimpleNamespace(reboot_timeout=600, path_on_host=str)
    assert not Waiting(host, settings, SimpleNamespace(shell=shell, after_reboot=lambda: None), clock).reconnect()
    assert host.boot_id == "new"
