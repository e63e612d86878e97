"""A run's first and last steps. Its report is there from before anything can go wrong until after it has."""

from __future__ import annotations

import contextlib
import glob
import os
import secrets
import tempfile
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from typing import Any

from ansible.utils.display import Display

from .....module_utils._errors import ErrorCode, FleetError, as_fleet_error, os_errors_at
from ...._ansible import Ansible
from ...._controller_files import project_directories
from ...._role_checks import check_play
from ...._role_variables import Variables, role_variables
from ...._text import plain
from ...._variables import invalid
from ...fleet.conclusion import concluded, memos
from ...fleet.state import Host, RunState, RunTerms
from ...planning.outcomes import Outcome, Result
from ...report.files import build_report, write_report, write_unfinished
from ...report.plan_file import read_plan
from ...report.printer import Printer
from ...report.terminal import describe_outcome, describe_verdict
from ...settings.amounts import parse_amount
from ...settings.run import Mode, RunSettings, read_run_settings
from ..clock import Clock
from ..dispatcher import Dispatch, Dispatcher
from ..journey import Log
from ..liveness import claimant_for
from ..store import Store
from .host_tasks import Conclusion

_PREFIX = "imagefleet-rollout-"


@dataclass(frozen=True)
class Reported:
    pass


def begin(ansible: Ansible) -> dict[str, Any]:
    variables, now = role_variables(ansible), Clock().now()
    settings = _least_settings(variables)
    run_id = f"{datetime.fromtimestamp(now.wall, timezone.utc):%Y%m%dT%H%M%SZ}-{settings.mode}-{secrets.token_hex(2)}"
    forks = min(ansible.forks, ansible.throttle or ansible.forks)
    terms = RunTerms(claimant_for(run_id, os.getppid()), settings.mode, forks, now, ansible.check_mode)
    run = RunState(
        terms, settings, {str(name): Host(str(name)) for name in ansible.variables["ansible_play_hosts_all"]}
    )
    if not terms.is_check:
        with os_errors_at(f"rollout_report_dir {settings.report_dir}"):
            write_unfinished(settings.report_dir, build_report(run, now.steady, in_doubt=()), with_page=True)
    try:
        _require_fit_play(ansible)
        run.settings = read_run_settings(variables, project_directories(ansible.variables))
        store = Store(tempfile.mkdtemp(prefix=_PREFIX, dir=ansible.scratch_directory))
        if run.settings.approved_plan:
            plan = read_plan(run.settings.approved_plan, terms.mode)
            run.terms = replace(terms, approved_plan=plan.id)
            for name in run.hosts:
                store.save(plan.part_of(name), host=name)
        else:
            _require_no_blank_plan(ansible)
        store.save(run.terms, run)
    except (FleetError, OSError) as error:
        report_refusal(None, run, as_fleet_error(error))
        raise
    return {"directory": store.directory}


def report_refusal(store: Store | None, run: RunState, error: FleetError) -> None:
    if not run.terms.is_check:
        _write(store, concluded(replace(run, halted=str(error))))


def end(store: Store) -> dict[str, Any]:
    run = store.load(RunState)
    if run.terms.is_check:
        # Only check mode leaves hosts without an outcome, and their drains in place.
        for name, host in run.hosts.items():
            host = replace(host, condition=replace(host.condition, is_drained=False, sickness=""))
            if host.course.hold:
                host = replace(
                    host, result=(host.result or Result(Outcome.NOT_ATTEMPTED)).adding(host.course.hold.problem)
                )
            store.save(Conclusion(_task_result(run, host) if host.result else {"changed": True}), host=name)
        for warning in run.warnings:
            Display().warning(warning)
        return {}
    run = concluded(run)
    summary, notes = _write(store, run), memos(run)
    # A rerun may have to finish taking the hosts back.
    is_final = not (run.halted and run.settings.revert_on_halt)
    for name, host in run.hosts.items():
        store.save(Conclusion(_task_result(run, host), notes.get(name), is_final and run.is_clean(host)), host=name)
    # AWX keeps these as the job's artifacts.
    return {**summary, "ansible_stats": {"data": {"rollout": summary}, "per_host": False, "aggregate": False}}


