"""A job is cancelled in the canary's reboot, so nobody confirms the new version."""

import json
import time

from support.fleet import kill_tree
from support.vm.images import GOOD, INSTALLED
from support.vm.rollouts import SHORT_DEADLINE, assert_settled


def test_the_guard_takes_the_host_back_and_a_rerun_finishes(guest):
    guest.publish(GOOD)
    boot, latest = guest.boot_id(), guest.directory / "rollout-reports/latest.json"
    command = "touch /run/rebooting; systemctl reboot"
    job = guest.start_playbook("imagefleet.linux.rollout", rollout_reboot_command=command, **SHORT_DEADLINE)
    try:
        while boot in guest.run("test -e /run/rebooting || cat /proc/sys/kernel/random/boot_id", check=False).stdout:
            assert job.poll() is None
            time.sleep(3)
    finally:
        kill_tree(job.pid)
        job.wait()
    killed = json.loads(latest.read_text())
    assert (killed["finished"], killed["clean"], killed["hosts"][0]["running_version"]) == (None, False, None)

    guest.wait_for_boot(other_than=boot)
    if guest.version() == GOOD:
        guest.wait_for_boot(other_than=guest.boot_id())
    assert guest.version() == INSTALLED
    assert guest.image.release(GOOD).usr_hash in guest.output("journalctl --boot=-1")

    guest.playbook("imagefleet.linux.rollout")
    (line,) = json.loads(latest.read_text())["hosts"]
    assert (line["outcome"], line["verdict"]) == ("updated", "good"), line
    assert_settled(guest, GOOD, installed=[INSTALLED, GOOD])
