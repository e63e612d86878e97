"""What a host's journey needs of its connection, and what it asks over it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

from ....module_utils._trial.protocol import Action, ActivationKind, Reply, Request
from ..host.goal import Means
from ..host.observation import Failure
from ..settings.host import HookKind, HostSettings

DEFAULT_REBOOT_COMMAND = "systemctl reboot"
_SHORTEST_STEP = 30
_REQUEST_FIELDS = frozenset(field.name for field in fields(Request))


@dataclass(frozen=True)
class Applying:
    """What a host's steps need to know of what is declared. But for `reboots`, the fields are those of a request."""

    run: str
    is_change: bool
    keeps_way_back: bool = False
    shows_diff: bool = False
    reboots: bool = True
    digest: str | None = None
    standing: str | None = None


class Remote(Protocol):
    """No call takes longer than its `timeout`."""

    is_local: bool

    def step(self, request: Request, timeout: float) -> Reply | Failure:
        """One run of a module."""

    def reboot(self, boot_id: str | None, token: str, timeout: float) -> Failure | None:
        """Only in that boot, and only once for that token, however often it is sent."""

    def boot_id(self, timeout: float) -> str | Failure:
        """It needs no Python on the host."""

    def after_reboot(self) -> None:
        """The host's Python may be another now."""

    def pause(self, seconds: float) -> None:
        """The claim stays fresh meanwhile."""

    def following_download(self, show: Callable[[str], None]) -> AbstractContextManager[None]:
        """Shows its progress while the block runs."""


def means_of(settings: HostSettings, run: str) -> Means:
    hooks, retries = settings.hooks, tuple(check.retries for check in settings.task_checks)
    drains, undrains, steers = (kind in hooks for kind in (HookKind.DRAIN, HookKind.UNDRAIN, HookKind.BOOT))
    applies, is_change = (bool(settings.module_options.get(key)) for key in ("applies", "is_change"))
    return Means(run, settings.reboot, drains, undrains, steers, retries, applies, is_change)


def applying(settings: HostSettings, terms: Applying | None) -> HostSettings:
    """For a trial that applies what is declared. A change alone steers no boot loader, and mostly needs no reboot."""
    if not terms:
        return settings
    options = {**settings.module_options, **vars(terms), "applies": True}
    reboot = options.pop("reboots") and settings.reboot
    if not terms.is_change:
        return replace(settings, module_options=options)
    return replace(
        settings,
        reboot=reboot,
        hooks={kind: files for kind, files in settings.hooks.items() if kind is not HookKind.BOOT},
        checks=tuple(check for check in settings.checks if not check.get("extensions")),
        module_options={**options, "activation": ActivationKind.BOOT if reboot else ActivationKind.REFRESH},
    )


def base_request(settings: HostSettings, action: Action = Action.LOOK) -> Request:
    given = {
        key: value for key, value in settings.module_options.items() if key in _REQUEST_FIELDS and value is not None
    }
    tolerate = settings.wishes.tolerate
    return Request(
        action, checks=settings.checks, heed_inhibitors=settings.heeds_inhibitors, tolerate=tolerate, **given
    )


def selection_options(settings: HostSettings) -> dict[str, Any]:
    """Those that a host's modules share with sysupdate_transfer."""
    return {key: value for key, value in settings.module_options.items() if key not in _REQUEST_FIELDS}


def step_timeout(settings: HostSettings) -> int:
    """For a step that downloads nothing and runs no checks."""
    return max(settings.reboot_timeout, _SHORTEST_STEP)


def reboot_objection(settings: HostSettings, *, is_local: bool) -> str:
    if not settings.reboot or HookKind.REBOOT in settings.hooks or settings.reboot_command != DEFAULT_REBOOT_COMMAND:
        return ""
    if settings.root.strip("/") == "" and not is_local:
        return ""
    victim = "the controller" if is_local else f"the machine that holds {settings.root}"
    return f"{DEFAULT_REBOOT_COMMAND} would reboot {victim}. Set rollout_reboot_command or rollout_reboot_tasks."
