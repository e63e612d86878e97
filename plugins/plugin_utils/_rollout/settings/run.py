"""The variables that hold for a whole run, and those that place one host within it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

from ....module_utils._values import Word
from ..._role_variables import Variables
from ..._services.settings import Fingerprint, read_alerts, read_metrics_file, read_webhook
from ..._variables import invalid
from .amounts import Amount, parse_amount
from .host import find_tasks
from .windows import Window, parse_window


class Mode(Word):
    ROLLOUT = "rollout"
    STAGE = "stage"
    ROLLBACK = "rollback"
    APPLY = "apply"

    @property
    def tries_out(self) -> bool:
        """Whether the run gives its hosts something that has yet to prove itself."""
        return self in (Mode.ROLLOUT, Mode.APPLY)


@dataclass(frozen=True)
class RunSettings:
    """Each field is the variable of its name, and must be the same for every host."""

    mode: Mode
    waves: tuple[Amount, ...]
    max_failures: Amount
    max_down: Amount | None = None
    soak: int = 0
    pause: int = 0
    revert_on_halt: bool = False
    stop_after_wave: int | None = None
    gate_tasks: str | None = None
    notify_tasks: str | None = None
    parallel_downloads: int = 1
    report_dir: str = ""
    alerts: Fingerprint | None = None
    webhook: Fingerprint | None = None
    metrics_file: str | None = None
    look_beyond_limit: bool = True
    plan_file: str | None = None
    approved_plan: str | None = None


@dataclass(frozen=True)
class Placement:
    """Hosts with no `domain` share no limit. `limit` is how many of the domain this host allows to be down."""

    domain: str | None = None
    limit: int = 1
    priority: int = 0
    windows: tuple[Window, ...] = ()
    may_be_off: bool = False
    fails_if_deferred: bool = True


def read_run_settings(variables: Variables, search_path: Sequence[str]) -> RunSettings:
    sizes = variables["waves"]
    if not sizes:
        raise invalid("rollout_waves is empty", 'Give at least one size, as in [1, "100%"].')
    max_down = variables["max_down"]
    plan_file, approved_plan = (_path(variables[name]) for name in ("plan_file", "approved_plan"))
    if plan_file and approved_plan and os.path.realpath(plan_file) == os.path.realpath(approved_plan):
        raise invalid(f"rollout_plan_file would overwrite rollout_approved_plan, {plan_file}", "Give it another name.")
    return RunSettings(
        mode=Mode(variables["mode"]),
        waves=tuple(parse_amount(size, "rollout_waves") for size in sizes),
        max_failures=parse_amount(variables["max_failures"], "rollout_max_failures", may_be_zero=True),
        max_down=None if max_down is None else parse_amount(max_down, "rollout_max_down"),
        soak=variables["soak"],
        pause=variables["pause"],
        revert_on_halt=variables["revert_on_halt"],
        stop_after_wave=variables["stop_after_wave"],
        gate_tasks=find_tasks(variables["gate_tasks"], search_path),
        notify_tasks=find_tasks(variables["notify_tasks"], search_path),
        parallel_downloads=variables["parallel_downloads"],
        report_dir=os.path.abspath(os.path.expanduser(variables["report_dir"])),
        alerts=Fingerprint.of(read_alerts(variables, search_path)),
        webhook=Fingerprint.of(read_webhook(variables, search_path)),
        metrics_file=read_metrics_file(variables),
        look_beyond_limit=variables["look_beyond_limit"],
        plan_file=plan_file,
        approved_plan=approved_plan,
    )


def require_agreement(settings: Mapping[str, RunSettings]) -> None:
    """`settings` are by host."""
    first_host, first = next(iter(settings.items()), ("", None))
    for host, other in settings.items():
        for name in (field.name for field in fields(RunSettings) if other != first):
            if vars(first)[name] != vars(other)[name]:
                values = [f"{_shown(vars(settings[one])[name])} for {one}" for one in (first_host, host)]
                raise invalid(
                    f"rollout_{name} must be the same for all hosts of a run, but it is {' and '.join(values)}",
                    "Set it for all of them, or give them separate runs with --limit.",
                )


def read_domain(variables: Variables) -> str | None:
    """The empty name is that of the hosts which lack the variable."""
    name = variables["failure_domain"]
    value = variables.look_up(name) if name else None
    return None if not name else "" if value is None else str(value)


def read_windows(variables: Variables) -> tuple[Window, ...]:
    return tuple(parse_window(window, variables["timezone"]) for window in variables["windows"])


def _path(given: str | None) -> str | None:
    return os.path.abspath(os.path.expanduser(given)) if given else None


def _shown(value: object) -> str:
    return "unset" if value is None else f"[{', '.join(map(str, value))}]" if isinstance(value, tuple) else str(value)