def report_abandoned_runs(scratch: str, unreachable: Collection[str]) -> None:
    """When Ansible has lost every host in the operator's tasks, or is stopped, no task is left to write the report."""
    for directory in glob.glob(os.path.join(glob.escape(scratch), f"{_PREFIX}*")):
        # The terminal may be gone, as after Ctrl-C through a pipe.
        with contextlib.suppress(FleetError, OSError):
            store = Store(directory)
            if store.find(Reported) or (run := store.load(RunState)).terms.is_check:
                continue
            if store.find(Dispatch):
                run = Dispatcher(store, Clock()).abandon(unreachable)
            _write(store, concluded(replace(run, halted=run.halted or "Ansible ended before the run did")))


def _least_settings(variables: Variables) -> RunSettings:
    """All that a report needs, since any other variable may be refused."""
    mode = Mode.ROLLOUT
    with contextlib.suppress(FleetError):
        mode = Mode(variables["mode"])
    directory = os.path.abspath(os.path.expanduser(variables["report_dir"]))
    return RunSettings(mode, (), parse_amount(0, "", may_be_zero=True), report_dir=directory)


def _require_fit_play(ansible: Ansible) -> None:
    strategy, variables = ansible.strategy, ansible.variables
    if strategy.rpartition(".")[2] in ("free", "host_pinned"):
        raise invalid(f"waves cannot keep step with strategy {strategy}", "Use linear.")
    if "mitogen" in strategy:
        raise invalid(f"the connections of strategy {strategy} cannot be handed to a host's process", "Use linear.")
    if len(variables["ansible_play_batch"]) < len(variables["ansible_play_hosts"]):
        hint = "Remove serial from the play, and use rollout_waves."
        raise invalid("each batch of serial would be a rollout of its own", hint)
    check_play(ansible)


def _require_no_blank_plan(ansible: Ansible) -> None:
    """Any other variable that is blank, as from an unset one of the shell, has its default."""
    given = ansible.template({"plan": ansible.variables.get("rollout_approved_plan")}).get("plan")
    if isinstance(given, str) and not given.strip():
        hint = "Name a plan, or leave the variable out."
        raise invalid("rollout_approved_plan is empty, so a version that nobody has approved would go out", hint)


def _task_result(run: RunState, host: Host) -> dict[str, Any]:
    outcome, result = host.outcome or Outcome.NOT_ATTEMPTED, host.result
    changed = host.account.is_changed or outcome is Outcome.UPDATED
    told = {"outcome": outcome.value, "version": host.shown(host.condition.running), "changed": changed}
    may_wait = outcome is Outcome.DEFERRED and not (host.place.fails_if_deferred or host.sickness)
    is_excused = (result and result.is_spared) or (may_wait and not host.course.hold)
    if run.is_clean(host) or (is_excused and not host.condition.is_drained):
        return told
    otherwise = ErrorCode.VERSION_UNAVAILABLE if host.course.hold else outcome
    error = str((result and result.error) or ("unhealthy" if host.sickness else otherwise))
    return {**told, "failed": True, "msg": plain(describe_outcome(host, with_version=False)), "error": error}


def _write(store: Store | None, run: RunState) -> dict[str, Any]:
    logs = {name: store.load(Log, name).text for name, host in run.hosts.items() if store and host.account.has_log}
    report = build_report(run, Clock().steady())
    paths = write_report(run.settings.report_dir, report, logs)
    if store:
        store.save(Reported())
    for warning in run.warnings:
        Display().warning(warning)
    Printer().say(f"{describe_verdict(run)}\nReport: {paths['html']}\n        {paths['json']}")
    return {**{key: report[key] for key in ("clean", "halted", "stopped_after_wave", "totals", "versions")}, **paths}
