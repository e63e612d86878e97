"""Scratch hosts that a rollout can reboot, through the demo's stand-in."""

import json
import os
import signal
import sys
import uuid
from pathlib import Path

import yaml

from support.ansible import playbook_command, run_module, run_playbook
from support.boot import EFI_VARIABLES
from support.host import Host, foobar_release
from support.tools import CHECKOUT, run

ROLE = "imagefleet.linux.rollout"
STAND_IN = f"{sys.executable} -SE {CHECKOUT}/demo/stand_in_reboot.py"
# Fails where a file named for the running version says why.
HEALTH_COMMAND = ". {{ rollout_root }}/usr/lib/os-release; ! cat {{ rollout_root }}/sick-on-$IMAGE_VERSION 2>/dev/null"


def make_bootable(host, *, efi_variables=True):
    host.write("/proc/sys/kernel/random/boot_id", f"{uuid.uuid4()}\n")
    if efi_variables:
        host.path(EFI_VARIABLES).mkdir(parents=True)
    return host


def reboot(host):
    run(*STAND_IN.split(), host.root)
    return running(host)


def running(host):
    return host.path("/usr/lib/os-release").read_text().split("IMAGE_VERSION=")[1].strip()


def kernels(host):
    return host.names("/efi/EFI/Linux")


def note(text):
    """A task that appends to the fleet's file of events."""
    line = f"{{{{ inventory_hostname }}}} {text}"
    return {"raw": f'. {{{{ rollout_root }}}}/usr/lib/os-release; echo "{line}" >> {{{{ inventory_dir }}}}/events'}


def events(fleet):
    path = fleet.directory / "events"
    return path.read_text().splitlines() if path.exists() else []


def unreachable(directory):
    """Variables with which Ansible cannot reach a host. Nothing is sent anywhere."""
    mute = directory / "ssh"
    mute.write_text("#!/bin/sh\necho No route to host >&2\nexit 255\n")
    mute.chmod(0o755)
    return {"ansible_connection": "ssh", "ansible_ssh_executable": str(mute)}


def kill_tree(pid):
    """Ansible's workers leave the process group, so they are found through their parents."""
    os.kill(pid, signal.SIGSTOP)
    for thread in os.listdir(f"/proc/{pid}/task"):
        with open(f"/proc/{pid}/task/{thread}/children") as children:
            for child in children.read().split():
                kill_tree(int(child))
    os.kill(pid, signal.SIGKILL)


class Fleet:
    timeout = 300

    def __init__(self, directory, repository):
        self.directory, self.repository = Path(directory), repository
        self.hosts, self.inventory, self.program = {}, {}, "ansible-playbook"
        self.publish("1")

    def publish(self, version, **files):
        self.repository.publish({**foobar_release(version), **files})

    def add(self, name, *, efi_variables=True, slots=2, **host_variables):
        host = Host(self.directory / name, keyring=self.repository.signer.keyring)
        self.hosts[name] = make_bootable(
            host.install_foobar(self.repository.url, slots=slots), efi_variables=efi_variables
        )
        self.inventory[name] = {
            "sysupdate_root": host.root,
            "rollout_reboot_command": f"{STAND_IN} {host.root}",
            "rollout_health_checks": [{"command": HEALTH_COMMAND}],
            "rollout_health_retries": 0,
            **host_variables,
        }
        return host

    def add_updated(self, name, **host_variables):
        """A host that runs the newest version, and still has version 1."""
        host = self.add(name, **host_variables)
        run_module("sysupdate_transfer", root=host.root)
        reboot(host)
        host.path("/var/log/boots").unlink()
        return host

    def tasks(self, name, *tasks):
        (self.directory / name).write_text(yaml.safe_dump(list(tasks)))
        return name

    def run(self, playbook="rollout", *arguments, fails=False, **role_variables):
        """Returns the finished process, with `report` and `outcomes` unless it ran in check mode."""
        latest = self.directory / "rollout-reports/latest.json"
        latest.unlink(missing_ok=True)
        process = run_playbook(
            *self._arguments(playbook, arguments, role_variables),
            fails=fails,
            timeout=self.timeout,
            program=self.program,
        )
        if latest.exists():
            process.report = json.loads(latest.read_text())
            process.hosts = {host["name"]: host for host in process.report["hosts"]}
            process.outcomes = {name: host["outcome"] for name, host in process.hosts.items()}
        return process

    def command(self, playbook="rollout", **role_variables):
        return playbook_command(*self._arguments(playbook, (), role_variables))

    def running(self):
        return {name: running(host) for name, host in self.hosts.items()}

    def _arguments(self, playbook, arguments, role_variables):
        extra = json.dumps({f"rollout_{name}": value for name, value in role_variables.items()}, default=str)
        playbook = f"imagefleet.linux.{playbook}" if isinstance(playbook, str) else playbook
        return self.directory, playbook, self.inventory, "-e", extra, *arguments
