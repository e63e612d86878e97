"""What only a real kernel shows: finding the system disk, and relabelling it while it is in use."""

import pytest

from support.vm_image import GOOD, INSTALLED

MAKE_EXTENSION = """
set -e
mkdir -p /run/extensions/demo/usr/lib/extension-release.d
echo ID=_any >/run/extensions/demo/usr/lib/extension-release.d/extension-release.demo
"""


def installed_versions(guest):
    info = guest.module("sysupdate_info", offline=True)
    assert [transfer.get("error") for transfer in info["transfers"]] == [None] * 3
    return [version["version"] for version in info["versions"] if version["installed"] and not version["incomplete"]]


def test_auto_finds_the_disk_through_dm_verity(shared_guest):
    assert shared_guest.output("findmnt -no SOURCE /") == "/dev/mapper/root"
    assert " verity " in shared_guest.output("dmsetup table root")
    assert installed_versions(shared_guest) == [INSTALLED]


@pytest.mark.parametrize("merger", ["systemd", "collection"])
def test_auto_finds_the_disk_under_a_merged_usr(shared_guest, merger):
    shared_guest.run(MAKE_EXTENSION)
    if merger == "systemd":
        shared_guest.run("systemd-sysext merge")
    else:
        shared_guest.module("sysext_merge")
    try:
        assert shared_guest.output("findmnt -no FSTYPE /usr") == "overlay"
        assert installed_versions(shared_guest) == [INSTALLED]
    finally:
        shared_guest.run("systemd-sysext unmerge")


def test_the_kernel_and_udev_learn_of_new_labels(guest, releases):
    def udev_links(kind):
        return guest.output(f"udevadm settle; ls /dev/disk/{kind}").split()

    assert guest.module("sysupdate_transfer", state="present", version=GOOD)["reboot_required"]
    assert {f"benchOS_{GOOD}", f"benchOS_{GOOD}_verity"} <= set(udev_links("by-partlabel"))
    assert {str(releases[GOOD].root_uuid), str(releases[GOOD].verity_uuid)} <= set(udev_links("by-partuuid"))
    assert "_empty" not in udev_links("by-partlabel")
    # The kernel's own partition devices must show the new bytes, not what it had cached of the empty slots.
    devices = f"/dev/disk/by-partlabel/benchOS_{GOOD} /dev/disk/by-partlabel/benchOS_{GOOD}_verity"
    guest.run(f"veritysetup verify {devices} {releases[GOOD].root_hash}")
    assert guest.output("findmnt -no SOURCE /var") == "/dev/vda2"
    guest.disk.assert_sound()

    # systemd agrees, and the change is announced in the other direction too.
    assert "Installed: yes" in guest.output(f"/usr/lib/systemd/systemd-sysupdate --offline list {GOOD}")
    guest.module("sysupdate_transfer", state="absent", version=GOOD)
    assert f"benchOS_{GOOD}" not in udev_links("by-partlabel")
    assert "_empty" in udev_links("by-partlabel")
