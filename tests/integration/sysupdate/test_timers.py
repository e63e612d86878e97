"""systemd's own timers are found and masked under each of their names. systemctl judges."""

import os
import shutil

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.timers import TIMERS, enabled_timers
from support.ansible import check_apply_twice
from support.engine import configure, machine_of, refused
from support.systemd import RELEASES, run_systemd, systemd_tree

UNITS = "usr/lib/systemd/system"


def install_units(host, release):
    shutil.rmtree(host.path(UNITS), ignore_errors=True)
    host.path(UNITS).mkdir(parents=True)
    for unit in (systemd_tree(release) / UNITS).glob("systemd-sysupdate*"):
        shutil.copy(unit, host.path(UNITS), follow_symlinks=False)


def systemctl(host, release, *arguments):
    return run_systemd("systemctl", f"--root={host.root}", *arguments, share=host.root, release=release, check=False)


def found(host):
    return enabled_timers(machine_of(host).root)


@pytest.mark.parametrize("release", RELEASES)
def test_a_mask_holds_through_the_renaming(host, release):
    install_units(host, 257)
    assert found(host) == []
    systemctl(host, 257, "enable", "systemd-sysupdate.timer", "systemd-sysupdate-reboot.timer")
    install_units(host, release)
    both = ["systemd-sysupdate-reboot.timer", {257: TIMERS[0], 262: TIMERS[1]}[release]]
    assert found(host) == both
    check_apply_twice("sysupdate_configure", host.snapshot, root=host.root, mask_timers=True)
    install_units(host, 262)
    assert found(host) == [] and not configure(host)["changed"]
    assert systemctl(host, 262, "is-enabled", *TIMERS).stdout.split() == ["masked"] * 3
    install_units(host, release)
    assert configure(host, mask_timers=False)["changed"] and found(host) == both


def test_a_timer_that_the_image_enables_is_found(host):
    install_units(host, 262)
    host.path(f"{UNITS}/timers.target.wants").mkdir()
    os.symlink(f"../{TIMERS[0]}", host.path(f"{UNITS}/timers.target.wants/{TIMERS[0]}"))
    assert found(host) == [TIMERS[1]]
    systemctl(host, 262, "mask", TIMERS[1])
    assert found(host) == []


def test_an_administrators_own_unit_is_not_overwritten(host):
    host.write(f"/etc/systemd/system/{TIMERS[0]}", "[Timer]\nOnCalendar=daily\n")
    refused(host, "invalid_option", call=configure, mask_timers=True)
    assert not configure(host, mask_timers=False)["changed"]
