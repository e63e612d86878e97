"""Commands that hosts run when Ansible exits. No task can stand in for that: none is sure to come last, or at all."""

from __future__ import annotations

import atexit
import fcntl
import json
import multiprocessing
import os
import tempfile
import threading
from collections.abc import Iterator
from typing import IO, Any

from ansible.errors import AnsibleError
from ansible.utils.display import Display

from .._ansible import Ansible, run_on_new_connection

_THREADS = 20
_PATIENCE = 120


def run_at_exit(ansible: Ansible, command: str) -> None:
    host = ansible.variables.get("inventory_hostname")
    if _journal is None:
        Display().warning(f"{host} will keep its temporary runtime, since Ansible did not load this action ahead")
        return
    entry = {"host": host, "connection": ansible.describe_connection(), "command": command}
    os.write(_journal.fileno(), json.dumps(entry, default=str).encode() + b"\n")


def _open_journal() -> IO[bytes]:
    """Workers inherit it. It has no name, because the settings of a connection may hold passwords."""
    journal = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
    fcntl.fcntl(journal, fcntl.F_SETFL, os.O_APPEND)
    atexit.register(_run_all, journal)
    return journal


def _run_all(journal: IO[bytes]) -> None:
    journal.seek(0)
    entries = [json.loads(line) for line in dict.fromkeys(journal.read().splitlines())]
    waiting, threads = iter(entries), []
    try:
        for thread in (threading.Thread(target=_run, args=(waiting,), daemon=True) for _entry in entries[:_THREADS]):
            thread.start()
            threads.append(thread)
    except RuntimeError:
        # Python 3.12 starts no thread this late.
        _run(waiting)
    for thread in threads:
        thread.join(_PATIENCE * (1 + len(entries) // _THREADS))
    for entry in entries:
        if problem := entry.get("problem", "it does not answer"):
            Display().warning(f"{entry['host']} keeps its temporary runtime: {' '.join(problem.split())}")


def _run(entries: Iterator[dict[str, Any]]) -> None:
    for entry in entries:
        try:
            result = run_on_new_connection(entry["connection"], entry["command"])
            entry["problem"] = result.status and (result.stderr or f"the command exited {result.status}")
        except AnsibleError as error:
            entry["problem"] = str(error)


# Ansible's main process loads an action's file before it forks a worker for it.
_journal = _open_journal() if multiprocessing.parent_process() is None else None
