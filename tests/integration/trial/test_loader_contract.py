"""What every boot loader promises, through the steps of a trial. A new loader needs a row in `rig`."""

import json
import os
import shutil
import sys
from dataclasses import dataclass
from functools import partial

import pytest

from support import fleet, loaders, stand_in_environment
from support.engine import refused
from support.host import foobar_release
from support.tools import run, thorough
from support.trial import step

ENVIRONMENTS = pytest.mark.parametrize("rig", loaders.KINDS, indirect=True)
GRUB = pytest.mark.parametrize("rig", ["grub"], indirect=True)


@dataclass
class Rig:
    """`reboot` takes a host's root, and returns the version that came up."""

    host: object
    publish: object
    reboot: object

    def boots(self, count=1):
        return "".join(self.reboot(self.host.root) for _ in range(count))

    def running(self):
        return step(self.host, "look")["position"]["running"]


@pytest.fixture(params=["systemd-boot", *loaders.KINDS])
def rig(request, host, repository):
    if request.param == "systemd-boot":
        fleet.make_bootable(host.install_foobar(repository.url))
        release, reboot = foobar_release, lambda root: fleet.reboot(type(host)(root, version=None))
    else:
        loaders.install(host, repository.url, request.param)
        release, reboot = loaders.release, stand_in_environment.boot
    repository.publish(release("2"))
    return Rig(host, lambda *arguments: repository.publish(release(*arguments)), reboot)


def test_the_new_version_boots_once_and_any_second_boot_is_the_old_one(rig):
    assert "no_fallback" not in step(rig.host, "survey")["rehearsal"]["risks"]
    for _ in range(2):
        step(rig.host, "apply", version="2")
    assert (rig.running()["next_version"], rig.running()["did_not_boot"]) == ("2", False)
    assert rig.boots() == "2" and rig.running()["next_version"] == "1"
    assert rig.boots(2) == "11"


def test_a_confirmed_version_stays_until_a_rollback(rig):
    step(rig.host, "apply", version="2")
    rig.boots()
    step(rig.host, "finalise", close=True)
    assert rig.boots(2) == "22"
    step(rig.host, "revert", version="2", previous="1", ban=True)
    assert rig.boots() == "1"
    step(rig.host, "finalise", close=True)
    assert rig.boots() == "1" and step(rig.host, "survey")["rejected"] == ["2"]


def test_a_try_that_is_taken_back_never_happens(rig):
    step(rig.host, "apply", version="2")
    step(rig.host, "revert", version="2", previous="1")
    assert rig.boots() == "1"


def test_a_power_cut_at_any_sync_leaves_a_whole_version_and_a_rerun_finishes(rig, tmp_path, monkeypatch):
    """Each time that the step syncs something, a copy of the host is booted twice."""
    host, sync, seen = rig.host, os.fsync, []
    step(host, "stage", version="2")

    def boot_a_copy(descriptor):
        sync(descriptor)
        path = os.readlink(f"/proc/self/fd/{descriptor}")
        if any(part in path for part in ("efivars/", "EFI/Linux/", "vmlinuz", "env", "/dev/")):
            copy = shutil.copytree(host.root, tmp_path / "copy", symlinks=True)
            seen.append(rig.reboot(copy) + rig.reboot(copy))
            shutil.rmtree(copy)

    monkeypatch.setattr(os, "fsync", boot_a_copy)
    step(host, "apply", version="2")
    assert "11" in seen and set(seen) <= {"11", "21"}
    rig.boots()
    seen.clear()
    step(host, "finalise")
    assert set(seen) <= {"11", "22"} and rig.boots() == "2"
    seen.clear()
    step(host, "revert", version="2", previous="1", ban=True)
    assert set(seen) <= {"22", "11"} and rig.boots() == "1"


@ENVIRONMENTS
def test_a_kernel_that_panics_has_been_tried(rig):
    rig.publish("3", b"panic")
    step(rig.host, "apply", version="3")
    assert rig.boots() == "1" and rig.running()["did_not_boot"]
    assert stand_in_environment.variables(rig.host.root) == {"bystander": "a b", "saved_entry": "os_1"}


@GRUB
def test_a_lost_record_is_made_up_from_the_environment(rig):
    step(rig.host, "apply", version="2", guard="etc")
    assert rig.boots() == "2" and "imagefleet-guard.timer" in rig.host.names("/etc/systemd/system")
    rig.host.write("/boot/imagefleet/rollout.json", "")
    step(rig.host, "finalise", close=True)
    assert rig.boots() == "2" and rig.host.names("/etc/systemd/system") == []


@GRUB
def test_a_record_from_the_time_of_boot_tasks_moves_to_the_shared_directory(rig):
    former = rig.host.write("/boot/loader/imagefleet/rollout.json", '{"format": 2, "trial": null, "rejected": ["7"]}')
    step(rig.host, "apply", version="2")
    assert json.loads(rig.host.path("/boot/imagefleet/rollout.json").read_text())["rejected"] == ["7"]
    assert not former.exists()


