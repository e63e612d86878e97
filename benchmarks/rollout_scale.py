"""What a fleet costs the controller.

The hosts are scratch roots on this machine. Their modules and reboots run here too, so each is wrapped to log its CPU
time, and that is taken off the CPU time of the whole run.
"""

from __future__ import annotations

import argparse
import contextlib
import ctypes
import json
import os
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from parts import Rows

from support.fleet import STAND_IN, Fleet
from support.repository import Repository, Signer
from support.tools import run

_REBOOT_SECONDS, _FORKS = 30, 10
_PR_SET_CHILD_SUBREAPER = 36
_WRAPPER = """#!/bin/sh
{command} "$@"
status=$?
times >> {log}
exit $status
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_for_each_host: float


def playbook_table(options: argparse.Namespace) -> Rows:
    """Beside the least that Ansible can do for a host."""
    yield f"run on {options.hosts} hosts", "controller's CPU for each host", "run / ping"
    with _new_fleet(options.hosts, reboot_seconds=0) as fleet:
        ping = [{"hosts": "all", "gather_facts": False, "tasks": [{"ansible.builtin.ping": None}]}]
        files = [fleet.directory / f"status.{ending}" for ending in ("json", "csv", "html")]
        relay = {
            "imagefleet_relay": "controller",
            "imagefleet_relay_sources": [fleet.repository.url],
            "imagefleet_relay_cache": fleet.directory / "cache",
        }
        runs = {
            "a play with one `ansible.builtin.ping`": (ping, {}),
            "`status`": ("status", {}),
            "`status`, with a status file in all three forms": ("status", {"imagefleet_status_file": files}),
            "`status`, relayed": ("status", relay),
            "`configure`, with nothing to do": ("configure", {"sysupdate_features": []}),
            "`rollout --check`": ("rollout", {}, "--check"),
            "`rollout`": ("rollout", {}),
        }
        least = 0.0
        for title, (playbook, variables, *more) in runs.items():
            cpu = _timed(fleet, playbook, "-e", json.dumps(variables, default=str), *more).cpu_for_each_host
            least = least or cpu
            yield title, f"{cpu:.2f} s", f"{cpu / least:.1f}"
        _require_updated(fleet)
        if not all(map(Path.exists, files)):
            raise SystemExit("A status file was not written.")


def rollout_table(options: argparse.Namespace) -> Rows:
    yield f"a rollout with reboots of {_REBOOT_SECONDS} s", "time", "controller's CPU for each host"
    with _new_fleet(options.hosts, _REBOOT_SECONDS) as fleet:
        cost = _timed(fleet, "rollout")
        _require_updated(fleet)
    yield f"{options.hosts} hosts", f"{cost.seconds:.0f} s", f"{cost.cpu_for_each_host:.2f} s"


@contextlib.contextmanager
def _new_fleet(hosts: int, reboot_seconds: int) -> Iterator[Fleet]:
    # The hosts' processes outlive the workers that fork them. Their CPU time counts only if they end as our children.
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        signer = stack.enter_context(contextlib.closing(Signer()))
        fleet = Fleet(directory, stack.enter_context(contextlib.closing(Repository(directory / "repository", signer))))
        fleet.publish("2")
        log = directory / "host-times"
        python = _wrapped(directory / "python", sys.executable, log)
        reboot = _wrapped(directory / "reboot", f"sleep {reboot_seconds}; {STAND_IN}", log)
        for number in range(hosts):
            fleet.add(
                f"node{number}",
                ansible_python_interpreter=python,
                rollout_reboot_command=f"{reboot} {{{{ rollout_root }}}}",
            )
        yield fleet


def _wrapped(path: Path, command: str, log: Path) -> Path:
    path.write_text(_WRAPPER.format(command=command, log=log))
    path.chmod(0o755)
    return path


def _timed(fleet: Fleet, playbook: object, *arguments: str) -> Cost:
    log = fleet.directory / "host-times"
    log.write_text("")
    command, environment = fleet.command(playbook, max_down="25%")
    cpu, started = _children_cpu(), time.monotonic()
    run(*command, f"--forks={_FORKS}", *arguments, env=environment, cwd=fleet.directory, timeout=None)
    seconds = time.monotonic() - started
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    return Cost(seconds, (_children_cpu() - cpu - _logged_cpu(log)) / len(fleet.hosts))


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _logged_cpu(log: Path) -> float:
    """`times` prints figures such as 0m1.25s."""
    figures = (word.rstrip("s").split("m") for word in log.read_text().split())
    return sum(60 * int(minutes) + float(seconds) for minutes, seconds in figures)


def _require_updated(fleet: Fleet) -> None:
    if set(fleet.running().values()) != {"2"}:
        raise SystemExit(f"Not every host was updated: {fleet.running()}")
