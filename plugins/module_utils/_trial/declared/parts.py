"""What a step needs if its trial applies what is declared."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

from ..._system.machine import Machine
from ..change.refresh import RefreshedExtensions
from ..steps import Parts
from ..trial import TrialSteps
from .activation import DeclaredActivation


class DeclaredParts(Parts):
    """`alone` starts a change that no version goes with. The `changes` are to the request."""

    def __init__(self, machine: Machine, params: Mapping[str, Any], **changes: object) -> None:
        super().__init__(machine, {**params, "request": {**params["request"], **changes}}, RefreshedExtensions)
        self.alone = DeclaredActivation(self.machine, self.request)

    @functools.cached_property
    def steps(self) -> TrialSteps:
        activation = self.alone if self.request.is_change else self.activation
        return TrialSteps(self.request, self.ledger, activation, self.health)
