"""One changing run at a time per host."""

from __future__ import annotations

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator

from ..._errors import ErrorCode, FleetError
from .root import Root

DEFAULT_LOCK_TIMEOUT = 300
_LIVE_LOCK = "/run/imagefleet.lock"


@contextlib.contextmanager
def host_lock(root: Root, timeout: float, *, check_mode: bool = False) -> Iterator[None]:
    """The kernel drops the lock with its process, so none is ever stale. Check mode takes none."""
    if check_mode:
        yield
        return
    if root.is_live and os.geteuid() == 0:
        # Any user could lock "/" and so hold updates off; only root can open this file.
        descriptor = os.open(_LIVE_LOCK, os.O_RDONLY | os.O_CREAT, 0o600)
    else:
        descriptor = os.open(root.path, os.O_RDONLY)
    try:
        if not wait_for_lock(descriptor, timeout):
            raise FleetError(
                ErrorCode.LOCKED,
                f"another run is changing {root.path} and still held its lock after {timeout:g} seconds",
                hint="Let it finish, or raise lock_timeout.",
            )
        yield
    finally:
        os.close(descriptor)


def wait_for_lock(descriptor: int, timeout: float, kind: int = fcntl.LOCK_EX) -> bool:
    deadline = time.monotonic() + timeout
    while True:
        try:
            fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.05)
        else:
            return True
