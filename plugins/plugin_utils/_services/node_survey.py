"""What the plan of a rollout needs to know of a host's node. It only reads."""

from __future__ import annotations

from dataclasses import replace

from ...module_utils._errors import FleetError
from .._rollout.run_state import HostState
from .kubectl import KubectlError
from .kubernetes import read_node, rehearse_drain
from .settings import NodeSettings


def survey_node(host: HostState, settings: NodeSettings, *, check_mode: bool) -> None:
    try:
        node = read_node(settings)
    except FleetError as error:
        problem, host.sick = f"its node {settings.name} cannot be read: {error.message}", True
        # A trial must be finished all the more if it is what has taken the API server away.
        if not host.survey.trial:
            raise FleetError(error.code, problem, hint=error.hint) from None
        host.warn(problem)
        return
    if not node.is_ready:
        host.sick = True
        host.warn("its node was NotReady before the run")
    if node.has_our_cordon:
        host.survey, host.drained, host.down = replace(host.survey, drained=True), True, True
    elif node.is_cordoned:
        host.warn("somebody else has cordoned its node, which stays cordoned")
    if check_mode and host.survey.rehearsal:
        try:
            rehearse_drain(settings)
        except KubectlError as error:
            host.warn(f"its drain would fail: {error}")
