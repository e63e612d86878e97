"""Rollouts over real SSH, and through ansible-runner as AWX does it."""

import contextlib
import json
import os
import subprocess
import time
from pathlib import Path

import ansible_runner
import pytest

from support.fleet import STAND_IN, Fleet, reboot
from support.host import foobar_release
from support.tools import require, require_root, run, thorough


class Network:
    """A namespace for the controller, with a cable to the namespace of each host."""

    def __init__(self, directory):
        self._directory, self._processes = directory, []
        for key in ("host-key", "user-key"):
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", directory / key)
        (directory / "known_hosts").write_text("* " + (directory / "host-key.pub").read_text())
        self._controller = self._start("exec sleep 600", ready="sleep")
        self.enter = ["nsenter", f"--net=/proc/{self._controller}/ns/net"]

    def add_host(self, number):
        """Returns its inventory variables."""
        options = f"-o AuthorizedKeysFile={self._directory}/user-key.pub -o StrictModes=no -o PidFile=none"
        sshd = f"/usr/sbin/sshd -D -f /dev/null -h {self._directory}/host-key {options}"
        pid = self._start(f"mount -t tmpfs tmpfs /run; mkdir /run/sshd; exec {sshd}", ready="sshd")
        run(*self.enter, "ip", "link", "add", f"to{number}", "type", "veth", "peer", "name", "eth0", "netns", pid)
        for prefix, device, end in ((self.enter, f"to{number}", 1), (["nsenter", "-t", pid, "-n"], "eth0", 2)):
            run(*prefix, "ip", "address", "add", f"10.99.{number}.{end}/24", "dev", device)
            run(*prefix, "ip", "link", "set", device, "up")
        return {
            "ansible_connection": "ssh",
            "ansible_host": f"10.99.{number}.2",
            "ansible_user": "root",
            "ansible_ssh_private_key_file": self._directory / "user-key",
            "ansible_ssh_timeout": 3,
            "ansible_ssh_args": "-F /dev/null -o ControlMaster=auto -o ControlPersist=5 "
            f"-o UserKnownHostsFile={self._directory}/known_hosts",
            "namespace_of": pid,
        }

    def ssh_commands(self):
        """Those that still run on the controller. The master of a shared connection has another name."""
        namespace, found = os.readlink(f"/proc/{self._controller}/ns/net"), []
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if os.readlink(process / "ns/net") == namespace:
                    found.append((process / "cmdline").read_text().split("\0"))
        return [command for command in found if command[0] == "ssh"]

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()

    def _start(self, script, *, ready):
        process = subprocess.Popen(["unshare", "--net", "--mount", "sh", "-ec", script], stdin=subprocess.DEVNULL)
        self._processes.append(process)
        while not os.readlink(f"/proc/{process.pid}/exe").endswith(ready):
            assert process.poll() is None
            time.sleep(0.02)
        return process.pid


@pytest.fixture
def network(tmp_path):
    require_root()
    require("sshd", "ssh", "ip", "nsenter")
    network = Network(tmp_path)
    yield network
    network.close()


@thorough
def test_a_host_that_is_cut_off_midway_counts_and_the_next_run_finishes_it(tmp_path, repository, network):
    fleet = Fleet(tmp_path, repository)
    fleet.publish("2")
    mirror = {"mirrors": [{"url": f"file://{repository.path}/"}], "mirror_fallback": False}
    for number, name in enumerate(("canary", "cut-off", "last"), 1):
        fleet.add(name, **network.add_host(number), rollout_transfer_options=mirror)
    victim = fleet.inventory["cut-off"]
    victim.update(
        rollout_reboot_timeout=30, rollout_reboot_command=STAND_IN + " {{ rollout_root }}; ip link set eth0 down"
    )

    def roll_out():
        command, environment = fleet.command(waves=[1])
        process = run(*network.enter, *command, env=environment, cwd=tmp_path, check=False)
        report = json.loads((tmp_path / "rollout-reports/latest.json").read_text())
        return process.returncode, [host["outcome"] for host in report["hosts"]]

    assert roll_out() == (2, ["updated", "unreachable", "not_attempted"])
    assert network.ssh_commands() == []
    run("nsenter", "-t", victim["namespace_of"], "-n", "ip", "link", "set", "eth0", "up")
    victim.update(rollout_reboot_timeout=600, rollout_reboot_command="false")
    assert roll_out() == (0, ["already_current", "updated", "updated"])
    assert [reboot(host) for host in fleet.hosts.values()] == ["2"] * 3


def test_ansible_runner_gets_the_result_as_an_artifact(tmp_path, repository):
    fleet = Fleet(tmp_path, repository)
    repository.publish(foobar_release("2"))
    fleet.add("node")
    environment = fleet.command()[1]
    job = ansible_runner.run(
        private_data_dir=str(tmp_path),
        playbook="imagefleet.linux.rollout",
        inventory=str(tmp_path / "inventory.yml"),
        envvars=environment,
        quiet=True,
    )
    assert job.status == "successful", job.stdout.read()
    (stats,) = (event["event_data"] for event in job.events if event["event"] == "playbook_on_stats")
    summary = stats["artifact_data"]["rollout"]
    assert summary["clean"] and summary["totals"]["updated"] == 1 and os.path.exists(summary["html"])
    assert fleet.running() == {"node": "2"}
