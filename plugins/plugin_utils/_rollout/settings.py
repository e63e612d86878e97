"""The role's variables, checked and typed."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any
from urllib.parse import urlsplit

from ...module_utils._errors import ErrorCode, FleetError
from ...module_utils._formats.text import closest, parse_boolean
from ...module_utils._formats.versions import version_from_yaml
from .waves import Amount, parse_amount
from .windows import parse_window

_HOOKS = ("drain", "undrain", "reboot", "boot")
_CHECK_KINDS = ("unit", "url", "command", "tasks")
_CHECK_KEYS = (*_CHECK_KINDS, "name", "retries", "delay", "timeout", "status", "contains", "validate_certs")
# Each try of the operator's tasks is one more level of includes, and Ansible cannot nest them without end.
_MAX_TASK_RETRIES = 20
_CHECK_TIMEOUT = 30
_MERGE_UNITS = ["systemd-sysext.service", "systemd-confext.service"]


@dataclass(frozen=True)
class RunSettings:
    """What holds for the whole run. It is read from the variables of the first host."""

    mode: str
    waves: tuple[Amount, ...]
    max_failures: Amount
    max_down_per_domain: int
    soak: int
    pause: int
    revert_on_halt: bool
    report_dir: str


RUN_VARIABLES = tuple(field.name for field in fields(RunSettings))


@dataclass(frozen=True)
class TaskCheck:
    name: str
    path: str
    retries: int
    delay: int


@dataclass(frozen=True)
class HostSettings:
    """`hooks` maps a hook's name to its file. `module_options` go to every run of the host module."""

    mode: str
    version: str | None
    root: str
    reboot: bool
    reboot_command: str
    reboot_timeout: int
    stage_timeout: int
    progress_interval: int
    guard_deadline: int
    retry_bad: bool
    tolerate: tuple[str, ...]
    hooks: dict[str, str]
    task_checks: tuple[TaskCheck, ...]
    checks: tuple[dict[str, Any], ...]
    module_options: dict[str, Any]

    @property
    def check_time(self) -> int:
        """The longest that the checks on the host can take."""
        return sum((check["retries"] + 1) * (check["timeout"] + check["delay"]) for check in self.checks)


def read_run_settings(values: Mapping[str, Any]) -> RunSettings:
    sizes = _list(values["waves"])
    if not sizes:
        raise FleetError(
            ErrorCode.INVALID_OPTION, "rollout_waves is empty", hint='Give at least one size, as in [1, "100%"].'
        )
    return RunSettings(
        mode=values["mode"],
        waves=tuple(parse_amount(size, "rollout_waves") for size in sizes),
        max_failures=parse_amount(values["max_failures"], "rollout_max_failures", may_be_zero=True),
        max_down_per_domain=_number(values, "max_down_per_domain", least=1),
        soak=_number(values, "soak"),
        pause=_number(values, "pause"),
        revert_on_halt=_boolean(values["revert_on_halt"], "rollout_revert_on_halt"),
        report_dir=os.path.abspath(os.path.expanduser(values["report_dir"])),
    )


