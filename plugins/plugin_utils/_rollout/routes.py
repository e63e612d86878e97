"""The steps that a host goes through, on each of the ways that a run can send it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Union

from ...module_utils._values import Word
from .settings.host import HookKind, HostSettings


class Action(Word):
    """A step of the role's own."""

    REHEARSE = "rehearse"
    CLAIM = "claim"
    COMMIT = "commit"
    REBOOT = "reboot"
    RECONNECT = "reconnect"
    VERIFY = "verify"
    CONFIRM = "confirm"
    REJECT = "reject"
    WITHDRAW = "withdraw"
    CLOSE = "close"


class Activity(Word):
    """The parts of a host's bar in the report's timeline."""

    STAGE = "stage"
    DRAIN = "drain"
    REBOOT = "reboot"
    CHECK = "check"
    WAY_BACK = "way_back"


class BootState(Word):
    NEXT = "next"
    GOOD = "good"
    BAD = "bad"


@dataclass(frozen=True)
class Hook:
    """A step that the operator's tasks take. `number` says which of the health checks it is."""

    kind: HookKind
    boot_state: BootState | None = None
    number: int = 0


RouteStep = Union[Action, Hook]


class Route(Word):
    EXAMINE = "examine"
    UPDATE = "update"
    NEXT_STONE = "next_stone"
    VERIFY = "verify"
    UNDRAIN = "undrain"
    SOAK = "soak"
    RETURN = "return"
    REJECT = "reject"
    WITHDRAW = "withdraw"
    STAY = "stay"
    RELEASE = "release"


DRAIN, UNDRAIN, CHECKS = Hook(HookKind.DRAIN), Hook(HookKind.UNDRAIN), Hook(HookKind.CHECK)
_NEXT, _GOOD, _BAD = (Hook(HookKind.BOOT, state) for state in BootState)
_REBOOT = (Action.REBOOT, Action.RECONNECT)
_END = (UNDRAIN, Action.CLOSE)
_VERDICT = (Action.VERIFY, CHECKS, _GOOD, Action.CONFIRM, *_END)
_TRIAL = (Action.COMMIT, _NEXT, *_REBOOT, *_VERDICT)
_BACK = (Action.REJECT, _BAD, *_REBOOT, Action.VERIFY, CHECKS, *_END)

# A hook is left out where the operator has no tasks for it.
STEPS: dict[Route, tuple[RouteStep, ...]] = {
    # Before the plan: what the survey could not tell.
    Route.EXAMINE: (Action.REHEARSE, CHECKS),
    Route.UPDATE: (DRAIN, *_TRIAL),
    Route.NEXT_STONE: _TRIAL,
    # Where an earlier run stopped.
    Route.VERIFY: _VERDICT,
    Route.UNDRAIN: _END,
    Route.SOAK: (Action.VERIFY, CHECKS, Action.CLOSE),
    # Back to the previous version: from service, or from a trial.
    Route.RETURN: (DRAIN, *_BACK),
    Route.REJECT: _BACK,
    # Back into service as it was: after a commit, after a rejection, or after only a drain.
    Route.WITHDRAW: (Action.WITHDRAW, _BAD, *_END),
    Route.STAY: (Action.WITHDRAW, _GOOD, *_END),
    Route.RELEASE: _END,
}


def steps_of(route: Route, settings: HostSettings) -> list[RouteStep]:
    steps: list[RouteStep] = []
    for step in STEPS[route]:
        if step == CHECKS:
            steps += [Hook(HookKind.CHECK, number=number) for number in range(len(settings.task_checks))]
        elif step is Action.REBOOT and settings.reboot and HookKind.REBOOT in settings.hooks:
            steps.append(Hook(HookKind.REBOOT))
        elif step.kind in settings.hooks if isinstance(step, Hook) else settings.reboot or step not in _REBOOT:
            steps.append(step)
    return steps


def is_part_of_reboot(step: RouteStep) -> bool:
    return step in (*_REBOOT, Hook(HookKind.REBOOT))


def activity_of(step: RouteStep, route: Route) -> Activity:
    if route in (Route.RETURN, Route.REJECT, Route.WITHDRAW, Route.STAY) and step not in (Action.CLAIM, DRAIN):
        return Activity.WAY_BACK
    if step in (Action.CLAIM, DRAIN, UNDRAIN):
        return Activity.DRAIN
    return Activity.REBOOT if step in (Action.COMMIT, _NEXT) or is_part_of_reboot(step) else Activity.CHECK


def hook_title(hook: Hook, settings: HostSettings) -> str:
    is_check = hook.kind is HookKind.CHECK
    return f"health check {settings.task_checks[hook.number].name}" if is_check else f"{hook.kind} tasks"


def hook_files(hook: Hook, settings: HostSettings) -> tuple[str, ...]:
    return (settings.task_checks[hook.number].path,) if hook.kind is HookKind.CHECK else settings.hooks[hook.kind]
