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
from ..settings.run import Mode, RunSettings
from .liveness import is_taken
from .remote import Applying, base_request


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
    host = replace(host, survey=found)
    if found.is_change or (found.of_change and found.of_change.position.trial):
        host = host.for_its_change()
    host, position = replace(host, sickness="; ".join(host.survey.problems)).warned(*found.notes), host.survey.position
    if (taken := is_taken(position, terms.claimant)) or position.busy_with:
        rival = rival_at(replace(position, busy_with=None) if taken else position)
        return replace(host, rival=rival, sickness="").ended(Outcome.DEFERRED, rival)
    if position.is_lost:
        host = host.warned("its record was empty, as after a power cut; its trial is told from its boot menu")
    return host.warned(host.sickness and f"it was unhealthy before the run: {host.sickness}")


def applying_for(host: Surveyed, settings: RunSettings, run: str) -> Applying | None:
    """A trial that has applied what is declared is ended with that, whatever this run's variables say."""
    survey, keeps = host.survey, bool(settings.soak or settings.revert_on_halt)
    if not survey.drift:
        return Applying(run, is_change=False) if host.trial and host.trial.applies else None
    standing = survey.running if survey.is_change else None
    return Applying(run, survey.is_change, keeps, reboots=host.reboots, digest=survey.drift.digest, standing=standing)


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
