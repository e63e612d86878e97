"""Threads on a host that may have no room for one more."""

from __future__ import annotations

import threading
from collections.abc import Callable

from .._errors import ErrorCode, FleetError


def try_thread(work: Callable[[], object]) -> threading.Thread | None:
    """The running thread, or None if none can be started."""
    thread = threading.Thread(target=work, daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


def start_thread(work: Callable[[], object]) -> threading.Thread:
    if thread := try_thread(work):
        return thread
    message = "no thread can be started, because the task is at its limit of memory or of processes"
    raise FleetError(ErrorCode.LIMIT_EXCEEDED, message, hint="Raise what ulimit -v, ulimit -u or TasksMax= allows.")
