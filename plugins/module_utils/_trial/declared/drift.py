"""How a host differs from what is declared: the plan of configure, in a few words."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import replace

from ..._configure.results import Outcome
from ..._configure.run import Declaration
from ..._configure.tried import rehearse
from ..._errors import FleetError
from ..._system.files.planned import is_removal
from ..._system.machine import Machine
from ..._sysupdate.plan.report import report
from ..findings import Drift
from ..protocol import Obstacle


def read_drift(machine: Machine, declared: Declaration, digest: str, family: str, *, shows_diff: bool) -> Drift:
    drift = Drift(digest, digest, family)
    try:
        outcome = rehearse(machine, declared)
    except (FleetError, OSError) as error:
        return replace(drift, error=Obstacle.of(error))
    if outcome.locking and outcome.changed:
        machine.warn(outcome.locking)
    return replace(
        drift,
        change=name_of(digest, declared, outcome),
        differences=list(dict.fromkeys(_differences(machine, outcome))),
        diff=outcome.diff if shows_diff else (),
        reboots=bool(outcome.boot_files),
        bytes=sum(report(action).bytes for one in outcome.components for action in one.actions),
    )


def name_of(digest: str, declared: Declaration, outcome: Outcome) -> str:
    """The variables do not say which version a component is to get, and a new one is another change."""
    wanted = declared.updates.update_components if declared.updates else False
    plans = [one.plan for one in outcome.components if wanted and one.plan.installed.component]
    versions = sorted((str(plan.installed.component), str(plan.version)) for plan in plans)
    return hashlib.sha256(ascii((digest, versions)).encode()).hexdigest()[: len(digest)] if versions else digest


def _differences(machine: Machine, outcome: Outcome) -> Iterator[str]:
    switched = []
    for one in outcome.switches:
        owner = f" of {one.component}" if one.component else ""
        switched += [*one.enabled_features, *one.disabled_features]
        yield from (f"feature {name}{owner} on" for name in one.enabled_features)
        yield from (f"feature {name}{owner} off" for name in one.disabled_features)
    for path, content in outcome.config.planned.edits.items():
        if not any(f"/{name}.feature.d/" in path for name in switched):
            yield f"{'remove' if is_removal(content) else 'write'} {machine.root.inside(path)}"
    yield from (f"stop {timer}" for timer in outcome.timers)
    for component in outcome.components:
        yield from (f"{one.action} {one.name}" for one in map(report, component.actions))
        yield from (f"notify {socket}" for socket in component.notified)
    yield from (f"{step.action} {step.target}" for step in outcome.steps)
    yield from (f"change {one['after_header']}" for one in outcome.file_diff)
