"""The process on the controller that takes one host through its steps.

It is forked from a task of that host, which gives it the host's connection, and the task then ends. So a host that is
waited for holds none of Ansible's forks, and no host waits for another. It listens on a named pipe, which also shows
that it is alive, and it never outlives ansible-playbook.
"""

from __future__ import annotations

import contextlib
import gc
import os
import select
import shlex
import signal
import threading
import time
import traceback
from collections.abc import Callable
from typing import NoReturn

from ....module_utils._errors import ErrorCode
from ....module_utils._trial.protocol import HEARTBEAT
from ..._ansible import Ansible, divert_display
from ..claims import HEARTBEAT_INTERVAL, is_running, notice_of_end
from ..connection import Connection
from ..host_steps import HostSteps
from ..preparation import ending_on_failure
from ..run_state import HostState, Outcome, RunTerms
from ..settings.host import HostSettings
from .store import Line, Progress, Store

_GO, _STOP = b"g", b"s"
_POLL = 0.5


def is_alive(store: Store, host: str) -> bool:
    return _tell(store, host, b"")


def go(store: Store, host: str) -> None:
    _tell(store, host, _GO)


def stop(store: Store, host: str) -> None:
    _tell(store, host, _STOP)


def fork(ansible: Ansible, store: Store, host: str, read_settings: Callable[[], HostSettings]) -> None:
    """The process takes the place of any earlier one. It waits until its host has an order."""
    stop(store, host)
    path = _pipe(store, host)
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)
    os.mkfifo(path, 0o600)
    # Open for writing too, so that reading waits instead of finding the end.
    pipe = os.open(path, os.O_RDWR)
    if os.fork() == 0:
        try:
            _HostProcess(ansible, store, host, pipe).run(read_settings)
        finally:
            # Nothing may return into the worker's code, which would send a second result.
            os._exit(1)
    os.close(pipe)


class _HostProcess:
    def __init__(self, ansible: Ansible, store: Store, name: str, pipe: int) -> None:
        os.setsid()
        # A collection would touch, and so copy, all the memory that it shares with Ansible.
        gc.freeze()
        null = os.open(os.devnull, os.O_RDWR)
        for descriptor in (0, 1, 2):
            os.dup2(null, descriptor)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        divert_display(store.post)
        self._ansible, self._store, self._name, self._pipe = ansible, store, name, pipe
        self._terms = store.load(RunTerms)
        self._host = store.host(name)
        self._ordered = threading.Event()

    def run(self, read_settings: Callable[[], HostSettings]) -> None:
        threading.Thread(target=self._listen, daemon=True).start()
        if not self._host.order:
            self._ordered.wait()
            self._host = self._store.host(self._name)
        host = self._host
        with contextlib.ExitStack() as heartbeat:
            try:
                with ending_on_failure(host):
                    self._take_steps(read_settings(), heartbeat)
            except Exception:
                cause = traceback.format_exc().strip().splitlines()[-1]
                host.log = traceback.format_exc()
                host.end(Outcome.FAILED, f"its steps failed on the controller: {cause}", ErrorCode.MODULE_FAILED)
            self.publish(resting=True)
            if host.hook:
                # The claim must stay fresh while the operator's tasks run.
                threading.Event().wait()

    def _take_steps(self, settings: HostSettings, heartbeat: contextlib.ExitStack) -> None:
        host = self._host
        remote = Connection(self._ansible, host, settings.module_options)
        if host.started:
            path = settings.path_on_host(HEARTBEAT)
            command = f"mkdir -p {shlex.quote(os.path.dirname(path))} && touch {shlex.quote(path)}"
            heartbeat.enter_context(remote.watching(command, HEARTBEAT_INTERVAL, lambda output: None))
        steps = HostSteps(host, settings, self._terms, remote, self)
        if host.hook:
            steps.take_step()
        else:
            steps.start()
        while host.order and not host.hook:
            self.publish()
            steps.take_step()

    def _listen(self) -> NoReturn:
        ending = notice_of_end(self._terms.claimant)
        watched, interval = ([self._pipe], _POLL) if ending is None else ([self._pipe, ending], None)
        while is_running(self._terms.claimant):
            if self._pipe in select.select(watched, [], [], interval)[0]:
                if os.read(self._pipe, 1) == _STOP:
                    break
                self._ordered.set()
        # With it go the commands that it has started.
        os.killpg(0, signal.SIGKILL)
        raise SystemExit

    # The surroundings of the host's steps

    def now(self) -> float:
        return time.time()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def say(self, text: str, *, is_detail: bool = False) -> None:
        self._store.post(Line(self._name, text, is_detail))

    def publish(self, *, resting: bool = False) -> None:
        host: HostState = self._host
        if resting:
            self._store.save(host)
        # Steps are under way only while it has an order, so the scheduler never sees one end twice.
        if resting or host.order:
            self._store.post(Progress(host, resting))


def _pipe(store: Store, host: str) -> str:
    return f"{store.path_of(host)}.pipe"


def _tell(store: Store, host: str, word: bytes) -> bool:
    try:
        pipe = os.open(_pipe(store, host), os.O_WRONLY | os.O_NONBLOCK)
    except OSError:
        return False
    with contextlib.suppress(BrokenPipeError):
        os.write(pipe, word)
    os.close(pipe)
    return True
