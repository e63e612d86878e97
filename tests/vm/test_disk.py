"""What only a real kernel shows: finding the system disk, and relabelling it while it is in use."""

import pytest

from support.vm.images import GOOD, INSTALLED
from support.vm.rollouts import PLAIN_UPDATE, installed_for_systemd

MAKE_EXTENSION = """
set -e
mkdir -p /run/extensions/demo/usr/lib/extension-release.d
echo ID=_any >/run/extensions/demo/usr/lib/extension-release.d/extension-release.demo
"""


def installed_versions(guest):
    info = guest.module("sysupdate_info", offline=True)
    assert [transfer.get("error") for transfer in info["transfers"]] == [None] * 4
    return [version["version"] for version in info["versions"] if version["installed"] and not version["incomplete"]]


def test_auto_finds_the_disk_through_dm_verity(shared_guest):
    assert shared_guest.output("findmnt -no SOURCE /usr") == "/dev/mapper/usr"
    assert " verity " in shared_guest.output("dmsetup table usr")
    assert installed_versions(shared_guest) == [INSTALLED]


@pytest.mark.parametrize("merger", ["systemd", "collection"])
def test_auto_finds_the_disk_under_a_merged_usr(shared_guest, merger):
    shared_guest.run(MAKE_EXTENSION)
    if merger == "systemd":
        shared_guest.run("systemd-sysext merge")
    else:
        shared_guest.module("sysext_merge")
    try:
        assert shared_guest.output("findmnt -no FSTYPE /usr").split()[-1] == "overlay"
        assert installed_versions(shared_guest) == [INSTALLED]
    finally:
        shared_guest.run("systemd-sysext unmerge")


def test_the_kernel_and_udev_learn_of_new_labels(guest):
    def udev_links(kind):
        return guest.output(f"udevadm settle; ls /dev/disk/{kind}").split()

    release = guest.publish(GOOD)
    assert guest.module("sysupdate_transfer", state="present", **PLAIN_UPDATE)["reboot_required"]
    assert set(release.partitions) <= set(udev_links("by-partlabel"))
    assert release.uuids <= set(udev_links("by-partuuid"))
    assert "_empty" not in udev_links("by-partlabel")
    # The kernel's own partition devices must show the new bytes, not what it had cached of the empty slots.
    devices = f"/dev/disk/by-partlabel/fleetOS_{GOOD} /dev/disk/by-partlabel/fleetOS_{GOOD}_verity"
    guest.run(f"/usr/libexec/veritysetup verify {devices} {release.usr_hash}")
    assert guest.output("findmnt -no SOURCE /") == "/dev/vda8"
    guest.disk.assert_sound()

    # systemd agrees, and the change is announced in the other direction too.
    assert installed_for_systemd(guest) == [INSTALLED, GOOD]
    guest.module("sysupdate_transfer", state="absent", version=GOOD)
    assert f"fleetOS_{GOOD}" not in udev_links("by-partlabel")
    assert "_empty" in udev_links("by-partlabel")
