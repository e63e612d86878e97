"""What the plan of a rollout needs to know of a host's node. It only reads."""

from __future__ import annotations

from dataclasses import dataclass

from ...module_utils._errors import FleetError
from .kubectl import KubectlError
from .kubernetes import read_node, rehearse_drain
from .settings import NodeSettings


@dataclass(frozen=True)
class NodeFindings:
    """With an `error`, nothing else is known. A node that `is_cordoned` has the cordon of somebody else."""

    error: FleetError | None = None
    sickness: str = ""
    control_plane: str | None = None
    is_drained: bool = False
    is_cordoned: bool = False
    warnings: tuple[str, ...] = ()


def survey_node(settings: NodeSettings, *, rehearses: bool) -> NodeFindings:
    try:
        node = read_node(settings)
    except FleetError as error:
        problem = f"its node {settings.name} cannot be read: {error.message}"
        return NodeFindings(FleetError(error.code, problem, hint=error.hint), problem)
    is_cordoned = node.is_cordoned and not node.has_our_cordon
    warnings = [] if node.is_ready else ["its node was NotReady before the run"]
    if is_cordoned:
        warnings.append("somebody else has cordoned its node, which stays cordoned and counts as down")
    try:
        if rehearses:
            rehearse_drain(settings)
    except KubectlError as error:
        warnings.append(f"its drain would fail: {error}")
    sickness = "" if node.is_ready else "its node is NotReady"
    return NodeFindings(None, sickness, node.control_plane, node.has_our_cordon, is_cordoned, tuple(warnings))