def read_host_settings(values: Mapping[str, Any], search_path: Sequence[str]) -> HostSettings:
    """Files of tasks are looked for in `search_path`."""
    defaults = {"retries": _number(values, "health_retries"), "delay": _number(values, "health_delay")}
    checks = [_check(check, defaults) for check in values["health_checks"] or []]
    hooks = {name: _find(values[f"{name}_tasks"], search_path) for name in _HOOKS if values[f"{name}_tasks"]}
    reboot = _boolean(values["reboot"], "rollout_reboot")
    guard_deadline = _number(values, "guard_deadline", least=1)
    version = None if values["version"] in (None, "") else version_from_yaml(values["version"], "rollout_version")
    for window in values["windows"] or []:
        parse_window(window, values["timezone"])
    waiting = {"timeout": _number(values, "reboot_timeout") // 5, **defaults}
    may_lose_extensions = "lost_extensions" in _list(values["tolerate"])
    built_in = [] if checks else [{"name": "units", "except": _MERGE_UNITS if may_lose_extensions else [], **waiting}]
    if reboot and not may_lose_extensions:
        built_in.insert(0, {"name": "extensions", "extensions": True, **waiting})
    return HostSettings(
        mode=values["mode"],
        version=version,
        root=values["root"],
        reboot=reboot,
        reboot_command=values["reboot_command"],
        reboot_timeout=_number(values, "reboot_timeout", least=1),
        stage_timeout=_number(values, "stage_timeout", least=1),
        progress_interval=_number(values, "progress_interval"),
        guard_deadline=guard_deadline,
        retry_bad=_boolean(values["retry_bad"], "rollout_retry_bad"),
        tolerate=tuple(_list(values["tolerate"])),
        hooks=hooks,
        task_checks=tuple(
            TaskCheck(check["name"], _find(check["tasks"], search_path), check["retries"], check["delay"])
            for check in checks
            if "tasks" in check
        ),
        checks=(*built_in, *(check for check in checks if "tasks" not in check)),
        module_options={
            **({"component": values["component"]} if values["component"] else {}),
            **values["transfer_options"],
            "root": values["root"],
            "activation": ("tasks" if "boot" in hooks else "boot") if reboot else "refresh",
            "guard": values["guard"],
            "guard_deadline": guard_deadline,
            "next_release": values["next_release"],
            "refresh": _list(values["refresh"]),
            "restart_units": _list(values["restart_units"]),
            "log_command": values["log_command"] or None,
        },
    )


def _check(value: object, defaults: Mapping[str, int]) -> dict[str, Any]:
    what = "rollout_health_checks"
    if not isinstance(value, Mapping):
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"{what}: {value!r} is not a mapping", hint="Write it as unit: NAME."
        )
    for key in value:
        if key not in _CHECK_KEYS:
            hint = f"Use one of {', '.join(closest(str(key), _CHECK_KEYS) or _CHECK_KEYS)}."
            raise FleetError(ErrorCode.INVALID_OPTION, f"{what}: unknown key {key!r}", hint=hint)
    given = {key: item for key, item in value.items() if item not in (None, "", [], {}) and str(item).strip()}
    kinds = [kind for kind in _CHECK_KINDS if kind in given]
    if len(kinds) != 1:
        raise FleetError(ErrorCode.INVALID_OPTION, f"{what}: a check needs exactly one of {', '.join(_CHECK_KINDS)}")
    (kind,) = kinds
    check = {**defaults, "timeout": _CHECK_TIMEOUT, **given}
    check.update({key: _number(check, key, prefix=f"{what}: ") for key in ("retries", "delay")})
    check["timeout"] = _number(check, "timeout", least=1, prefix=f"{what}: ")
    if not isinstance(check[kind], (str, list) if kind == "command" else str):
        raise FleetError(ErrorCode.INVALID_OPTION, f"{what}: {kind} is {check[kind]!r}, not a string", hint="Quote it.")
    if kind == "url" and not _is_url(check["url"]):
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"{what}: a url is http:// or https://, a host and a path, with no spaces"
        )
    statuses = check["status"] if isinstance(check.get("status"), list) else [check.get("status", 200)]
    if not all(re.fullmatch("[1-5][0-9][0-9]", str(status)) for status in statuses):
        hint = "Give one code, or a list such as [200, 204]."
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"{what}: status is {check['status']!r}, which no server can answer", hint=hint
        )
    if kind == "unit" and not re.fullmatch(r"[A-Za-z0-9:_.\\@/-]+", check["unit"]):
        raise FleetError(ErrorCode.INVALID_OPTION, f"{what}: {check['unit']!r} is not the name of one unit")
    if kind == "tasks" and check["retries"] > _MAX_TASK_RETRIES:
        hint = "Raise its delay instead, or use until: in the tasks."
        raise FleetError(ErrorCode.LIMIT_EXCEEDED, f"{what}: tasks get at most {_MAX_TASK_RETRIES} retries", hint=hint)
    # A command or a URL may hold a secret, so neither becomes the name that reports show.
    check.setdefault("name", os.path.basename(check[kind]) if kind in ("unit", "tasks") else kind)
    return check


def _is_url(text: str) -> bool:
    try:
        parts = urlsplit(text)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0 and " " not in text
    except ValueError:
        return False


def _find(name: str, search_path: Sequence[str]) -> str:
    for directory in search_path:
        path = os.path.abspath(os.path.join(directory, os.path.expanduser(name)))
        if os.path.isfile(path):
            return path
    raise FleetError(ErrorCode.INVALID_OPTION, f"the file of tasks {name} is in none of {', '.join(search_path)}")


def _list(value: object) -> list[Any]:
    """A list, or what `-e name=a,b` makes of one."""
    if isinstance(value, str):
        return [word.strip() for word in value.split(",") if word.strip()]
    return list(value) if isinstance(value, (list, tuple)) else [] if value is None else [value]


def _number(values: Mapping[str, Any], key: str, *, least: int = 0, prefix: str = "rollout_") -> int:
    text = str(values[key]).strip()
    if not (text.isascii() and text.isdigit()) or not least <= int(text) < 10**8:
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"{prefix}{key} is {values[key]!r}, not a whole number from {least} up"
        )
    return int(text)


def _boolean(value: object, what: str) -> bool:
    answer = parse_boolean(str(value))
    if answer is None:
        raise FleetError(ErrorCode.INVALID_OPTION, f"{what} is {value!r}, not true or false")
    return answer
