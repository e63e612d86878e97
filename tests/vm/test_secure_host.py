"""Rollouts with the newest systemd as loader and OS, Secure Boot, a TPM and an encrypted root, through sudo."""

import re

from support.vm.images import GOOD, OFFLINE
from support.vm.rollouts import SHORT_DEADLINE, assert_the_guard_brought_it_back, assert_updated, play


def assert_secure(guest):
    for program in (guest.loader_variable("LoaderInfo"), guest.output("systemctl --version")):
        assert int(re.search(r"\d+", program)[0]) >= 262
    assert "Secure Boot: enabled" in guest.output("bootctl status")
    assert guest.output("findmnt -no SOURCE /") == "/dev/mapper/root"
    header = guest.output("cryptsetup luksDump /dev/disk/by-partlabel/root")
    assert "systemd-tpm2" in header and len(re.findall(r"\d: luks2", header)) == 1, "only the TPM may unlock it"
    assert re.search(r"ansible : .*USER=root", guest.output("journalctl --boot --identifier=sudo"))


def test_a_good_version_stays(secure_guest):
    secure_guest.publish(GOOD)
    assert_updated(secure_guest, play(secure_guest, "rollout"))
    assert_secure(secure_guest)


def test_a_version_without_network_comes_back_by_itself(secure_guest):
    release = secure_guest.publish(OFFLINE)
    line = play(secure_guest, "rollout", fails=True, **SHORT_DEADLINE)
    assert_the_guard_brought_it_back(secure_guest, line, release)
    assert_secure(secure_guest)
