"""The options of the module rollout_host, whose documentation describes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._sysupdate.options import Selection
from .._values import typed
from .protocol import ActivationKind, Claimant, GuardSetting, HealthCheck, Step


@dataclass(frozen=True)
class StepOptions:
    """`version` is empty where a survey is to choose one, or a step needs none."""

    step: Step
    selection: Selection
    activation: ActivationKind
    going_back: bool
    guard: GuardSetting
    guard_deadline: int
    guard_extension: int
    checks: Sequence[HealthCheck]
    confirm: bool
    close: bool
    next_release: Mapping[str, Any]
    refresh: Sequence[str]
    restart_units: Sequence[str]
    lock_timeout: int
    components: Mapping[str, str | None]
    staging: bool
    examine: bool
    heed_inhibitors: bool
    drain: bool
    undrained: bool
    keep_claim: bool
    claimant: Claimant | None = None
    stamp: str | None = None
    expected: str | None = None
    canary: str | None = None
    extension_root: str | None = None
    version: str = ""
    previous: str | None = None
    log_command: str | None = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> StepOptions:
        return typed(
            cls,
            params,
            step=Step(params["step"]),
            selection=Selection.from_params(params),
            activation=ActivationKind(params["activation"]),
            guard=GuardSetting(params["guard"]),
            checks=[HealthCheck.from_params(check) for check in params["checks"] or ()],
            next_release=params["next_release"] or {},
            components=params["components"] or {},
            claimant=typed(Claimant, params["claimant"]) if params["claimant"] else None,
            refresh=params["refresh"] or (),
            restart_units=params["restart_units"] or (),
        )
