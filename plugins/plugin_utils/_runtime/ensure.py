"""The runtime as an action plugin uses it. Import it at the top, so that Ansible's main process loads it too."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ansible.utils.display import Display

from ...module_utils._errors import ErrorCode, FleetError, as_fleet_error
from ...module_utils._system.machine import CommandResult, find_program
from .._ansible import Ansible
from .._controller_files import project_directories
from .._relay.run import run_relayed
from . import loans
from .provision import Interpreters, Outcome, is_lent, provide_runtime, remove_runtimes
from .settings import Mode, Settings, read_settings


@dataclasses.dataclass(frozen=True)
class _ActionShell:
    ansible: Ansible

    def run(self, command: str, stdin: bytes | None = None) -> CommandResult:
        return self.ansible.run_script(command, stdin)

    def run_at_exit(self, command: str) -> None:
        loans.run_at_exit(self.ansible, command)


def settings_of(ansible: Ansible) -> Settings:
    return read_settings(ansible.variable, project_directories(ansible.variables))


class HostRuntime:
    """Sees that the modules of one action can run. For later tasks, the action returns `ansible.python_fact`.

    With `is_temporary`, and in check mode, a runtime that has to be sent goes again when Ansible exits.
    """

    def __init__(self, ansible: Ansible, warn: Callable[[str], None], *, is_temporary: bool = False) -> None:
        self._ansible, self._warn = ansible, warn
        self._is_temporary = is_temporary or ansible.check_mode
        self.changed = False

    def ensure(self) -> Outcome:
        """Asks the host only if no task of this run has."""
        outcome = _read(self._note)
        if not outcome or (outcome.is_temporary and not self._is_temporary):
            return self.ask()
        self._use(outcome)
        return outcome

    def ask(self, *, may_replace_pin: bool = False) -> Outcome:
        ansible, settings = self._ansible, self._settings
        is_known = self._pinned and ansible.is_local and find_program("gpgv") and not may_replace_pin
        if settings.mode is Mode.NEVER or (settings.mode is Mode.AUTO and is_known):
            return Outcome()
        outcome = provide_runtime(
            _ActionShell(ansible),
            settings,
            Interpreters(self._pinned, ansible.python_candidates, may_replace_pin),
            run_directory=ansible.scratch_directory,
            is_temporary=self._is_temporary,
        )
        if is_lent(outcome.interpreter):
            loans.restore_python_at_exit(ansible)
        _write(self._note, outcome)
        self._use(outcome)
        self.changed |= outcome.changed and not self._is_temporary
        for warning in outcome.warnings:
            self._warn(warning)
        return outcome

    def after_reboot(self) -> None:
        """The new version may have another Python. One that is pinned is tried first, which saves a command."""
        self._ansible.forget_python()
        if not self._pinned or _read(self._note) != Outcome():
            self._note.unlink(missing_ok=True)

    def run_module(self, name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Tries once more if the host has lost its Python or gpgv since it was asked, and now has another."""
        before = self.ensure()
        result = run_relayed(self._ansible, name, arguments)
        if _may_lack_program(result):
            after = self.ask(may_replace_pin=self._answer.exists())
            if after.changed or (after.interpreter, after.runtime) != (before.interpreter, before.runtime):
                result = run_relayed(self._ansible, name, arguments)
        if not _may_lack_program(result) and self._pinned:
            self._answer.parent.mkdir(parents=True, exist_ok=True)
            self._answer.touch()
        return result

    def _use(self, outcome: Outcome) -> None:
        if outcome.interpreter:
            (self._ansible.override_python if self._pinned else self._ansible.use_python)(outcome.interpreter)
        elif self._pinned:
            self._ansible.override_python(self._pinned)

    @functools.cached_property
    def _pinned(self) -> str | None:
        return self._ansible.pinned_python

    @functools.cached_property
    def _settings(self) -> Settings:
        return settings_of(self._ansible)

    @functools.cached_property
    def _note(self) -> Path:
        circumstances = f"{self._settings} {self._pinned} {self._ansible.user}"
        return _notes(self._ansible) / hashlib.sha256(circumstances.encode()).hexdigest()

    @property
    def _answer(self) -> Path:
        """It exists once the pinned Python has run a module. A pin that never worked is a mistake, and is kept."""
        return self._note.with_suffix(".answered")


def with_runtime(
    ansible: Ansible, work: Callable[[HostRuntime], dict[str, Any]], *, is_temporary: bool = False
) -> dict[str, Any]:
    """The result of a task that does `work`."""
    host = ansible.variables["inventory_hostname"]
    runtime = HostRuntime(ansible, lambda text: Display().warning(f"{host}: {text}"), is_temporary=is_temporary)
    try:
        result = work(runtime)
    except (FleetError, OSError) as caught:
        error = as_fleet_error(caught)
        return {"failed": True, "msg": str(error), "error": error.code.value}
    if runtime.changed:
        result["changed"] = True
    if ansible.python_fact:
        result["ansible_facts"] = {**result.get("ansible_facts", {}), **ansible.python_fact}
    return result


def remove_runtime(ansible: Ansible) -> list[str]:
    """Returns the folders that it removed. `ansible.python_fact` then names none of them."""
    interpreters = Interpreters(ansible.pinned_python, ansible.python_candidates)
    shell, settings = _ActionShell(ansible), settings_of(ansible)
    removed, python = remove_runtimes(shell, settings, interpreters, check_mode=ansible.check_mode)
    for note in _notes(ansible).glob("*"):
        note.unlink(missing_ok=True)
    if python:
        ansible.use_python(python)
    return removed


def _may_lack_program(result: Mapping[str, Any]) -> bool:
    """Ansible returns the output of a module that gave no result. 255 is ssh's own status."""
    gave_no_result = "module_stdout" in result and result.get("rc") != 255
    return bool(result.get("failed")) and (gave_no_result or result.get("error") == ErrorCode.MISSING_PROGRAM)


def _notes(ansible: Ansible) -> Path:
    """What this run has found out about the host. Facts would not do, since a cache keeps them for the next run."""
    return Path(ansible.scratch_directory, "runtime-hosts", hashlib.sha256(ansible.target.encode()).hexdigest())


def _read(note: Path) -> Outcome | None:
    with contextlib.suppress(FileNotFoundError):
        return Outcome(**json.loads(note.read_bytes()))
    return None


def _write(note: Path, outcome: Outcome) -> None:
    note.parent.mkdir(parents=True, exist_ok=True)
    fields = {"interpreter": outcome.interpreter, "runtime": outcome.runtime, "is_temporary": outcome.is_temporary}
    unfinished = note.with_suffix(f".{os.getpid()}")
    unfinished.write_text(json.dumps(fields), encoding="utf-8")
    unfinished.replace(note)
