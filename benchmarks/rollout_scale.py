"""Controller time per host of a whole rollout, at 20 and at 200 hosts.

The hosts are scratch roots on this machine, in racks of ten with two hosts of a rack down at a time. Their modules run
here too, so each is wrapped to log its CPU time, and that is taken off the CPU time of the whole run.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from parts import judged

from support.fleet import Fleet
from support.repository import Repository, Signer

LIMIT = 1.3
WRAPPER = """#!/bin/sh
{python} "$@"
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


def measure(count, signer):
    """The number of waves and, for each host, the module runs, the controller's CPU seconds and the wall time."""
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        log, python = directory / "host-times", directory / "python"
        python.write_text(WRAPPER.format(python=sys.executable, log=log))
        python.chmod(0o755)
        repository = Repository(directory / "repository", signer)
        fleet = Fleet(directory, repository)
        fleet.publish("2")
        for number in range(count):
            fleet.add(f"node{number}", rack=f"rack{number // 10}", ansible_python_interpreter=python)
        command, environment = fleet.command(failure_domain="rack", max_down_per_domain=2)
        cpu, started = children_cpu(), time.monotonic()
        subprocess.run(
            command, env=environment, cwd=directory, stdin=subprocess.DEVNULL, capture_output=True, check=True
        )
        wall, controller = time.monotonic() - started, children_cpu() - cpu - logged_cpu(log)
        repository.close()
        report = json.loads((directory / "rollout-reports/latest.json").read_text())
        if report["totals"]["updated"] != count or set(fleet.running().values()) != {"2"}:
            sys.exit(f"not every host was updated: {report['totals']}")
        runs = len(log.read_text().splitlines()) / 2 / count
    return len(report["waves"]), runs, controller / count, wall / count


def table():
    yield "hosts", "waves", "module runs a host", "wall time a host", "controller CPU a host", "against 20 hosts"
    signer, first = Signer(), None
    try:
        for count in (20, 200):
            waves, runs, controller, wall = measure(count, signer)
            ratio = judged(controller / first, LIMIT, ".2f") if first else ""
            yield str(count), str(waves), f"{runs:.1f}", f"{wall:.2f} s", f"{controller:.2f} s", ratio
            first = first or controller
    finally:
        signer.close()
