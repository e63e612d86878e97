"""What each step asks of the host."""

from __future__ import annotations

from dataclasses import replace

from ....module_utils._system.rollout_record import Aim, Claimant, Stop
from ....module_utils._trial.protocol import Action, Request, Ticket
from . import steps
from .goal import Errand, Goal, Means
from .observation import Observation
from .states import Returned, Watched, needs_undrain, state_of, versions_ahead
from .steps import Step
from .verdict import Verdict, evidence_of, judge


def request_for(
    step: Step, goal: Goal, means: Means, seen: Observation, *, base: Request, claimant: Claimant, name: str
) -> Request:
    """`base` has what the variables of the host, whose name is `name`, say."""
    position, state = seen.position, state_of(goal, means, seen)
    ticket = Ticket(claimant, position.stamp, position.boot_id)
    if isinstance(step, (steps.Stage, steps.Apply)) and step.version in goal.path[:-1]:
        # What is declared goes with the last version, and with no stepping stone.
        base = replace(base, applies=False)
    going_back = bool(seen.setback) or goal.errand not in (Errand.STAGE, Errand.UPDATE)
    heeds = base.heed_inhibitors and not seen.setback and goal.errand in (Errand.UPDATE, Errand.RETURN)
    request = replace(base, ticket=ticket, esp=position.esp, checks=(), heed_inhibitors=False, going_back=going_back)
    canary = name if goal.is_canary else None
    # A drain that was noted and then refused has never begun.
    is_drained = (seen.first.drained or seen.tries_of(steps.Drain)) and not seen.did(steps.Undrain())
    closing = replace(request, undrained=not is_drained, drop_trial=position.trial is not None and not seen.trial)

    if isinstance(step, (steps.Stage, steps.Apply)):
        request = replace(
            request,
            version=step.version,
            components={one: found.version_beside(step.version) for one, found in goal.components.items()},
            build=goal.build,
        )
    if isinstance(step, steps.Stage):
        return replace(request, action=Action.STAGE, ticket=None)
    if isinstance(step, steps.Apply):
        aim, stop = Aim(means.run, goal.path[-1]), Stop(goal.path[-1], goal.stop_wave) if goal.stop_wave else None
        request = replace(request, running=seen.running, canary=canary, aim=aim, stop=stop)
        return replace(request, action=Action.APPLY, heed_inhibitors=heeds)
    if isinstance(step, steps.Activate):
        return replace(request, action=Action.ACTIVATE, version=step.version, running=step.version, build=goal.build)
    if isinstance(step, steps.Claim):
        drain = step.takes_out and means.drains and means.undrains
        request = replace(request, going_back=going_back or not step.takes_out, recall=goal.recall)
        return replace(request, action=Action.CLAIM, drain=drain, heed_inhibitors=heeds and step.takes_out)
    if isinstance(step, steps.Revert):
        ban = goal.ban or judge(evidence_of(goal, means, seen)) is Verdict.BAD
        return replace(
            request,
            action=Action.REVERT,
            version=step.version,
            previous=step.previous,
            running=seen.running,
            ban=ban,
            reason=seen.setback.problem if seen.setback else "",
            canary=None if goal.ban else canary,
            recall=goal.recall,
            aim=Aim(means.run, step.version) if goal.ban else None,
            heed_inhibitors=heeds and not seen.first.trial and not seen.done(steps.Revert),
        )
    if isinstance(step, steps.Reinstate):
        return replace(request, action=Action.REINSTATE, running=step.version)
    if isinstance(step, steps.Close):
        return replace(closing, action=Action.CLOSE)
    if not isinstance(step, (steps.Check, steps.Finalise)):
        return replace(request, action=Action.LOOK, ticket=None)

    is_back = isinstance(state, Returned)
    # The verdict that holds once the host has passed its checks, which is when it is written.
    verdict = judge(replace(evidence_of(goal, means, seen), passes_now=True, is_back=is_back))
    is_last = is_back or not versions_ahead(goal, step.version)
    request = replace(
        closing,
        action=Action.FINALISE,
        running=step.version,
        ban=is_back and verdict is Verdict.BAD,
        canary=None if goal.ban else canary,
        close=is_last and not needs_undrain(goal, means, seen),
    )
    if isinstance(step, steps.Finalise):
        return request
    checks = [check for check in base.checks if not (is_back and check.get("extensions"))]
    if isinstance(state, Watched):
        return replace(request, action=Action.CHECK, checks=checks, ticket=None, close=False)
    has_tasks = bool(means.task_checks) or (means.steers_boot and means.reboots and not is_back)
    return replace(request, action=Action.CHECK, checks=checks, finalise=not has_tasks)
