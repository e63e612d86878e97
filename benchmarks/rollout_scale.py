"""Controller time per host of a whole rollout, at 20 and at 200 hosts: rollout_scale.py [SMALL LARGE]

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

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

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
    """Returns the controller's CPU seconds per host."""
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
    print(
        f"{count:>6} {len(report['waves']):>6} {runs:>12.1f} {controller / count:>15.3f} s {wall / count:>11.3f} s",
        flush=True,
    )
    return controller / count


def main():
    small, large = map(int, sys.argv[1:] or (20, 200))
    signer = Signer()
    print(f"Rollout, per host\n{'hosts':>6} {'waves':>6} {'module runs':>12} {'controller CPU':>17} {'wall time':>13}")
    try:
        first, second = measure(small, signer), measure(large, signer)
    finally:
        signer.close()
    print(f"Controller time per host at {large} hosts is {second / first:.2f} times that at {small} (limit: {LIMIT}).")


if __name__ == "__main__":
    main()
