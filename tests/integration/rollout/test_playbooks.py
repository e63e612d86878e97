"""The playbooks, on scratch hosts with real disk images and a signed repository."""

import json
import os
import re
import subprocess
import sys
import time
from datetime import datetime, timedelta, timezone

from support.boot import variables
from support.fleet import STAND_IN, events, kernels, kill_tree, note, reboot, running, unreachable
from support.host import foobar_content
from support.tools import thorough


def module_runs(process, host):
    return len(re.findall(rf"^<{host}> EXEC .*python[0-9.]*(?: && sleep 0)?'?$", process.stdout, re.MULTILINE))


def test_check_stage_rollout_rerun_and_rollback(fleet):
    fleet.add("a1"), fleet.add("b1", efi_variables=False)
    before = {name: host.snapshot() for name, host in fleet.hosts.items()}

    plan = fleet.run("rollout", "--check")
    assert re.findall(r"^(\w\d) +(\d) +- +1 +2 +[\d.]+ KiB", plan.stdout, re.M) == [("a1", "1"), ("b1", "2")]
    assert {name: host.snapshot() for name, host in fleet.hosts.items()} == before
    assert not (fleet.directory / "rollout-reports").exists()

    staged = fleet.run("stage")
    assert set(staged.outcomes.values()) == {"staged"} and staged.report["bytes_downloaded"] > 2 * 60_000
    assert reboot(fleet.hosts["a1"]) == "1"

    fleet.repository.requests.clear()
    done = fleet.run("rollout", "-vvv", version="2")
    # A staged version may have been revoked since.
    assert {path for _, path in fleet.repository.requests} <= {"/SHA256SUMS", "/SHA256SUMS.gpg"}
    assert set(done.outcomes.values()) == {"updated"} and done.report["clean"]
    assert "Wave 1 of 2 (canary): 1 updated" in done.stdout and "Wave 2 of 2: 1 updated" in done.stdout
    assert module_runs(done, "a1") == 4
    for host in fleet.hosts.values():
        assert (kernels(host), variables(host)) == (["foobarOS_1.efi", "foobarOS_2.efi"], {})
        assert host.disk.read("foobarOS_2", 20_000) == foobar_content("root", "2")
        assert reboot(host) == "2"

    again = fleet.run("rollout", "-vvv", "--limit=a1")
    assert set(again.outcomes.values()) == {"already_current"} and module_runs(again, "a1") == 1
    assert {counters["changed"] for counters in again.recap.values()} == {0}

    assert set(fleet.run("rollback").outcomes.values()) == {"rolled_back"}
    assert [reboot(host) for host in fleet.hosts.values()] == ["1", "1"]


def test_a_bad_canary_goes_back_halts_the_run_and_is_not_tried_again(fleet):
    canary, other = fleet.add("canary"), fleet.add("other")
    hostile = "<script>alert(1)</script> {{ 6 * 7 }} \x1b[2J"
    canary.write("/sick-on-2", hostile)
    hooks = {
        f"{name}_tasks": fleet.tasks(f"{name}.yml", note(f"{name} on $IMAGE_VERSION")) for name in ("drain", "undrain")
    }

    result = fleet.run(fails=True, log_command="cat {{ rollout_root }}/var/log/boots", **hooks)
    assert result.outcomes == {"canary": "rolled_back", "other": "not_attempted"}
    assert result.report["halted"] == "the canary canary failed"
    assert hostile in result.hosts["canary"]["reason"] and "\x1b" not in result.stdout
    assert (
        "started foobarOS_2+1-0.efi"
        in (fleet.directory / "rollout-reports" / result.hosts["canary"]["log"]).read_text()
    )
    assert events(fleet) == ["canary drain on 1", "canary undrain on 1"]
    assert (kernels(canary), variables(canary)) == (["foobarOS_1.efi", "foobarOS_2+0-0.efi"], {})
    assert [reboot(canary), reboot(other)] == ["1", "1"]

    canary.path("/sick-on-2").unlink()
    assert fleet.run(fails=True).outcomes == {"canary": "rolled_back", "other": "not_attempted"}
    assert fleet.run("rollout", "--limit=canary", retry_bad=True).outcomes == {"canary": "updated"}
    assert reboot(canary) == "2"


def test_a_version_that_cannot_boot_falls_back_on_its_counter_alone(fleet):
    fleet.publish("2", **{"foobarOS_2.efi": b"panic"})
    host = fleet.add("host", efi_variables=False)
    result = fleet.run(fails=True)
    assert result.outcomes == {"host": "rolled_back"} and "did not boot" in result.hosts["host"]["reason"]
    assert kernels(host) == ["foobarOS_1.efi", "foobarOS_2+0-1.efi"]


