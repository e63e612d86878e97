"""A process that makes calls for its parent, so that one which hangs can be killed with all that it runs."""

from __future__ import annotations

import contextlib
import gc
import multiprocessing
import os
import queue
import signal
import threading
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection as Pipe
from typing import Any, NoReturn

from ....module_utils._errors import ErrorCode
from ..._ansible import divert_display
from ..host.observation import Cause, Failure

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


class Child:
    """It takes one call at a time, and never outlives its parent."""

    def __init__(self, serve: Callable[..., object]) -> None:
        self.pipe, theirs = multiprocessing.Pipe()
        self._pid = os.fork()
        if self._pid == 0:
            try:
                self.pipe.close()
                _serve(theirs, serve)
            finally:
                # Nothing may return into the parent's code.
                os._exit(1)
        theirs.close()

    def send(self, *arguments: object) -> None:
        # A child that has died shows as that when its answer is read.
        with contextlib.suppress(OSError):
            self.pipe.send(arguments)

    def receive(self) -> tuple[bool, Any]:
        """Call it when the pipe is readable. Returns whether that was the answer, and the answer."""
        try:
            is_answer, value = self.pipe.recv()
        except (EOFError, OSError):
            return True, Failure(Cause.SILENCE, "its process on the controller was killed")
        if not is_answer:
            value()
        return is_answer, value

    def kill(self) -> None:
        for kill in (os.kill, os.killpg):
            with contextlib.suppress(OSError):
                kill(self._pid, signal.SIGKILL)
        self.pipe.close()
        with contextlib.suppress(OSError):
            os.waitpid(self._pid, 0)


def detach() -> None:
    """For a process that has just been forked from a worker."""
    os.setsid()
    # A collection would touch, and so copy, all the memory that it shares with Ansible.
    gc.freeze()
    # Ansible parses each file of a module that it packs, and would spend much of that time on collections.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    null = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1, 2):
        os.dup2(null, descriptor)
    os.close(null)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)


def _serve(pipe: Pipe, serve: Callable[..., object]) -> NoReturn:
    detach()
    sending = threading.Lock()

    def send(is_answer: bool, value: object) -> None:
        """The relay's thread has things to display too."""
        with sending:
            pipe.send((is_answer, value))

    divert_display(lambda call: send(False, call))
    calls: queue.SimpleQueue[tuple[object, ...]] = queue.SimpleQueue()

    def listen() -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                calls.put(pipe.recv())
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        arguments = calls.get()
        try:
            answer = serve(*arguments)
        except Exception:
            cause = traceback.format_exc().strip().splitlines()[-1]
            answer = Failure(Cause.ERROR, f"a call failed on the controller: {cause}", ErrorCode.MODULE_FAILED)
        send(True, answer)