@GRUB
def test_the_version_of_a_component_never_gets_into_the_environment(rig, repository):
    source = {"Type": "url-file", "Path": repository.url, "MatchPattern": "initrd.img-@v"}
    target = {"Type": "regular-file", "Path": "/boot/firmware"}
    rig.host.define("a", source=source, target=target, directory="/usr/lib/sysupdate.firmware.d")
    before = rig.host.path("/boot/grub/grubenv").read_bytes()
    assert "no_fallback" in step(rig.host, "survey", component="firmware")["rehearsal"]["risks"]
    step(rig.host, "apply", component="firmware", version="2")
    step(rig.host, "finalise", component="firmware")
    assert rig.host.path("/boot/grub/grubenv").read_bytes() == before


@GRUB
@pytest.mark.parametrize("fault", ["btrfs", "os_1", "read-only", "no room", "does not match", "reads next_entry"])
def test_the_survey_names_what_stands_against_a_fallback(rig, fault, mount, tmp_path):
    host, grub = rig.host, rig.host.path("/boot/grub")
    block = (grub / "grubenv").read_bytes()
    if fault == "btrfs":
        run("truncate", "--size=128M", tmp_path / "btrfs")
        run("mkfs.btrfs", tmp_path / "btrfs")
        mount(tmp_path / "btrfs", grub)
    elif fault == "os_1":
        offset = host.disk.partition("os_1")["start"] * 512
        run("mkfs.ext2", "-F", "-E", f"offset={offset},nodiscard", host.disk.path, "1M")
        mount("-o", f"offset={offset},sizelimit={1 << 20}", host.disk.path, grub)
    (grub / "grubenv").write_bytes(block)
    if fault == "read-only":
        mount("-o", "bind,ro", grub, grub)
    elif fault == "no room":
        stand_in_environment.tool(host.root, "long", "x" * (block.count(b"#") - 16))
    elif fault == "does not match":
        host.boot_loader["entry"] = "linux-@v"
    elif fault == "reads next_entry":
        host.write("/boot/grub/grub.cfg", 'load_env\nset default="${saved_entry}"\n')
    assert fault in step(host, "survey")["rehearsal"]["risks"]["no_fallback"]


@pytest.mark.parametrize("rig", ["u-boot-single"], indirect=True)
def test_no_trial_begins_on_a_wrong_crc(rig):
    rig.host.write("/dev/mmcblk0", bytes(0x4000))
    assert "wrong CRC" in refused(rig.host, "invalid_boot_environment", call=partial(step, action="survey"))


def playbook_fleet(tmp_path, repository, hosts):
    machines = fleet.Fleet(tmp_path, repository)
    repository.publish(loaders.release("2"))
    for name, kind in hosts.items():
        host = machines.add(name)
        if kind == "systemd-boot":
            machines.publish("2")
            machines.inventory[name]["sysupdate_boot_loader"] = {"type": kind, "shared_directory": "/srv/shared"}
            continue
        shutil.rmtree(host.path("/usr/lib/sysupdate.d"))
        for directory in ("/efi", "/sys"):
            shutil.rmtree(host.path(directory))
        loaders.install(host, repository.url, kind)
        reboot = f"{sys.executable} -SE {stand_in_environment.__file__} {host.root}"
        machines.inventory[name] |= {"sysupdate_boot_loader": host.boot_loader, "rollout_reboot_command": reboot}
    return machines


def test_the_playbook_gives_a_verdict_under_both_loaders(tmp_path, repository):
    machines = playbook_fleet(tmp_path, repository, {"a": "grub", "b": "u-boot-redundant"})
    machines.hosts["b"].write("/sick-on-2", "broken")
    verdicts = {name: host["verdict"] for name, host in machines.run(fails=True).hosts.items()}
    assert verdicts == {"a": "good", "b": "bad"}
    assert [stand_in_environment.boot(host.root) for host in machines.hosts.values()] == ["2", "1"]


@thorough
def test_each_playbook_on_a_fleet_with_every_loader(tmp_path, repository):
    machines = playbook_fleet(tmp_path, repository, {kind: kind for kind in ("systemd-boot", *loaders.KINDS)})
    before = [host.snapshot() for host in machines.hosts.values()]
    machines.run("rollout", "--check")
    assert [host.snapshot() for host in machines.hosts.values()] == before
    assert set(machines.run("stage").outcomes.values()) == {"staged"}
    process = machines.run()
    assert {(host["outcome"], host["verdict"]) for host in process.hosts.values()} == {("updated", "good")}
    assert "rollout.json" in machines.hosts["systemd-boot"].names("/srv/shared")
    machines.run("rollback")
    assert set(machines.running().values()) == {"1"}
    assert machines.run("status").stdout.count("2 (bad), 1") == len(machines.hosts)


@thorough
@pytest.mark.parametrize("kind", ["grub", "u-boot-flash"])
def test_a_try_that_the_loader_never_made_is_unknown_and_a_panic_is_bad(tmp_path, repository, kind):
    machines = playbook_fleet(tmp_path, repository, {"a": kind})
    root = machines.hosts["a"].root
    past_the_loader = f"cat /proc/sys/kernel/random/uuid >{root}/proc/sys/kernel/random/boot_id"
    assert machines.run(fails=True, reboot_command=past_the_loader).hosts["a"]["verdict"] == "unknown"
    assert stand_in_environment.boot(root) == "1"

    repository.publish(loaders.release("3", b"panic"))
    assert machines.run(fails=True).hosts["a"]["verdict"] == "bad"
    machines.inventory["a"]["sysupdate_features"] = []
    machines.run("configure")
    assert "3 (bad), 1" in machines.run("status").stdout