@thorough
def test_the_new_version_may_have_another_python(fleet):
    old, new = fleet.directory / "python-old", fleet.directory / "python-new"
    old.write_text(f'#!/bin/sh\nexec {sys.executable} "$@"\n')
    old.chmod(0o755)
    fleet.add("host", ansible_python_interpreter="auto_silent", ansible_interpreter_python_fallback=[old, new])
    ping = fleet.tasks("ping.yml", {"ping": {}})
    upgrade = f"{STAND_IN} {{{{ rollout_root }}}}; mv {old} {new}"
    assert fleet.run(reboot_command=upgrade, undrain_tasks=ping).outcomes == {"host": "updated"}


def test_a_host_that_ansible_drops_in_the_operators_tasks_is_reported(fleet):
    fleet.add("only")
    lose = fleet.tasks("drain.yml", {"raw": "true", "vars": unreachable(fleet.directory)})
    assert fleet.run(fails=True, drain_tasks=lose).outcomes == {"only": "unreachable"}
    assert kernels(fleet.hosts["only"]) == [".#sysupdate.pending.foobarOS_2+3-0.efi", "foobarOS_1.efi"]


def test_the_survey_finds_what_would_fail_and_touches_nothing(fleet, tmp_path):
    fleet.add("fine")
    fleet.add("no-slot", slots=1)
    fleet.add("stranger").path("/etc/systemd/import-pubring.gpg").write_bytes(b"")
    fleet.add("no-entry").path("/efi/EFI/Linux/foobarOS_1.efi").unlink()
    fleet.add("unguarded", rollout_tolerate=[])
    fleet.add("no-reboot", rollout_reboot_command="systemctl reboot")
    fleet.add("float", rollout_version=1.10)
    fleet.add("no-hook", rollout_drain_tasks=fleet.tasks("broken.yml", "not a task"))
    extended = fleet.add("extended", rollout_next_release={"VERSION_ID": "2"})
    extended.write(
        "/var/lib/extensions/tool/usr/lib/extension-release.d/extension-release.tool", "ID=foobar\nVERSION_ID=1\n"
    )
    before = {name: host.snapshot() for name, host in fleet.hosts.items()}

    result = fleet.run(fails=True)
    assert result.outcomes.pop("fine") == "not_attempted" and set(result.outcomes.values()) == {"failed"}
    for name, words in {
        "no-slot": "slot",
        "stranger": "key",
        "no-entry": "no way to fall back",
        "unguarded": "cannot come back by itself",
        "no-reboot": "would reboot the controller",
        "float": "Quote it",
        "no-hook": "not a list of tasks",
        "extended": "tool (it has VERSION_ID=1",
    }.items():
        assert words in result.hosts[name]["reason"]
    assert {name: host.snapshot() for name, host in fleet.hosts.items()} == before


def test_a_failed_host_uses_up_its_domain_and_a_closed_window_defers(fleet):
    soon = datetime.now(timezone.utc) + timedelta(hours=3)
    for name in ("a1", "a2", "b1"):
        fleet.add(name, rack=name[0])
    fleet.inventory["b1"]["rollout_windows"] = [{"start": f"{soon:%H:%M}", "end": f"{soon + timedelta(hours=1):%H:%M}"}]
    for version in "12":
        fleet.hosts["a1"].write(f"/sick-on-{version}", "disk error")
    result = fleet.run(fails=True, failure_domain="rack", max_failures="50%", waves=["100%"])
    assert result.outcomes == {"a1": "failed", "a2": "not_attempted", "b1": "deferred"}
    assert "stays drained" in result.hosts["a1"]["reason"] and "failure domain 'a'" in result.hosts["a2"]["reason"]
    assert result.report["halted"] is None


@thorough
def test_a_failure_in_the_soak_halts_and_takes_the_others_back(fleet):
    fleet.add("first"), fleet.add("second")
    # The second host falls ill once it serves again. A release published meanwhile changes nothing.
    fleet.publish("3")
    newer = {name: (fleet.repository.path / name).read_bytes() for name in ("SHA256SUMS", "SHA256SUMS.gpg")}
    for name, content in newer.items():
        (fleet.directory / name).write_bytes(content)
    for path in fleet.repository.path.glob("foobarOS_3*"):
        path.rename(fleet.directory / path.name)
    fleet.repository.publish({})
    undrain = fleet.tasks(
        "undrain.yml",
        {"raw": "echo leak > {{ rollout_root }}/sick-on-2", "when": "inventory_hostname == 'second'"},
        {"raw": f"cp {fleet.directory}/foobarOS_3* {fleet.directory}/SHA256SUMS* {fleet.repository.path}"},
    )
    result = fleet.run(fails=True, soak=1, pause=1, revert_on_halt=True, undrain_tasks=undrain)
    assert result.report["versions"] == {"foobarOS": "2"}
    assert result.outcomes == {"first": "rolled_back", "second": "rolled_back"}
    assert "after the soak" in result.hosts["second"]["reason"] and "taken back" in result.hosts["first"]["reason"]
    assert "Pausing for 1 seconds before wave 2" in result.stdout
    assert [reboot(host) for host in fleet.hosts.values()] == ["1", "1"]


