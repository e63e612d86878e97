"""Real GRUB on a BIOS and real U-Boot on arm64, with the shipped scripts. Each test goes on where the last ended."""

import re

import pytest

from support.loader_vm.guest import LoaderGuest
from support.loader_vm.releases import GOOD, GRUB, INSTALLED, PANICS, U_BOOT, UNHEALTHY, UNREACHABLE
from support.loader_vm.trees import tools
from support.tools import run
from support.vm.rollouts import play, saved_log, status


@pytest.fixture(scope="module", params=[GRUB, U_BOOT], ids=lambda board: board.loader)
def guest(request, tmp_path_factory, signer):
    guest = LoaderGuest(tmp_path_factory.mktemp("guest"), request.param, signer)
    try:
        guest.power_on()
        guest.run("cat >/var/release.gpg", input=signer.keyring.read_bytes(), text=False)
        yield guest
    finally:
        guest.close()


def assert_settled(guest, version):
    """The version runs from its own partition and is the default, and nothing of the trial is left."""
    listing = "cat /boot/grub/grubenv" if guest.board is GRUB else "fw_printenv"
    script = f"cat /usr/lib/os-release /proc/cmdline; {listing}; echo; ls /boot/imagefleet/guard; true"
    found = guest.run(script).stdout
    assert f"IMAGE_VERSION={version}\n" in found and f"root=PARTLABEL=os_{version} " in found
    variables = re.findall(r"^(?:bystander|next_entry|saved_entry)=.+", found, re.MULTILINE)
    assert sorted(variables) == ["bystander=kept", f"saved_entry=os_{version}"]
    assert "imagefleet-guard" not in found


def assert_back(guest, line):
    assert (line["outcome"], line["verdict"], line["running_version"]) == ("rolled_back", "bad", INSTALLED), line
    assert_settled(guest, INSTALLED)


def test_a_good_release_stays(guest):
    guest.publish(GOOD)
    line = play(guest, "rollout")
    assert (line["outcome"], line["verdict"]) == ("updated", "good"), line
    assert_settled(guest, GOOD)


def test_a_rollback(guest):
    assert_back(guest, play(guest, "rollback"))
    row = status(guest)
    assert (row["BOOTED"], row["INSTALLED"], row["REBOOT"]) == ("1", "2 (bad), 1", "no")


def put_debians_header_first(guest):
    """The shipped script may follow what grub-mkconfig writes, which takes next_entry too."""
    template = (tools() / "etc/grub.d/00_header").read_text()
    (once,) = re.findall(r'^if \[ "\\\$\{next_entry\}" \].*?^fi\n', template, re.MULTILINE | re.DOTALL)
    script = "load_env\n" + once.replace("\\$", "$") + guest.run("cat /boot/grub/grub.cfg").stdout
    guest.run("cat >/boot/grub/grub.cfg", input=script)


def test_an_unhealthy_release_is_left(guest):
    if guest.board is GRUB:
        put_debians_header_first(guest)
    guest.publish(UNHEALTHY)
    line = play(guest, "rollout", fails=True, rollout_health_retries=0)
    assert "app.service" in line["reason"]
    assert_back(guest, line)


def test_a_kernel_that_panics_is_tried_once(guest):
    guest.publish(PANICS)
    assert_back(guest, play(guest, "rollout", fails=True))
    assert guest.console().count("Kernel panic - not syncing") == 1


def test_the_guard_ends_a_release_that_cannot_be_reached(guest):
    guest.publish(UNREACHABLE)
    line = play(guest, "rollout", fails=True, rollout_guard_deadline=60)
    assert_back(guest, line)
    assert "imagefleet-guard" in saved_log(guest, line)


def test_a_board_with_a_torn_environment_boots_its_default(guest):
    if guest.board is not U_BOOT:
        pytest.skip("GRUB's environment has no checksum")
    guest.run("sync")
    guest.power_off()
    run("dd", "if=/dev/zero", f"of={guest.directory}/flash.img", "bs=512", "count=1", "conv=notrunc")
    guest.power_on()
    assert "bad CRC" in guest.console() and "root=PARTLABEL=os_1 " in guest.run("cat /proc/cmdline").stdout
