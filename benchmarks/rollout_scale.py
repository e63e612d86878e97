"""A rollout of 200 hosts whose reboot takes 30 seconds, with this release and with 1.0.0.

The hosts are scratch roots on this machine. Their modules and reboots run here too, so each is wrapped to log its CPU
time, and that is taken off the CPU time of the whole run.
"""

import contextlib
import ctypes
import json
import os
import resource
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from parts import judged

from support.fleet import STAND_IN, Fleet
from support.repository import Repository, Signer
from support.tools import CHECKOUT, COLLECTIONS, run

HOSTS, REBOOT_SECONDS, FORKS, MAX_DOWN = 200, 30, 10, 50
FIRST_RELEASE = "82b4f4b"
WALL_TARGET, CPU_TARGET, SURVEY_TARGET = 0.5, 0.6, 0.5
PR_SET_CHILD_SUBREAPER = 36
WRAPPER = """#!/bin/sh
{command} "$@"
status=$?
times >> {log}
exit $status
"""


def children_cpu():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def logged_cpu(log):
    """`times` prints figures such as 0m1.25s."""
    figures = (word.rstrip("s").split("m") for word in log.read_text().split())
    return sum(60 * int(minutes) + float(seconds) for minutes, seconds in figures)


def wrapped(path, command, log):
    path.write_text(WRAPPER.format(command=command, log=log))
    path.chmod(0o755)
    return path


def first_release(directory):
    collection = directory / "ansible_collections/imagefleet/linux"
    collection.mkdir(parents=True)
    run("git", "-C", CHECKOUT, "archive", f"--output={directory}/release.tar", FIRST_RELEASE)
    run("tar", "-xf", directory / "release.tar", "-C", collection)
    return directory


@dataclass(frozen=True)
class Cost:
    wall: float
    cpu_for_each_host: float


def timed(fleet, collections, playbook, *arguments):
    log = fleet.directory / "host-times"
    log.write_text("")
    command, environment = fleet.command(playbook, max_down=MAX_DOWN)
    environment.update(ANSIBLE_COLLECTIONS_PATH=str(collections), ANSIBLE_FORKS=str(FORKS))
    cpu, started = children_cpu(), time.monotonic()
    run(*command, *arguments, env=environment, cwd=fleet.directory, timeout=None)
    wall = time.monotonic() - started
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    return Cost(wall, (children_cpu() - cpu - logged_cpu(log)) / HOSTS)


@contextlib.contextmanager
def new_fleet():
    # The hosts' processes outlive the workers that fork them. Their CPU time counts only if they end as our children.
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        signer = stack.enter_context(contextlib.closing(Signer()))
        fleet = Fleet(directory, stack.enter_context(contextlib.closing(Repository(directory / "repository", signer))))
        fleet.publish("2")
        log = directory / "host-times"
        python = wrapped(directory / "python", sys.executable, log)
        reboot = wrapped(directory / "reboot", f"sleep {REBOOT_SECONDS}; {STAND_IN}", log)
        for number in range(HOSTS):
            fleet.add(
                f"node{number}",
                ansible_python_interpreter=python,
                rollout_reboot_command=f"{reboot} {{{{ rollout_root }}}}",
            )
        yield fleet


def roll_out(choose_collections):
    with new_fleet() as fleet:
        cost = timed(fleet, choose_collections(fleet.directory), "rollout")
        report = json.loads((fleet.directory / "rollout-reports/latest.json").read_text())
        if report["totals"]["updated"] != HOSTS or set(fleet.running().values()) != {"2"}:
            sys.exit(f"not every host was updated: {report['totals']}")
    return cost


def row(name, then, now, form, target):
    return name, f"{then:{form}} s", f"{now:{form}} s", judged(now / then, target, ".2f")


def rollout_table():
    yield f"{HOSTS} hosts", "1.0.0", "this release", "ratio"
    new, old = roll_out(lambda directory: COLLECTIONS), roll_out(first_release)
    yield row("wall time", old.wall, new.wall, ".0f", WALL_TARGET)
    yield row("controller CPU for each host", old.cpu_for_each_host, new.cpu_for_each_host, ".2f", CPU_TARGET)


def survey_table():
    yield "controller CPU for each host", "1.0.0", "this release", "ratio"
    with new_fleet() as fleet:
        releases = first_release(fleet.directory), COLLECTIONS
        for command in ("status", "rollout --check"):
            old, new = (timed(fleet, release, *command.split()).cpu_for_each_host for release in releases)
            yield row(f"`{command}`", old, new, ".2f", SURVEY_TARGET)
