"""The frame of every run: the host's lock, and a journal that takes the run back if it fails."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from .._errors import FleetError, as_fleet_error
from .._system.files.edits import Journal
from .._system.files.lock import host_lock
from .._system.files.root import STATE_DIRECTORY
from .._system.machine import Machine

# The journal of a change that is on trial.
HELD = f"{STATE_DIRECTORY}/change.json"


@contextlib.contextmanager
def journalled(machine: Machine, timeout: float, *, check_mode: bool) -> Iterator[tuple[Journal, contextlib.ExitStack]]:
    """Also yields a stack for what must stay open until the run is finished or undone."""
    with host_lock(machine.root, timeout, check_mode=check_mode), contextlib.ExitStack() as resources:
        with undone_on_failure(journal := Journal(machine)):
            yield journal, resources
        journal.finish()


@contextlib.contextmanager
def undone_on_failure(journal: Journal) -> Iterator[None]:
    """This is the only place that says that nothing was changed, since no other can know."""
    try:
        yield
    except (FleetError, OSError) as caught:
        error, had_begun = as_fleet_error(caught), journal.has_begun
        if problems := journal.undo(error):
            outcome = f"The run was taken back, but {'; '.join(problems)}."
        else:
            outcome = "The run was taken back." if had_begun else "Nothing was changed."
        raise FleetError(error.code, error.message, hint=f"{error.hint} {outcome}".lstrip()) from caught
