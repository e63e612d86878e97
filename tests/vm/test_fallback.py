"""Bad releases on a host as vendors build it, with systemd-boot 257. Each must end on the old version."""

from support.vm.images import OFFLINE, UNBOOTABLE, UNHEALTHY
from support.vm.rollouts import SHORT_DEADLINE, assert_back_for_good, assert_the_guard_brought_it_back, play, saved_log


def test_an_unhealthy_version_is_rolled_back_and_not_tried_again(guest):
    guest.publish(UNHEALTHY)
    line = play(guest, "rollout", fails=True)
    assert_back_for_good(guest, line, UNHEALTHY)
    assert "app.service" in line["reason"]
    assert "app.service: Failed" in saved_log(guest, line)

    boot = guest.boot_id()
    assert "marked bad" in play(guest, "rollout", fails=True)["reason"]
    assert guest.boot_id() == boot


def test_a_version_that_cannot_boot_falls_back(guest):
    guest.publish(UNBOOTABLE)
    line = play(guest, "rollout", fails=True)
    assert_back_for_good(guest, line, UNBOOTABLE)
    assert guest.machine.console().count("Failed to mount") == 1


def test_a_version_without_network_comes_back_by_itself(guest):
    """Waits out the default deadline, which takes ten minutes but little work."""
    release = guest.publish(OFFLINE)
    line = play(guest, "rollout", fails=True)
    assert line["guard"] == "etc"
    assert_the_guard_brought_it_back(guest, line, release)


def test_the_guard_also_works_from_credentials(guest):
    """This is the kind of guard for hosts that do not keep their /etc."""
    release = guest.publish(OFFLINE)
    line = play(guest, "rollout", fails=True, rollout_guard="credentials", **SHORT_DEADLINE)
    assert line["guard"] == "credentials"
    assert_the_guard_brought_it_back(guest, line, release)
