"""Asks a host where it stands, and makes of the answer what the planning starts from."""

from __future__ import annotations

from dataclasses import replace

from ....module_utils._trial.findings import Survey
from ....module_utils._trial.protocol import Action, Request
from ..._services.node_survey import NodeFindings
from ..fleet.endings import rival_at
from ..fleet.state import RunTerms
from ..host.observation import Cause, Failure
from ..planning.outcomes import Outcome
from ..planning.surveyed import Surveyed
from ..settings.host import HostSettings
from ..settings.run import Mode
from .liveness import is_taken
from .remote import base_request


def survey_request(settings: HostSettings, mode: Mode, version: str | None) -> Request:
    return replace(
        base_request(settings, Action.SURVEY),
        version=version,
        going_back=mode is Mode.ROLLBACK,
        staging=mode is Mode.STAGE,
        components=dict.fromkeys(settings.components),
    )


def with_survey(host: Surveyed, found: Survey | Failure, terms: RunTerms) -> Surveyed:
    if isinstance(found, Failure):
        host = replace(host, is_lost=found.cause is Cause.SILENCE)
        return host.ended(Outcome.UNREACHABLE if host.is_lost else Outcome.FAILED, found.problem, found.code)
    host, position = (
        replace(host, survey=found, sickness="; ".join(found.problems)).warned(*found.notes),
        found.position,
    )
    if (taken := is_taken(position, terms.claimant)) or position.busy_with:
        rival = rival_at(replace(position, busy_with=None) if taken else position)
        return replace(host, rival=rival, sickness="").ended(Outcome.DEFERRED, rival)
    if position.is_lost:
        host = host.warned("its record was empty, as after a power cut; its trial is told from its boot menu")
    return host.warned(host.sickness and f"it was unhealthy before the run: {host.sickness}")


def with_node(host: Surveyed, node: NodeFindings) -> Surveyed:
    host = replace(host, control_plane=node.control_plane)
    if host.result:
        return host
    host = replace(host, sickness=host.sickness or node.sickness, is_cordoned=node.is_cordoned).warned(*node.warnings)
    if node.error:
        # A trial must be finished all the more if it is what has taken the API server away.
        return (
            host.warned(node.sickness) if host.trial else host.ended(Outcome.FAILED, str(node.error), node.error.code)
        )
    position = replace(host.survey.position, drained=host.survey.position.drained or node.is_drained)
    return replace(host, survey=replace(host.survey, position=position))