def test_the_operators_tasks_drain_check_reboot_and_drive_another_boot_loader(fleet):
    for name in ("good", "sick", "busy"):
        fleet.add(name, efi_variables=False)
    fleet.hosts["good"].write("/slow-start")
    boot = fleet.tasks(
        "boot.yml",
        note("{{ rollout_context.boot_state }} {{ rollout_context.version }}"),
        {"raw": "rm {{ rollout_root }}/efi/EFI/Linux/foobarOS_2*", "when": "rollout_context.boot_state == 'bad'"},
    )
    check = fleet.tasks(
        "check.yml",
        note("check on $IMAGE_VERSION"),
        {"name": "Warm", "raw": "! rm {{ rollout_root }}/slow-start"},
        {
            "name": "Smoke",
            "fail": {"msg": "no pulse"},
            "when": "inventory_hostname == 'sick' and not rollout_context.going_back",
        },
    )
    result = fleet.run(
        fails=True,
        waves=["100%"],
        boot_tasks=boot,
        reboot_tasks=fleet.tasks("reboot.yml", {"raw": STAND_IN + " {{ rollout_root }}"}),
        reboot_command="false",
        drain_tasks=fleet.tasks(
            "drain.yml", {"fail": {"msg": "jobs are running"}, "when": "inventory_hostname == 'busy'"}
        ),
        undrain_tasks=fleet.tasks("undrain.yml", note("undrain")),
        health_checks=[{"tasks": check, "retries": 1, "delay": 0}],
    )
    assert result.outcomes == {"good": "updated", "sick": "rolled_back", "busy": "failed"}
    assert "Smoke: no pulse" in result.hosts["sick"]["reason"] and "jobs are running" in result.hosts["busy"]["reason"]
    story = {name: [line.split(" ", 1)[1] for line in events(fleet) if line.startswith(name)] for name in fleet.hosts}
    assert story == {
        "good": ["next 2", "check on 2", "check on 2", "good 2", "undrain"],
        "sick": ["next 2", "check on 2", "check on 2", "bad 2", "check on 1", "undrain"],
        "busy": ["undrain"],
    }


def test_a_killed_controller_is_followed_by_a_run_that_goes_on(fleet):
    """Each host hangs at another point of its wave, and the controller is killed there."""
    hang = "touch {{ rollout_root }}/hanging; sleep 300"
    stand_in = STAND_IN + " {{ rollout_root }}"
    fleet.add("armed", rollout_reboot_command=hang)
    for name in ("booted", "power-cut"):
        fleet.add(name, rollout_reboot_command=f"{stand_in}; {hang}")
    command, environment = fleet.command(waves=["100%"])
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    controller = subprocess.Popen(command, env=environment, cwd=fleet.directory, **quiet)
    try:
        while not all(host.path("/hanging").exists() for host in fleet.hosts.values()):
            assert controller.poll() is None
            time.sleep(0.2)
    finally:
        kill_tree(controller.pid)
        controller.wait()
    # systemd has marked the new version good by now, and it is on trial all the same.
    assert "foobarOS_2.efi" in kernels(fleet.hosts["power-cut"]) and reboot(fleet.hosts["power-cut"]) == "1"

    fleet.publish("3")
    killed = json.loads((fleet.directory / "rollout-reports/latest.json").read_text())
    assert (killed["finished"], killed["clean"]) == (None, False)
    assert {(one["outcome"], one["running_version"], one["down"]) for one in killed["hosts"]} == {(None, None, True)}

    result = fleet.run(reboot_command=stand_in)
    assert {(host["outcome"], host["verdict"]) for host in result.hosts.values()} == {("updated", "good")}
    assert len(fleet.hosts["booted"].path("/var/log/boots").read_text().splitlines()) == 1
    assert [reboot(host) for host in fleet.hosts.values()] == ["2"] * 3


@thorough
def test_stage_prints_progress_and_limits_parallel_downloads(fleet):
    fleet.publish("2", **{"foobarOS_2.efi": os.urandom(1 << 20)})
    fleet.add("one"), fleet.add("two")
    result = fleet.run("stage", progress_interval=1, parallel_downloads=1, transfer_options={"max_bandwidth": "350K"})
    names = re.findall(r"^(\w+): foobarOS_2.efi: [\d.]+ KiB of 1.0 MiB \(\d+ %\)$", result.stdout, re.MULTILINE)
    assert set(names) == {"one", "two"} and names == sorted(names)
    assert running(fleet.hosts["one"]) == "1"
    assert json.loads((fleet.directory / "rollout-reports/latest.json").read_text())["format_version"] == 1
