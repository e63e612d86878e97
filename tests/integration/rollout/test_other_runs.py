"""What one run leaves for the next, and what two runs at once do to each other."""

import json
import shlex
import signal
import subprocess
import time

from support.boot import variables
from support.fleet import STAND_IN, events, note, reboot, unreachable
from support.tools import thorough


def hooks(fleet, *more_drain_tasks):
    return {
        "drain_tasks": fleet.tasks("drain.yml", note("drain"), *more_drain_tasks),
        "undrain_tasks": fleet.tasks("undrain.yml", note("undrain")),
    }


def boots(host):
    return len(host.path("/var/log/boots").read_text().splitlines())


def test_a_version_that_failed_its_canary_stays_halted_also_without_that_host(fleet):
    fleet.add("canary").write("/sick-on-2")
    other = fleet.add("other")
    fleet.run(fails=True, max_failures=1)
    for lose_the_canary in ({}, unreachable(fleet.directory)):
        fleet.inventory["canary"].update(lose_the_canary)
        again = fleet.run(fails=True, max_failures=1)
        assert again.outcomes["other"] == "not_attempted" and not other.path("/var/log/boots").exists()
        assert again.report["halted"] == "2 has failed on canary before; set rollout_retry_bad to try it again"
    assert fleet.run("rollout", "--limit=other", retry_bad=True).outcomes == {"other": "updated"}


def test_a_host_in_the_hands_of_a_live_run_is_left_alone(fleet):
    host = fleet.add("host")
    second = ["env", f"--chdir={fleet.directory}", *fleet.command(report_dir="second")[0]]
    result = fleet.run(**hooks(fleet, {"raw": f"{shlex.join(second)} </dev/null >/dev/null 2>&1; true"}))
    (seen,) = json.loads((fleet.directory / "second/latest.json").read_text())["hosts"]
    assert seen["outcome"] == "deferred" and f"in the hands of another run ({result.report['id']}" in seen["reason"]
    assert result.outcomes == {"host": "updated"} and boots(host) == 1


@thorough
def test_a_host_that_is_done_by_the_time_of_its_turn_is_left_alone(fleet):
    """Another run updates one after the survey, and somebody's own tools another while it is being drained."""
    by_run, by_hand = fleet.add("by-run"), fleet.add("by-hand")
    second = shlex.join([*fleet.command(report_dir="second")[0], "--limit=by-run"])
    gate = {"shell": f"{second} </dev/null >/dev/null 2>&1", "args": {"chdir": str(fleet.directory)}}
    update = {"imagefleet.linux.sysupdate_transfer": {"root": "{{ rollout_root }}"}}
    tasks = hooks(fleet, update, {"raw": STAND_IN + " {{ rollout_root }}"})
    result = fleet.run(waves=["100%"], gate_tasks=fleet.tasks("gate.yml", gate), **tasks)
    assert set(result.outcomes.values()) == {"already_current"} and boots(by_run) == boots(by_hand) == 1
    assert "another run" in result.hosts["by-run"]["reason"] and "moved it to 2" in result.hosts["by-hand"]["reason"]
    assert events(fleet) == ["by-hand drain", "by-hand undrain"]


def test_a_drain_that_was_interrupted_is_undone_by_any_later_run(fleet):
    host = fleet.add("host")
    tasks = hooks(fleet, {"raw": "touch {{ rollout_root }}/draining; sleep 20"})
    command, environment = fleet.command(**tasks)
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)

    def listen_to_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, env=environment, cwd=fleet.directory, preexec_fn=listen_to_ctrl_c, **quiet) as first:
        while not host.path("/draining").exists():
            assert first.poll() is None
            time.sleep(0.1)
        first.send_signal(signal.SIGINT)
    (entry,) = json.loads((fleet.directory / "rollout-reports/latest.json").read_text())["hosts"]
    assert entry["drained"] and "it stays drained" in entry["reason"]

    result = fleet.run("rollback", fails=True, **tasks)
    assert events(fleet) == ["host drain", "host undrain"] and not result.hosts["host"]["down"]
    assert "an earlier run had left it drained" in result.hosts["host"]["reason"]


def test_a_refused_reboot_is_taken_back_and_an_inhibitor_defers_before_the_drain(fleet):
    refuse = "test ! -e {{ rollout_root }}/refuse || { echo Operation inhibited >&2; exit 1; }"
    for name in ("refuses", "refuses-without-efi", "inhibited"):
        command = f"{refuse}; {STAND_IN} {{{{ rollout_root }}}}"
        fleet.add(name, efi_variables="efi" not in name, rollout_reboot_command=command).write("/refuse")
    lock = "WHAT=sleep:shutdown\nMODE={}\nUID=0\nPID=77\nWHO={}\nWHY=nightly backup\n"
    held = fleet.hosts["inhibited"].write("/run/systemd/inhibit/3", lock.format("block", "borg"))
    fleet.hosts["refuses"].write("/run/systemd/inhibit/4", lock.format("delay", "kubelet"))
    settings = {"waves": ["100%"], **hooks(fleet)}

    result = fleet.run(fails=True, **settings)
    assert result.outcomes == {"refuses": "failed", "refuses-without-efi": "failed", "inhibited": "deferred"}
    assert "Operation inhibited" in result.hosts["refuses"]["reason"]
    assert "borg (nightly backup)" in result.hosts["inhibited"]["reason"]
    assert sorted(events(fleet)) == [
        f"{name} {what}" for name in list(fleet.hosts)[:2] for what in ("drain", "undrain")
    ]
    assert [(reboot(host), variables(host)) for host in fleet.hosts.values()] == [("1", {})] * 3

    assert not fleet.hosts["refuses-without-efi"].path("/efi/loader/loader.conf").exists()

    held.unlink()
    for host in fleet.hosts.values():
        host.path("/refuse").unlink()
    assert set(fleet.run(waves=["100%"]).outcomes.values()) == {"updated"}

    host = fleet.hosts["refuses"]
    host.write("/refuse")
    assert fleet.run("rollback", "--limit=refuses", fails=True, **settings).outcomes == {"refuses": "failed"}
    assert events(fleet)[-1] == "refuses undrain" and reboot(host) == "2"
    assert json.loads(host.path("/efi/loader/imagefleet/rollout.json").read_text())["rejected"] == []


@thorough
def test_two_runs_in_one_rack_take_turns(fleet):
    """The gate lets both go at the same moment."""
    for name in "ab":
        fleet.add(name, rack="r", rollout_failure_domain="rack")
    meet = "touch at-{{ inventory_hostname }}; until test -e at-a -a -e at-b; do sleep 0.2; done"
    gate = fleet.tasks("gate.yml", {"raw": f"cd {fleet.directory}; {meet}"})
    command, environment = fleet.command(gate_tasks=gate, **hooks(fleet))
    options = {"env": environment, "cwd": fleet.directory, "stdin": subprocess.DEVNULL}
    runs = [subprocess.Popen([*command, f"--limit={name}"], **options) for name in "ab"]
    assert [one.wait() for one in runs] == [0, 0]
    assert [line.split()[1] for line in events(fleet)] == ["drain", "undrain"] * 2
