"""A good release on a host as vendors build it, with systemd-boot 257. The tests share one machine and run in order."""

import json

from support.vm.images import GOOD, INSTALLED
from support.vm.rollouts import assert_back_for_good, assert_no_warning, assert_settled, assert_updated, play, status

GREETING = "Hello from the extension"


def payloads_fetched(guest):
    """The release facts come with each reading of the manifest."""
    return [name for name in guest.repository.downloads() if name.startswith("fleetOS_")]


def test_status_shows_a_new_host(shared_guest):
    assert shared_guest.loader_variable("LoaderInfo").startswith("systemd-boot 257")
    menu = json.loads(shared_guest.output("bootctl list --json=short"))
    profiles = [entry["id"].partition("@")[2] for entry in menu if entry["type"] == "type2"]
    assert profiles == ["main", "live", "factory-reset"]
    shared_guest.publish(GOOD)
    expected = {"IMAGE": "fleetOS", "BOOTED": INSTALLED, "INSTALLED": INSTALLED, "AVAILABLE": GOOD, "REBOOT": "no"}
    assert expected.items() <= status(shared_guest).items()
    assert_settled(shared_guest, INSTALLED, installed=[INSTALLED])


def test_systemds_own_timer_is_stopped_and_masked(shared_guest):
    shared_guest.run("systemctl enable --now systemd-sysupdate-reboot.timer")
    assert_no_warning(shared_guest.playbook("imagefleet.linux.configure", sysupdate_mask_timers=True))
    shown = shared_guest.output("systemctl show -p ActiveState -p UnitFileState systemd-sysupdate-reboot.timer")
    assert shown.split() == ["ActiveState=inactive", "UnitFileState=masked"]


def test_a_signed_extension_merges_without_openssl(shared_guest):
    assert shared_guest.run("command -v openssl", check=False).returncode != 0
    extensions = {
        "sysext_images": [{"name": "hello", "src": shared_guest.image.extension()}],
        "sysext_image_policy": "root=signed+absent:usr=signed+absent",
    }
    assert_no_warning(shared_guest.playbook("imagefleet.linux.configure", **extensions))
    assert shared_guest.output("hello") == GREETING


def test_a_stage_outlasts_a_reboot(shared_guest):
    assert play(shared_guest, "stage")["outcome"] == "staged"
    assert len(payloads_fetched(shared_guest)) == 4
    table = shared_guest.disk.partitions()

    shared_guest.reboot()
    assert "Finished systemd-repart.service" in shared_guest.output("journalctl --boot --unit=systemd-repart")
    assert shared_guest.disk.partitions() == table
    assert_settled(shared_guest, INSTALLED, installed=[INSTALLED])


def test_a_lock_against_shutdown_defers_the_host(shared_guest):
    boot = shared_guest.boot_id()
    shared_guest.run("systemd-run --unit=backup systemd-inhibit --who=borg --why='nightly backup' sleep infinity")
    shared_guest.run("until systemd-inhibit --list | grep borg; do sleep 1; done")
    try:
        line = play(shared_guest, "rollout", fails=True)
    finally:
        shared_guest.run("systemctl stop backup")
    assert line["outcome"] == "deferred" and "borg (nightly backup)" in line["reason"], line
    assert shared_guest.boot_id() == boot


def test_the_staged_version_is_rolled_out_and_keeps_the_extension(shared_guest):
    assert_updated(shared_guest, play(shared_guest, "rollout"))
    assert len(payloads_fetched(shared_guest)) == 4, "nothing may be fetched again"
    assert shared_guest.output("hello") == GREETING


def test_it_stays_after_another_reboot_and_another_run(shared_guest):
    shared_guest.reboot()
    boot = shared_guest.boot_id()
    assert play(shared_guest, "rollout")["outcome"] == "already_current"
    assert shared_guest.boot_id() == boot
    assert_settled(shared_guest, GOOD, installed=[INSTALLED, GOOD])


def test_a_rollback_returns_to_the_old_version(shared_guest):
    assert_back_for_good(shared_guest, play(shared_guest, "rollback"), GOOD)
    assert shared_guest.output("hello") == GREETING
