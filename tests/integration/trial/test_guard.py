"""The guard's units, judged by real systemd 257. tests/vm has it fire."""

import os
import re
import shlex
import shutil

import pytest

from support.fleet import Fleet, kernels, reboot
from support.power_cut import Recorder, Sync
from support.systemd import run_systemd, systemd_command
from support.trial import step


@pytest.fixture
def host(tmp_path, repository):
    fleet = Fleet(tmp_path, repository)
    fleet.publish("2")
    return fleet.add("a host")


def verify_units(directory, guard="imagefleet-guard"):
    """Any complaint about a unit is printed."""
    units = (f"{directory}/{guard}.{kind}" for kind in ("service", "timer"))
    process = run_systemd("systemd-analyze", "verify", "--man=no", *units, share=directory)
    assert process.stdout + process.stderr == ""


def use_real_systemd_creds(tmp_path, monkeypatch):
    program = tmp_path / "bin/systemd-creds"
    program.parent.mkdir()
    program.write_text(f'#!/bin/sh\nexec {shlex.join(systemd_command("/usr/bin/systemd-creds"))} "$@"\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{program.parent}:{os.environ['PATH']}")


def test_systemd_makes_units_of_the_credentials(host, tmp_path, monkeypatch):
    use_real_systemd_creds(tmp_path, monkeypatch)
    step(host, "apply", version="2", guard="credentials", guard_deadline=75)
    monkeypatch.undo()

    # The kernel's stub and the initrd pass them on without their suffix.
    passed_on, units = tmp_path / "passed-on", tmp_path / "units"
    passed_on.mkdir(), units.mkdir()
    for path in host.path("/efi/EFI/Linux/foobarOS_2.efi.extra.d").iterdir():
        shutil.copy(path, passed_on / path.stem)
    generator = "/usr/lib/systemd/system-generators/systemd-debug-generator"
    environment = {"ENCRYPTED_CREDENTIALS_DIRECTORY": str(passed_on), "SYSTEMD_PROC_CMDLINE": ""}
    run_systemd(generator, units, units, units, share=tmp_path, env=environment)
    # Which of the two forms it reads depends on whether it has the fix for Base64.
    (timer,) = units.glob("*.timer")
    assert "OnBootSec=75" in timer.read_text()
    assert f"Wants={timer.name}" in (units / f"sysinit.target.d/{timer.stem}.conf").read_text()
    assert (units / f"systemd-bless-boot.service.d/{timer.stem}.conf").exists()
    verify_units(units, timer.stem)
    in_base64 = passed_on / "systemd.extra-unit.imagefleet-guard.timer"
    assert run_systemd("systemd-creds", "decrypt", in_base64, share=tmp_path).stdout == timer.read_text()

    assert reboot(host) == "2"
    step(host, "finalise")
    assert kernels(host) == ["foobarOS_1.efi", "foobarOS_2.efi"]


def test_what_is_removed_from_the_esp_is_off_the_disk_before_the_next_write(host, tmp_path, monkeypatch):
    """FAT hands freed clusters to the next file. tests/vm/test_esp_writes.py shows what a power cut makes of that."""
    with monkeypatch.context() as patch:
        use_real_systemd_creds(tmp_path, patch)
        step(host, "apply", version="2", guard="credentials")
    recorder = Recorder(host.path("/efi"))
    with recorder.recording():
        step(host, "revert", version="2", previous="1", ban=True)
    removals = [
        (event.arguments[0], following)
        for event, following in zip(recorder.events, [*recorder.events[1:], None])
        if getattr(event, "kind", "") == "entries" and [node for *_, node in event.arguments] == [None]
    ]
    assert "foobarOS_2.efi.extra.d" in [name for (_, name, _), _ in removals]
    for (directory, name, _), following in removals:
        assert isinstance(following, Sync) and following.node == directory, name


def test_a_guard_in_etc_is_idle_on_the_old_version_and_goes_with_the_verdict(host):
    step(host, "apply", version="2", guard="etc")
    units = host.path("/etc/systemd/system")
    verify_units(units)
    (condition,) = re.findall("ConditionOSRelease=.*", (units / "imagefleet-guard.timer").read_text())

    def would_start():
        environment = {"SYSTEMD_OS_RELEASE": str(host.path("/usr/lib/os-release"))}
        return (
            run_systemd(
                "systemd-analyze", "condition", condition, share=host.root, env=environment, check=False
            ).returncode
            == 0
        )

    assert not would_start()
    assert reboot(host) == "2" and would_start()
    host.write("/efi/loader/imagefleet/failed-boot.log", "the guard's last words")
    assert step(host, "revert", version="2", previous="1")["log"] == "the guard's last words"
    assert host.names("/etc/systemd/system") == []
    assert host.names("/efi/loader/imagefleet") == ["history.json", "rollout.json"]
