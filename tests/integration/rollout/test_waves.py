"""How hosts move within a wave and from one wave to the next, and what a run prints meanwhile."""

import json
import os
import pty
import re
import subprocess

from support.ansible import run_module
from support.fleet import STAND_IN, events, note
from support.tools import thorough


def test_waiting_holds_no_fork_and_no_host_waits_for_a_dead_neighbour(fleet):
    """No reboot ends before all four have begun, and the dead host's wait is cut short only by the others' undrain."""
    mark = "touch {{ inventory_dir }}/rebooting-{{ inventory_hostname }}"
    meet = "until test $(ls {{ inventory_dir }} | grep -c ^rebooting-) = 4; do sleep 0.1; done"
    for name in ("a", "b", "c"):
        fleet.add(name, rollout_reboot_command=f"{mark}; {meet}; {STAND_IN} {{{{ rollout_root }}}}")
    boot_id = "{{ rollout_root }}/proc/sys/kernel/random/boot_id"
    undrained = "until test $(grep -c undrain {{ inventory_dir }}/events) = 3; do sleep 0.1; done"
    late = f"({undrained}; {STAND_IN} {{{{ rollout_root }}}}) >/dev/null 2>&1 &"
    fleet.add("slow", rollout_reboot_command=f"{mark}; rm {boot_id}; {late}")
    (fleet.directory / "events").touch()
    undrain = fleet.tasks("undrain.yml", note("undrain"))
    result = fleet.run("rollout", "--forks=1", waves=["100%"], max_down=4, undrain_tasks=undrain, reboot_timeout=200)
    assert set(result.outcomes.values()) == {"updated"} and events(fleet)[-1] == "slow undrain"


@thorough
def test_the_default_is_as_many_hosts_at_once_as_there_are_forks_also_across_batches(fleet):
    """With one fork and tasks, more than 32 hosts run their rounds in batches. Those that are current cost little."""
    for number in range(34):
        fleet.add(f"node{number:02}", rollout_version="1" if number % 12 else "2")
    hooks = {f"{name}_tasks": fleet.tasks(f"{name}.yml", note(name)) for name in ("drain", "undrain")}
    result = fleet.run("rollout", "--forks=1", waves=["100%"], **hooks)
    assert events(fleet) == [f"node{number} {what}" for number in ("00", "12", "24") for what in ("drain", "undrain")]
    assert "Narrow the rounds" in result.stdout


@thorough
def test_a_long_wait_and_its_verdict_have_the_last_words_of_the_connection(fleet):
    fleet.add("mute", rollout_reboot_command="rm {{ rollout_root }}/proc/sys/kernel/random/boot_id")
    result, last_words = fleet.run(fails=True, reboot_timeout=62), ".*boot_id: No such file or directory"
    assert re.search(rf"^mute: waiting up to \d+ s more for it to come back{last_words}", result.stdout, re.MULTILINE)
    assert re.search(f"did not come back within 62 seconds{last_words}", result.hosts["mute"]["reason"])


def test_a_pipe_gets_each_line_while_the_run_still_waits(fleet):
    """The reboot goes ahead only once the line before it has been read."""
    seen = fleet.directory / "seen"
    wait = f"until test -e {seen}; do sleep 0.1; done"
    fleet.add("first"), fleet.add("second", rollout_reboot_command=f"{wait}; {STAND_IN} {{{{ rollout_root }}}}")
    command, environment = fleet.command(reboot_timeout=30)
    environment.pop("PYTHONUNBUFFERED", None)
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=environment, cwd=fleet.directory, text=True, **pipes) as process:
        for line in process.stdout:
            if line.startswith("second: switching"):
                seen.touch()
    assert process.returncode == 0 and fleet.running() == {"first": "2", "second": "2"}


def test_a_run_stops_after_a_wave_and_the_gate_and_notify_tasks_see_where_it_stands(fleet):
    for name in ("a", "b", "c"):
        fleet.add(name)
    line = "{{ rollout_context.event }} {{ rollout_context.wave }} {{ rollout_context.totals.updated }}"
    log = {"raw": f"echo {line} >> {fleet.directory}/events"}
    gate = fleet.tasks("gate.yml", log, {"fail": {"msg": "not now"}, "when": "rollout_context.wave == 2"})
    notify = fleet.tasks("notify.yml", log, {"fail": {"msg": "no chat"}, "run_once": True})
    settings = {"waves": [1], "gate_tasks": gate, "notify_tasks": notify}

    stopped = fleet.run(stop_after_wave=1, **settings)
    assert stopped.outcomes == {"a": "updated", "b": "not_attempted", "c": "not_attempted"}
    assert (stopped.report["clean"], stopped.report["halted"]) == (False, None)
    assert events(fleet) == ["gate 1 0", "wave 1 1", "end 1 1"] and "the notify tasks failed" in stopped.stderr

    fleet.tasks("notify.yml", log, {"fail": {"msg": "no chat"}})
    halted = fleet.run(fails=True, **settings)
    assert halted.outcomes == {"a": "already_current", "b": "updated", "c": "not_attempted"}
    assert halted.report["halted"] == "the gate before wave 2 failed: not now"
    assert events(fleet)[3:] == ["gate 1 0", "wave 1 1", "gate 2 1", "end 1 1"]
    assert "no chat" in halted.report["warnings"][0]


