"""The process on the controller that takes one host through its errands.

It is forked from a task of that host, which gives it the host's connection, and the task then ends. The dispatcher
runs that task itself, unless the host is in a round of the operator's tasks anyway. So a host that is waited for holds
none of Ansible's forks, and no host waits for another. It listens on a named pipe, which also shows that it is alive,
and it never outlives ansible-playbook.
"""

from __future__ import annotations

import contextlib
import gc
import math
import os
import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NoReturn

from ....module_utils._errors import FleetError, as_fleet_error
from ....module_utils._secrets import Secrets
from ..._ansible import Ansible, divert_display
from ..fleet.events import Finished, Yield
from ..fleet.state import RunTerms
from ..host.goal import Errand, Goal
from ..host.observation import Observation
from ..report.printer import progress_interval
from ..settings.host import HostSettings
from .child import detach
from .clock import Clock
from .connection import HostConnection
from .journey import Journey, Log, Notice, Trip
from .liveness import is_running
from .store import Base, Broken, Mail, Store

_GO, _STOP = b"g", b"s"


def is_alive(store: Store, host: str) -> bool:
    return _tell(store, host, b"")


def go(store: Store, host: str) -> None:
    """It has mail."""
    _tell(store, host, _GO)


def stop(store: Store, host: str) -> None:
    _tell(store, host, _STOP)


def launch(ansible: Ansible, store: Store, hosts: Sequence[str]) -> None:
    """Gives each host a process, or posts why it has none."""
    running: list[int] = []
    for host in hosts:
        if len(running) >= ansible.forks:
            os.waitpid(running.pop(0), 0)
        if pid := os.fork():
            running.append(pid)
            continue
        try:
            _launch(ansible, store, host)
        finally:
            # Nothing may return into the dispatcher's code.
            os._exit(0)
    for pid in running:
        os.waitpid(pid, 0)


def _launch(ansible: Ansible, store: Store, host: str) -> None:
    gc.freeze()
    try:
        problem = ansible.become_task_of(host, {"step": "start", "directory": store.directory}, store.post)
    except Exception as error:
        problem = repr(error)
    if not is_alive(store, host):
        store.post(Broken(host, f"its process on the controller could not be started: {Secrets().mask(problem)}"))


def fork(ansible: Ansible, store: Store, host: str, read_settings: Callable[[], HostSettings]) -> None:
    """The process takes the place of any earlier one."""
    stop(store, host)
    path = store.path_of("pipe", host)
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)
    os.mkfifo(path, 0o600)
    # Open for writing too, so that it never reads as ended.
    pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    if os.fork() == 0:
        try:
            detach()
            divert_display(store.post)
            _HostProcess(ansible, store, host, pipe).run(read_settings)
        finally:
            # Nothing may return into the worker's code, which would send a second result.
            os._exit(1)
    os.close(pipe)


class _HostProcess:
    def __init__(self, ansible: Ansible, store: Store, name: str, pipe: int) -> None:
        self._ansible, self._store, self._name, self._pipe = ansible, store, name, pipe
        self._terms, self._clock, self._has_mail = store.load(RunTerms), Clock(), True
        self._remote: HostConnection | None = None

    def run(self, read_settings: Callable[[], HostSettings]) -> None:
        try:
            self._serve(read_settings())
        except (FleetError, OSError) as error:
            self._store.post(Broken(self._name, str(as_fleet_error(error)), as_fleet_error(error).code))
        except Exception:
            trace = Secrets().mask(traceback.format_exc())
            self._tell(Log(self._name, trace))
            self._store.post(
                Broken(self._name, f"its steps failed on the controller: {trace.strip().splitlines()[-1]}")
            )
        self._exit()

    def _serve(self, settings: HostSettings) -> NoReturn:
        store, name, base = self._store, self._name, self._store.load(Base, self._name)
        for path in base.facts.values():
            self._ansible.use_python(path)
        interval, listening = (
            progress_interval(settings.progress_interval),
            {"attend": self._attend, "watched": [self._pipe]},
        )
        remote = self._remote = HostConnection(self._ansible, settings, self._clock, interval, **listening)
        remote.has_extensions, heartbeat = base.has_extensions, contextlib.ExitStack()
        while True:
            remote.pause(math.inf, until=lambda: self._has_mail)
            self._has_mail = False
            if not (mail := store.take(Mail, name)):
                continue
            content = mail.content
            trip = Trip(content, Observation.of(base.position)) if isinstance(content, Goal) else store.load(Trip, name)
            journey = Journey(name, trip, settings, self._terms, remote, self._clock, self._tell)
            is_preparation = trip.goal.errand in (Errand.EXAMINE, Errand.STAGE)
            heartbeat.close()
            if not is_preparation:
                # It goes on while the operator's tasks run.
                heartbeat.enter_context(remote.keeping_claim())
            if not isinstance(content, Goal):
                journey.answer(content)
            while not (rest := journey.advance()):
                pass
            if isinstance(rest, Finished):
                heartbeat.close()
                # What another run does to a host while it downloads must still show when its turn comes.
                base = base if is_preparation else replace(base, position=journey.trip.seen.position)
            base = replace(base, has_extensions=remote.has_extensions, facts=remote.facts)
            store.save(base, journey.trip, host=name)
            if remote.warnings or remote.changed:
                store.post(Yield(name, warnings=tuple(remote.warnings), is_changed=remote.changed))
            store.post(rest)

    def _tell(self, notice: Notice) -> None:
        if isinstance(notice, Log):
            # The first log is that of the version that failed.
            self._store.save(self._store.find(Log, self._name) or notice, host=self._name)
            notice = Yield(self._name, has_log=True)
        self._store.post(notice)

    def _attend(self) -> None:
        words = b""
        with contextlib.suppress(BlockingIOError):
            words = os.read(self._pipe, 64)
        if _STOP in words or not is_running(self._terms.claimant):
            self._exit()
        self._has_mail = self._has_mail or _GO in words

    def _exit(self) -> NoReturn:
        if self._remote:
            self._remote.close()
        os._exit(0)


def _tell(store: Store, host: str, word: bytes) -> bool:
    try:
        pipe = os.open(store.path_of("pipe", host), os.O_WRONLY | os.O_NONBLOCK)
    except OSError:
        return False
    with contextlib.suppress(BrokenPipeError):
        os.write(pipe, word)
    os.close(pipe)
    return True
