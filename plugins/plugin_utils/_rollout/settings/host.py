"""The variables that say how one host is updated. They are read anew in each task, and never stored."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ....module_utils._formats.versions import sort_versions
from ....module_utils._trial.protocol import ActivationKind, GuardSetting, Risk
from ....module_utils._values import Word
from ..._role_variables import Variables, read_variable
from ..._services.settings import BuiltInHook, NodeSettings, read_kubernetes
from ..._variables import invalid
from .checks import read_check

EXTENSIONS_CHECK = "extensions"
_MERGE_UNITS = ["systemd-sysext.service", "systemd-confext.service"]
_OVERRIDES_INHIBITORS = re.compile(r"\s(-i|-f+|--force|--ignore-inhibitors|--check-inhibitors=(no|false))(\s|$)")


class HookKind(Word):
    """In the order of their urgency: a guard may be ticking on a host that waits for one of the first."""

    CHECK = "check"
    BOOT = "boot"
    REBOOT = "reboot"
    UNDRAIN = "undrain"
    DRAIN = "drain"


@dataclass(frozen=True)
class TaskCheck:
    name: str
    path: str
    retries: int
    delay: int


@dataclass(frozen=True)
class Wishes:
    """What the planning needs to know of a host's variables. None of it is secret."""

    version: str | None = None
    via: tuple[str, ...] = ()
    retry_bad: bool = False
    tolerate: tuple[Risk, ...] = ()
    task_files: tuple[str, ...] = ()
    has_task_checks: bool = False
    channel: str | None = None
    min_age: int = 0
    checks: tuple[str, ...] = ()


@dataclass(frozen=True)
class HostSettings:
    """`hooks` has the files of each kind of tasks, in order. `module_options` go to every run of the host's module."""

    wishes: Wishes
    root: str
    reboot: bool
    reboot_command: str
    reboot_timeout: int
    stage_timeout: int
    progress_interval: int
    guard_deadline: int
    components: tuple[str, ...]
    hooks: dict[HookKind, tuple[str, ...]]
    task_checks: tuple[TaskCheck, ...]
    checks: tuple[dict[str, Any], ...]
    module_options: dict[str, Any]
    node: NodeSettings | None = None

    @property
    def check_time(self) -> int:
        """The longest that the checks on the host can take."""
        return sum((check["retries"] + 1) * (check["timeout"] + check["delay"]) for check in self.checks)

    @property
    def heeds_inhibitors(self) -> bool:
        overridden = HookKind.REBOOT not in self.hooks and _OVERRIDES_INHIBITORS.search(self.reboot_command)
        return self.reboot and not overridden and Risk.INHIBITOR not in self.wishes.tolerate

    def path_on_host(self, path: str) -> str:
        return self.root.rstrip("/") + path


def read_host_settings(variables: Variables, search_path: Sequence[str]) -> HostSettings:
    """Files of tasks are looked for in `search_path`."""
    defaults = {"retries": variables["health_retries"], "delay": variables["health_delay"]}
    checks = [read_check(check, defaults) for check in variables["health_checks"]]
    task_checks = tuple(
        TaskCheck(check["name"], path, check["retries"], check["delay"])
        for check in checks
        if (path := find_tasks(check.get("tasks", ""), search_path))
    )
    hooks, has_task_checks = _read_hooks(variables, search_path), bool(task_checks)
    if node := read_kubernetes(variables, search_path):
        # As a check, so that a version on which the node does not become Ready is taken back.
        task_checks = (TaskCheck("kubernetes", BuiltInHook.AWAIT_NODE.path, 0, 0), *task_checks)
        hooks[HookKind.DRAIN] = (*hooks.get(HookKind.DRAIN, ()), BuiltInHook.DRAIN.path)
        hooks[HookKind.UNDRAIN] = (BuiltInHook.UNCORDON.path, *hooks.get(HookKind.UNDRAIN, ()))
    root, reboot = variables["root"], variables["reboot"]
    if root is None or reboot is None:
        raise invalid(f"rollout_{'root' if root is None else 'reboot'} is blank", "Give it a value, or leave it out.")
    reboot_timeout = variables["reboot_timeout"]
    guard_deadline = variables["guard_deadline"]
    tolerate = tuple(map(Risk, variables["tolerate"]))
    waiting = {"timeout": reboot_timeout // 5, **defaults}
    may_lose_extensions = Risk.LOST_EXTENSIONS in tolerate
    built_in = [] if checks else [{"name": "units", "except": _MERGE_UNITS if may_lose_extensions else [], **waiting}]
    if reboot and not may_lose_extensions:
        built_in.insert(0, {"name": EXTENSIONS_CHECK, "extensions": True, **waiting})
    component, boot_loader = variables["component"], read_variable(variables.look_up, "sysupdate_boot_loader")
    on_host = (*built_in, *(check for check in checks if "tasks" not in check))
    by_reboot = ActivationKind.TASKS if HookKind.BOOT in hooks else ActivationKind.BOOT
    return HostSettings(
        wishes=Wishes(
            version=variables["version"],
            via=tuple(sort_versions(variables["via"])),
            retry_bad=variables["retry_bad"],
            tolerate=tolerate,
            task_files=(*(path for paths in hooks.values() for path in paths), *(one.path for one in task_checks)),
            has_task_checks=has_task_checks,
            channel=variables["channel"],
            min_age=variables["min_age"],
            checks=(*(str(check["name"]) for check in on_host), *(check.name for check in task_checks)),
        ),
        root=root,
        reboot=reboot,
        reboot_command=variables["reboot_command"],
        reboot_timeout=reboot_timeout,
        stage_timeout=variables["stage_timeout"],
        progress_interval=variables["progress_interval"],
        guard_deadline=guard_deadline,
        components=tuple(name for name in variables["with_components"] if name != component),
        hooks=hooks,
        node=node,
        task_checks=task_checks,
        checks=on_host,
        module_options={
            **({"component": component} if component else {}),
            **({"boot_loader": boot_loader} if boot_loader else {}),
            **(variables["transfer_options"] or {}),
            "root": root,
            "activation": by_reboot if reboot else ActivationKind.REFRESH,
            "guard": GuardSetting(variables["guard"]),
            "guard_deadline": guard_deadline,
            "next_release": variables["next_release"],
            "refresh": variables["refresh"],
            "restart_units": variables["restart_units"],
            "log_command": variables["log_command"],
        },
    )


def find_tasks(name: str | None, search_path: Sequence[str]) -> str | None:
    if not name:
        return None
    for directory in search_path:
        path = os.path.abspath(os.path.join(directory, os.path.expanduser(name)))
        if os.path.isfile(path):
            return path
    raise invalid(f"the file of tasks {name} is in none of {', '.join(search_path)}")


def _read_hooks(variables: Variables, search_path: Sequence[str]) -> dict[HookKind, tuple[str, ...]]:
    names = {kind: variables[f"{kind}_tasks"] for kind in HookKind if kind is not HookKind.CHECK}
    return {kind: (path,) for kind, name in names.items() if (path := find_tasks(name, search_path))}