def test_each_stepping_stone_is_booted_and_checked(fleet):
    fleet.publish("3"), fleet.publish("4")
    good, stumbles = fleet.add("good"), fleet.add("stumbles")
    stumbles.write("/sick-on-4")
    undrain = fleet.tasks("undrain.yml", note("undrain on $IMAGE_VERSION"))
    result = fleet.run(fails=True, via=["0", "2", "9"], waves=["100%"], undrain_tasks=undrain)
    assert result.outcomes == {"good": "updated", "stumbles": "rolled_back"}
    assert re.findall(r"foobarOS_(\d)", good.path("/var/log/boots").read_text()) == ["2", "4"]
    assert sorted(events(fleet)) == ["good undrain on 4", "stumbles undrain on 2"]


def test_components_move_with_the_os_and_go_back_with_it(fleet):
    source = {"Type": "url-file", "Path": fleet.repository.url, "MatchPattern": "tool_@v.raw"}
    fleet.repository.publish({"tool_10.raw": b"tool 10"})
    for name in ("good", "sick"):
        host = fleet.add(name)
        target = {"Path": "/var/lib/tool", "CurrentSymlink": "/var/lib/tool.raw"}
        host.define("tool", source=source, target=target, directory="/etc/sysupdate.tool.d")
        run_module("sysupdate_transfer", root=host.root, component="tool")
    fleet.hosts["sick"].write("/sick-on-2")
    fleet.repository.publish({"tool_11.raw": b"tool 11"})

    def tools():
        return [os.readlink(host.path("/var/lib/tool.raw")).rpartition("/")[2] for host in fleet.hosts.values()]

    result = fleet.run(fails=True, waves=["100%"], with_components=["tool"])
    assert result.outcomes == {"good": "updated", "sick": "rolled_back"} and tools() == ["tool_11.raw", "tool_10.raw"]
    fleet.run("rollback", with_components=["tool"])
    assert tools() == ["tool_10.raw"] * 2 and set(fleet.running().values()) == {"1"}


@thorough
def test_six_hosts_in_two_racks_print_no_more_than_120_lines(fleet):
    for number in range(6):
        fleet.add(f"web{number}", rack="ab"[number // 3])
    result = fleet.run(failure_domain="rack", waves=[1, "100%"])
    assert len((result.stdout + result.stderr).splitlines()) <= 120
    activities = [span["activity"] for span in result.hosts["web0"]["timeline"]]
    assert activities == ["stage", "reboot", "check"]


@thorough
def test_the_callback_prints_a_line_for_each_thing_and_redraws_progress_on_a_terminal(fleet):
    fleet.publish("2", **{"foobarOS_2.efi": os.urandom(1 << 20)})
    fleet.add("host")
    hooks = {f"{name}_tasks": fleet.tasks(f"{name}.yml", note(name)) for name in ("drain", "undrain")}
    command, environment = fleet.command(transfer_options={"max_bandwidth": "300K"}, **hooks)
    environment["ANSIBLE_STDOUT_CALLBACK"] = "imagefleet.linux.rollout"
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        command, env=environment, cwd=fleet.directory, stdin=theirs, stdout=theirs, stderr=theirs
    )
    os.close(theirs)
    output = b""
    with open(ours, "rb", buffering=0) as terminal:
        try:
            while chunk := terminal.read(4096):
                output += chunk
        except OSError:
            pass
    assert process.wait() == 0, output
    assert re.search(rb"\r\x1b\[Khost: foobarOS_2.efi: [\d.]+ KiB of 1.0 MiB \(\d+ %\)\r\x1b\[K", output)
    lines = [line.rpartition("\x1b[K")[2] for line in output.decode().split("\r\n")]
    assert [line.partition(",")[0] for line in lines if line.startswith("host: ")] == [
        f"host: {what}"
        for what in (
            *("staged 2", "drained", "switching from 1 to 2", "rebooting", "back from its reboot", "undrained"),
            "updated to 2",
        )
    ]
    assert not [line for line in lines if line.startswith(("TASK", "included", "skipping", "ok:"))]
    assert json.loads((fleet.directory / "rollout-reports/latest.json").read_text())["clean"]
