"""Tells whether a run is still alive: this one, or one that has claimed a host."""

from __future__ import annotations

import contextlib
import os
import socket
import subprocess
from pathlib import Path

from ....module_utils._system.rollout_record import Claimant
from ....module_utils._trial.protocol import Position

HEARTBEAT_INTERVAL = 30
# How long a claim outlasts the last sign of life, where the run behind it cannot be looked up.
LEASE = 150


def claimant_for(run: str, pid: int) -> Claimant:
    return Claimant(run, socket.gethostname(), _machine(), f"{pid}:{_start_time(pid)}")


def is_running(claimant: Claimant) -> bool:
    """For a run on this machine. A process ID alone may have been given out again."""
    pid, started = claimant.process.partition(":")[::2]
    return pid.isdigit() and _start_time(int(pid)) == started


def is_suspended(claimant: Claimant) -> bool:
    """Ctrl-Z stops ansible-playbook, but not its workers, which have sessions of their own."""
    pid = claimant.process.partition(":")[0]
    with contextlib.suppress(OSError):
        if os.path.exists("/proc/self/stat"):
            return _status(int(pid))[0] == "T"
        listed = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, check=False)
        return listed.stdout.strip().startswith(b"T")
    return False


def is_taken(position: Position, own: Claimant) -> bool:
    """By another run that is alive. A playbook that runs the role twice finds the claims that it left itself."""
    claim = position.claim
    if not claim or claim.claimant.run == own.run or claim.silence > LEASE:
        return False
    other = claim.claimant
    return other.machine != own.machine or (other.process != own.process and is_running(other))


def _machine() -> str:
    """Containers share a boot ID, but not their process IDs."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
        return f"{boot}:{os.stat('/proc/self/ns/pid').st_ino}"
    return socket.gethostname()


def _status(pid: int) -> list[str]:
    return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()


def _start_time(pid: int) -> str | None:
    """None if there is no such process, and empty where the system does not tell."""
    try:
        if not os.path.exists("/proc/self/stat"):
            os.kill(pid, 0)
            return ""
        state, *fields = _status(pid)
    except PermissionError:
        return ""
    except OSError:
        return None
    return None if state in "ZX" else fields[18]
