"""What a host is to achieve, and by what means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from ....module_utils._trial.findings import Component
from ....module_utils._values import Word


class Errand(Word):
    """A host that is to `rest` goes into service as it is. One that is to `watch` goes back if it fails its checks."""

    EXAMINE = "examine"
    STAGE = "stage"
    UPDATE = "update"
    WATCH = "watch"
    RETURN = "return"
    REST = "rest"


@dataclass(frozen=True)
class Goal:
    """An update leads from `origin` through the versions of `path`. The other errands may lead back that way.

    A host that `has_room` need not ask before it leaves service. `ban` is the operator's order to call the version
    bad, and `recall` says that the host goes back because the run has halted. `build` pins the files' hashes.
    """

    errand: Errand
    origin: str | None = None
    path: tuple[str, ...] = ()
    is_staged: bool = True
    has_room: bool = False
    was_sick: bool = False
    is_canary: bool = False
    ban: bool = False
    recall: bool = False
    stop_wave: int | None = None
    companions: int = 0
    components: Mapping[str, Component] = field(default_factory=dict)
    build: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Means:
    """Which of the operator's tasks the host has. `task_checks` holds the number of retries of each such check.

    A trial that `applies` what is declared `is_change` if no version goes with that.
    """

    run: str
    reboots: bool = True
    drains: bool = False
    undrains: bool = False
    steers_boot: bool = False
    task_checks: tuple[int, ...] = ()
    applies: bool = False
    is_change: bool = False
