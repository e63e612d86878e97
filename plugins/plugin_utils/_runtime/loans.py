"""Ends the loans of runtimes when Ansible exits. No task can do that: none is sure to come last, or at all."""

from __future__ import annotations

import atexit
import contextlib
import functools
import json
import threading
from collections.abc import Iterator
from typing import Any

from ansible.errors import AnsibleError
from ansible.utils.display import Display

from .._ansible import DISCOVERED_PYTHON, Ansible, fact_cache, run_on_new_connection
from .._marks import run_between_marks
from .._shared_list import SharedList
from .provision import is_lent

_THREADS = 20
_PATIENCE = 120
_journal = SharedList[str]()


def run_at_exit(ansible: Ansible, command: str) -> None:
    host = ansible.variables.get("inventory_hostname")
    if not _journal.is_shared:
        Display().warning(f"{host} will keep its temporary runtime, since Ansible did not load this action ahead")
        return
    _record({"host": host, "connection": ansible.describe_connection(), "command": command})


def restore_python_at_exit(ansible: Ansible) -> None:
    """Later tasks learn of a lent Python only through a fact, and a fact cache would hand that to later runs too."""
    earlier = {name: path for name, path in ansible.python_fact.items() if not is_lent(path)}
    _record({"host": ansible.target, "python_fact": earlier})


def _record(entry: dict[str, Any]) -> None:
    _journal.append(json.dumps(entry, default=str))


def _end_loans() -> None:
    entries = [json.loads(line) for line in dict.fromkeys(_journal.read())]
    # The cache comes first, so that it never names a Python that is gone.
    for entry in entries:
        if "python_fact" in entry:
            _restore_python(entry["host"], entry["python_fact"])
    _run_all([entry for entry in entries if "command" in entry])


def _restore_python(host: str, earlier: dict[str, str]) -> None:
    try:
        cache = fact_cache()
        with contextlib.suppress(KeyError):
            facts = dict(cache.get(host))
            if not is_lent(str(facts.pop(DISCOVERED_PYTHON))):
                return
            if facts or earlier:
                cache.set(host, facts | earlier)
            else:
                cache.delete(host)
    except (AnsibleError, OSError) as error:
        Display().warning(f"the fact cache may name a temporary Python for {host}. Run with --flush-cache: {error}")


def _run_all(entries: list[dict[str, Any]]) -> None:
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
            result = run_between_marks(functools.partial(run_on_new_connection, entry["connection"]), entry["command"])
            entry["problem"] = result.status and (result.stderr or f"the command exited {result.status}")
        except AnsibleError as error:
            entry["problem"] = str(error)


# It runs before the journal is closed, since it is registered later.
atexit.register(_end_loans)
