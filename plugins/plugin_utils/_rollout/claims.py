"""Tells whether the run that has claimed a host is still alive."""

from __future__ import annotations

import contextlib
import os
import socket
from pathlib import Path

from ...module_utils._trial.protocol import Claim, Claimant

HEARTBEAT_INTERVAL = 30
# How long a claim outlasts the last sign of life, where the run behind it cannot be looked up.
LEASE = 150


def claimant_for(run: str, pid: int) -> Claimant:
    return Claimant(run, socket.gethostname(), _machine(), f"{pid}:{_start_time(pid)}")


def is_running(claimant: Claimant) -> bool:
    """For a run on this machine. A process ID alone may have been given out again."""
    pid, started = claimant.process.partition(":")[::2]
    return pid.isdigit() and _start_time(int(pid)) == started


def notice_of_end(claimant: Claimant) -> int | None:
    """A descriptor that becomes readable when the run ends. None where the system has none to give."""
    with contextlib.suppress(AttributeError, OSError):
        return os.pidfd_open(int(claimant.process.partition(":")[0]))
    return None


def is_live(claim: Claim, own: Claimant) -> bool:
    """A playbook that runs the role twice finds the claims that it left itself."""
    other = claim.claimant
    if claim.silence > LEASE:
        return False
    return other.machine != own.machine or (other.process != own.process and is_running(other))


def _machine() -> str:
    """Containers share a boot ID, but not their process IDs."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
        return f"{boot}:{os.stat('/proc/self/ns/pid').st_ino}"
    return socket.gethostname()


def _start_time(pid: int) -> str | None:
    """None if there is no such process, and empty where the system does not tell."""
    try:
        if not os.path.exists("/proc/self/stat"):
            os.kill(pid, 0)
            return ""
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except PermissionError:
        return ""
    except OSError:
        return None
    return None if state in "ZX" else fields[18]
