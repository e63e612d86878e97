"""Threads on a host that may have no room for one more."""

from __future__ import annotations

import contextlib
import functools
import resource
import threading
from collections.abc import Callable

from .._errors import ErrorCode, FleetError

_M_ARENA_MAX = -8


def try_thread(work: Callable[[], object]) -> threading.Thread | None:
    """The running thread, or None if none can be started."""
    _spare_address_space()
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


@functools.cache
def _spare_address_space() -> None:
    """glibc reserves 64 MiB for each thread's own heap. Under ulimit -v, that would leave none for the work."""
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        with contextlib.suppress(ImportError, AttributeError):
            import ctypes

            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
