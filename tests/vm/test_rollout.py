"""The four ways a rollout can end on a machine that really reboots."""

import json

from support.vm_guest import BOOT_TIMEOUT
from support.vm_image import GOOD, INSTALLED, OFFLINE, UNBOOTABLE, UNHEALTHY


def roll_out(guest, version, *, fails=False, deadline=BOOT_TIMEOUT):
    """Returns the guest's line of the report. A missing guard is not tolerated."""
    guest.playbook(
        "imagefleet.linux.rollout",
        fails=fails,
        rollout_version=version,
        rollout_report_dir=guest.directory / "reports",
        rollout_guard_deadline=deadline,
        rollout_reboot_timeout=BOOT_TIMEOUT,
        rollout_health_retries=1,
        rollout_health_delay=1,
        rollout_tolerate=[],
    )
    (line,) = json.loads((guest.directory / "reports/latest.json").read_text())["hosts"]
    return line


def saved_log(guest, line):
    return (guest.directory / "reports" / line["log"]).read_text()


def assert_no_guard(guest):
    assert "imagefleet" not in guest.output("systemctl list-units --no-legend --state=active")
    assert guest.output("find /boot/EFI -name '*.cred'") == ""


def assert_back_for_good(guest, line, version):
    assert (line["outcome"], line["running_version"]) == ("rolled_back", INSTALLED), line
    assert (guest.version(), guest.output("systemctl is-active app")) == (INSTALLED, "active")
    (entry,) = (name for name in guest.entries() if name.startswith(f"benchOS_{version}"))
    assert entry.startswith(f"benchOS_{version}+0"), "the entry must have no tries left"
    assert_no_guard(guest)


def test_a_good_version_stays_after_another_reboot(guest, releases):
    line = roll_out(guest, GOOD)
    assert (line["outcome"], line["from_version"], line["running_version"]) == ("updated", INSTALLED, GOOD), line
    assert guest.entries() == [f"benchOS_{INSTALLED}.efi", f"benchOS_{GOOD}.efi"]
    assert_no_guard(guest)

    guest.reboot()
    assert guest.version() == GOOD
    assert releases[GOOD].root_hash in guest.output("dmsetup table root")
    assert_no_guard(guest)
    guest.disk.assert_sound()

    boot = guest.boot_id()
    assert roll_out(guest, GOOD)["outcome"] == "already_current"
    assert guest.boot_id() == boot


def test_an_unhealthy_version_is_rolled_back_and_not_tried_again(guest):
    line = roll_out(guest, UNHEALTHY, fails=True)
    assert_back_for_good(guest, line, UNHEALTHY)
    assert "app.service" in line["reason"]
    assert "app.service: Failed" in saved_log(guest, line)

    boot = guest.boot_id()
    assert roll_out(guest, UNHEALTHY, fails=True)["outcome"] != "updated"
    assert guest.boot_id() == boot


def test_a_version_that_cannot_boot_falls_back(guest):
    line = roll_out(guest, UNBOOTABLE, fails=True)
    assert_back_for_good(guest, line, UNBOOTABLE)
    assert guest.console().count("Kernel panic - not syncing") == 1


def test_a_version_without_network_comes_back_by_itself(guest, releases):
    line = roll_out(guest, OFFLINE, fails=True, deadline=75)
    assert_back_for_good(guest, line, OFFLINE)
    assert "imagefleet-guard" in saved_log(guest, line)

    # The boot before this one was the new version, and it never had a way to be reached.
    journal = guest.output("journalctl --boot=-1")
    assert releases[OFFLINE].root_hash in journal
    assert "Started ssh.service" in journal and "Accepted publickey" not in journal

    guest.reboot()
    assert guest.version() == INSTALLED
    assert_no_guard(guest)
