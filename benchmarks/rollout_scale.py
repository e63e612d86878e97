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
READ_HOSTS = 50
WALL_TARGET = 0.5
CPU_TARGETS = {"status": 0.5, "rollout --check": 0.5, "rollout": 0.6}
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


def timed(fleet, collections, count, playbook, *arguments):
    """Runs the playbook on the first `count` hosts."""
    log = fleet.directory / "host-times"
    log.write_text("")
    command, environment = fleet.command(playbook, max_down=MAX_DOWN)
    command += [f"--limit=all[0:{count - 1}]", *arguments]
    environment.update(ANSIBLE_COLLECTIONS_PATH=str(collections), ANSIBLE_FORKS=str(FORKS))
    cpu, started = children_cpu(), time.monotonic()
    run(*command, env=environment, cwd=fleet.directory, timeout=None)
    wall = time.monotonic() - started
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    return Cost(wall, (children_cpu() - cpu - logged_cpu(log)) / count)


def measure(directory, collections, signer, count):
    """The costs of status, of a check and of the rollout."""
    directory.mkdir()
    log = directory / "host-times"
    python = wrapped(directory / "python", sys.executable, log)
    reboot = wrapped(directory / "reboot", f"sleep {REBOOT_SECONDS}; {STAND_IN}", log)
    repository = Repository(directory / "repository", signer)
    fleet = Fleet(directory, repository)
    fleet.publish("2")
    for number in range(count):
        fleet.add(
            f"node{number}",
            ansible_python_interpreter=python,
            rollout_reboot_command=f"{reboot} {{{{ rollout_root }}}}",
        )
    costs = (
        timed(fleet, collections, min(count, READ_HOSTS), "status"),
        timed(fleet, collections, min(count, READ_HOSTS), "rollout", "--check"),
        timed(fleet, collections, count, "rollout"),
    )
    repository.close()
    report = json.loads((directory / "rollout-reports/latest.json").read_text())
    if report["totals"]["updated"] != count or set(fleet.running().values()) != {"2"}:
        sys.exit(f"not every host was updated: {report['totals']}")
    return costs


def table(count=HOSTS):
    yield "figure", "1.0.0", "this release", "ratio"
    # The hosts' processes outlive the workers that fork them. Their CPU time counts only if they end as our children.
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    signer = Signer()
    try:
        with tempfile.TemporaryDirectory() as name:
            new = measure(Path(name, "new"), COLLECTIONS, signer, count)
            old = measure(Path(name, "old"), first_release(Path(name, "release")), signer, count)
    finally:
        signer.close()
    then, now = old[-1].wall, new[-1].wall
    yield (
        f"wall time of the rollout, {count} hosts",
        f"{then:.0f} s",
        f"{now:.0f} s",
        judged(now / then, WALL_TARGET, ".2f"),
    )
    for (playbook, target), old_cost, new_cost in zip(CPU_TARGETS.items(), old, new, strict=True):
        then, now = old_cost.cpu_for_each_host, new_cost.cpu_for_each_host
        yield (
            f"controller CPU for each host, `{playbook}`",
            f"{then:.2f} s",
            f"{now:.2f} s",
            judged(now / then, target, ".2f"),
        )
