"""Decides what a host needs, and sees that it has it."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...module_utils._errors import ErrorCode, FleetError
from .host.inspection import Fitness, Inspection, inspect_host
from .host.shell import Shell
from .settings import Mode, Settings

# What Ansible itself assumes where it finds none.
_DEFAULT_PYTHON = "/usr/bin/python3"
_RUNTIME_PYTHON = re.compile(r"/[0-9a-f]{32}(\.loan-\w+)?/bin/python3$")


@dataclass(frozen=True)
class Interpreters:
    """What Ansible would run modules with: the pinned one, or else the first of the candidates that it finds."""

    pinned: str | None
    candidates: Sequence[str]
    may_replace_pin: bool = False


@dataclass(frozen=True)
class Outcome:
    """`interpreter` is None where it is not ours to choose, and `runtime` where the host needs none.

    One that `is_temporary` is good only for a run that changes nothing.
    """

    interpreter: str | None = None
    runtime: str | None = None
    is_temporary: bool = False
    changed: bool = False
    warnings: tuple[str, ...] = ()


def is_lent(python: str | None) -> bool:
    """Whether it belongs to a runtime that goes when its run ends."""
    match = _RUNTIME_PYTHON.search(python or "")
    return bool(match and match[1])


def provide_runtime(
    shell: Shell, settings: Settings, interpreters: Interpreters, *, run_directory: str, is_temporary: bool
) -> Outcome:
    """`run_directory` is the controller's folder for this run of Ansible. With `is_temporary` the run only reads."""
    host, pinned, warnings = _inspect(shell, interpreters), interpreters.pinned, []
    if pinned and host.fitness is not Fitness.ENOUGH:
        problem = f"the pinned Python {pinned} {host.python.flaw if host.python else 'is not there'}"
        if interpreters.may_replace_pin and host.fitness is Fitness.UNUSABLE:
            host, pinned = _inspect(shell, Interpreters(None, interpreters.candidates)), None
            warnings.append(f"{problem}, so the collection's roles use another. Change or remove the pin")
        else:
            warnings.append(f"{problem}. Without the pin the host would get a runtime")
            if host.fitness is Fitness.UNUSABLE:
                return Outcome(warnings=tuple(warnings))
    is_enough = host.fitness is Fitness.ENOUGH or (is_temporary and host.fitness is Fitness.EXTENSION)
    keeps_python = bool(pinned) or (is_enough and settings.mode is Mode.AUTO)
    own = host.python.path if host.python and not pinned else None
    if keeps_python and host.has_gpgv:
        return Outcome(own, is_temporary=bool(own) and host.fitness is Fitness.EXTENSION, warnings=tuple(warnings))

    # Most hosts never get here, and these are slow to import.
    from .archive.cache import archive_for
    from .archive.packing import PYTHON
    from .host.folders import Folders

    try:
        archive = archive_for(host.architecture, settings.source, run_directory)
        if not (host.has_gpgv or archive.description.has_gpgv):
            warnings.append("neither the host nor imagefleet_runtime_archive has a gpgv to check signatures with")
            if keeps_python:
                return Outcome(own, is_temporary=is_temporary, warnings=tuple(warnings))
        loan = re.sub(r"\W", "", os.path.basename(run_directory))[-12:] if is_temporary else None
        placement = Folders(shell, settings.directory).place(archive, loan, for_own_python=keeps_python)
    except FleetError as error:
        problem = f"{_need(host, keeps_python, settings.mode)}, and {error.message}"
        # Much works without gpgv or one library, and a module that misses it says so before it changes anything.
        manages = keeps_python or host.fitness is Fitness.PARTIAL
        if settings.mode is Mode.AUTO and manages and error.code is not ErrorCode.INVALID_OPTION:
            return Outcome(own, is_temporary=is_temporary, warnings=(*warnings, f"{problem}. {error.hint}".strip()))
        hint = error.hint
        if host.fitness is Fitness.EXTENSION and settings.mode is Mode.AUTO:
            hint += " If no run replaces that extension, set imagefleet_runtime to never."
        raise FleetError(error.code, problem, hint=hint.strip()) from None
    if placement.passed_over and not is_temporary:
        warnings.append(f"the runtime went to {placement.path} ({'; '.join(placement.passed_over)})")
    interpreter = own if keeps_python else f"{placement.path}/{PYTHON}"
    return Outcome(interpreter, placement.path, is_temporary, placement.changed, tuple(warnings))


def remove_runtimes(
    shell: Shell, settings: Settings, interpreters: Interpreters, *, check_mode: bool
) -> tuple[list[str], str | None]:
    """Returns what it removed, and the Python to go on with if Ansible remembers one that is now gone."""
    from .host.folders import Folders

    removed = Folders(shell, settings.directory).remove_all(check_mode=check_mode)
    if check_mode or not any(map(_RUNTIME_PYTHON.search, interpreters.candidates)):
        return removed, None
    python = _inspect(shell, interpreters).python
    return removed, python.path if python else _DEFAULT_PYTHON


def _inspect(shell: Shell, interpreters: Interpreters) -> Inspection:
    # A runtime's Python that Ansible remembers has not been checked yet, so it is not tried.
    candidates = [name for name in interpreters.candidates if not _RUNTIME_PYTHON.search(name)]
    names = [interpreters.pinned] if interpreters.pinned else candidates
    return inspect_host(shell, names)


def _need(host: Inspection, keeps_python: bool, mode: Mode) -> str:
    if keeps_python:
        return "the host has no gpgv"
    if mode is Mode.ALWAYS:
        return "imagefleet_runtime is always"
    return f"the host's {host.python.path} {host.python.flaw}" if host.python else "the host has no Python"
