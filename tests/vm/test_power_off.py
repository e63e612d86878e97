"""The plug is pulled three times during one update, each time a little later, and once just after it."""

import os
import re
import time

from support.host import MIB
from support.vm.images import GOOD, INSTALLED
from support.vm.rollouts import PLAIN_UPDATE, assert_runs


def cut_power_when(guest, has_happened):
    task = guest.start_module("sysupdate_transfer", state="present", **PLAIN_UPDATE)
    try:
        while not has_happened():
            assert task.poll() is None, "the update ended before the moment came"
            time.sleep(0.002)
        guest.power_off()
        assert task.wait(timeout=120) != 0, "the update was over before the power went"
    finally:
        task.kill()


def assert_every_entry_is_whole(guest):
    entries = [name for name in guest.entries() if name.endswith(".efi") and not name.startswith(".")]
    assert guest.image.release(INSTALLED).uki.name in entries
    for name in entries:
        release = guest.image.release(re.match(r"fleetOS_(\d+)", name)[1])
        assert guest.entry(name) == release.uki.read_bytes()
        for label, image in release.partitions.items():
            assert guest.disk.read(label, image.stat().st_size) == image.read_bytes()


def test_the_machine_boots_after_each_cut_and_one_more_run_finishes(guest):
    release = guest.publish(GOOD)
    spare_usr = guest.disk.partitions()[-2]["start"] * 512
    early_block = release.partitions[f"fleetOS_{GOOD}"].read_bytes()[8 * MIB :][:4096]

    with open(guest.disk.path, "rb") as disk:
        moments = (
            lambda: os.pread(disk.fileno(), 4096, spare_usr + 8 * MIB) == early_block,
            lambda: any(name.startswith(".") for name in guest.entries()),
            lambda: f"fleetOS_{GOOD}_verity".encode("utf-16-le") in os.pread(disk.fileno(), 4096, 1024),
        )
        for moment in moments:
            cut_power_when(guest, moment)
            assert_every_entry_is_whole(guest)
            guest.power_on()
            assert_runs(guest, guest.version())

    assert guest.module("sysupdate_transfer", state="present", **PLAIN_UPDATE)["version"] == GOOD
    # What a task reports as done must be on the disk already. On FAT that takes more than syncing a directory.
    guest.power_off()
    assert_every_entry_is_whole(guest)
    guest.power_on()
    assert_runs(guest, GOOD)
    assert [name.partition("_x86-64")[0] for name in guest.entries()] == ["fleetOS_1", "fleetOS_2"]
    assert_every_entry_is_whole(guest)
    guest.disk.assert_sound()


def test_an_entry_that_a_cut_left_empty_is_fetched_again(guest):
    """test_esp_writes.py shows that this is the worst that a cut does to a new entry."""
    guest.publish(GOOD)
    guest.module("sysupdate_transfer", state="present", **PLAIN_UPDATE)
    guest.run(f"truncate --size=0 /boot/EFI/Linux/fleetOS_{GOOD}*.efi")
    result = guest.module("sysupdate_transfer", state="present", **PLAIN_UPDATE)
    assert [action["action"] for action in result["actions"]] == ["remove", "acquire", "install"]
    assert_every_entry_is_whole(guest)
