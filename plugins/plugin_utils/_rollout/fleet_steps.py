"""The steps of the role that run once for the whole fleet."""

from __future__ import annotations

import contextlib
import glob
import os
import secrets
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timezone
from typing import Any

from ansible.utils.display import Display

from ...module_utils._errors import ErrorCode, FleetError
from ...module_utils._values import plain
from .._ansible import Absence, Ansible
from .._controller_files import project_directories
from .._role_checks import check_play
from .._role_variables import role_variables
from .._services.settings import BuiltInHook
from .._variables import invalid
from .claims import claimant_for
from .dispatch.dispatcher import Dispatch, Dispatcher, RunHooks
from .dispatch.rounds import Batch, Round
from .dispatch.store import Store
from .host_tasks import read_place
from .planning.pinning import pin_versions
from .planning.plan import FailedCanaries, needs_rehearsal, plan_run
from .report.files import build_report, write_report
from .report.printer import Printer
from .report.terminal import describe_plan, describe_verdict
from .run_state import HostState, Outcome, RunState, RunTerms
from .scheduler import RunEvent
from .settings.run import Mode, read_run_settings, require_agreement
from .settings.task_files import TaskFiles

_PREFIX = "imagefleet-rollout-"
_ROUND_VARIABLE = "__rollout_round_"


def report_abandoned_runs(scratch: str) -> None:
    """When Ansible has lost every host in the operator's tasks, or is stopped, no task is left to write the report."""
    for directory in glob.glob(os.path.join(glob.escape(scratch), f"{_PREFIX}*")):
        with contextlib.suppress(FleetError, OSError):
            store = Store(directory)
            run = store.load(RunState)
            if run.reported:
                continue
            if store.has(Dispatch):
                dispatcher = Dispatcher(store, Printer(directory), _context)
                dispatcher.abandon()
                run = dispatcher.run
            else:
                run.hosts = store.hosts(run.hosts)
            _report(store, run)


def begin(ansible: Ansible) -> dict[str, Any]:
    variables = ansible.variables
    if ansible.strategy.rpartition(".")[2] in ("free", "host_pinned"):
        raise invalid(f"waves cannot keep step with strategy {ansible.strategy}", "Use linear.")
    if len(variables["ansible_play_batch"]) < len(variables["ansible_play_hosts"]):
        hint = "Remove serial from the play, and use rollout_waves."
        raise invalid("each batch of serial would be a rollout of its own", hint)
    check_play(ansible)
    settings = read_run_settings(role_variables(ansible), project_directories(variables))
    if not ansible.check_mode:
        # Better to learn now than after the last wave that the report has nowhere to go.
        os.makedirs(settings.report_dir, exist_ok=True)
        if not os.access(settings.report_dir, os.W_OK | os.X_OK):
            raise FleetError(ErrorCode.PERMISSION_DENIED, f"rollout_report_dir {settings.report_dir} is not writable")
    store = Store(tempfile.mkdtemp(prefix=_PREFIX, dir=ansible.scratch_directory))
    run_id = f"{datetime.now(timezone.utc):%Y%m%dT%H%M%SZ}-{settings.mode}-{secrets.token_hex(2)}"
    forks = min(ansible.forks, ansible.throttle or ansible.forks)
    terms = RunTerms(claimant_for(run_id, os.getppid()), settings.mode, forks)
    hosts = {str(name): HostState(str(name)) for name in variables["ansible_play_hosts_all"]}
    store.save(terms, RunState(terms, settings, time.time(), hosts, reported=ansible.check_mode), FailedCanaries())
    return {"directory": store.directory}


class FleetSteps:
    def __init__(self, ansible: Ansible, store: Store) -> None:
        self._ansible, self._store, self._printer = ansible, store, Printer(store.directory)

    def pin(self) -> dict[str, Any]:
        """Gives each host its version, and plans the run unless some hosts must be examined first."""
        run = self._store.load(RunState)
        run.hosts = self._hosts_of_the_run(list(run.hosts))
        hosts = list(run.hosts.values())
        for warning in dict.fromkeys(window.warning for host in hosts for window in host.place.windows):
            if warning:
                Display().warning(warning)
        try:
            require_agreement({host.name: host.run_settings for host in hosts if host.run_settings})
            self._store.save(self._load_task_files(run))
        except FleetError as error:
            run.halted = str(error)
            if not self._ansible.check_mode:
                _report(self._store, run)
            raise
        run.versions = pin_versions(hosts, run.settings.mode)
        neighbours = Counter(host.place.domain for host in hosts if host.route)
        has_checks = run.settings.mode is not Mode.STAGE and not self._ansible.check_mode
        for host in hosts:
            # A check that is a file of tasks costs rounds, so it runs only where its answer can hold another host back.
            others = neighbours[host.place.domain] - bool(host.route) if host.place.domain is not None else 0
            matters = bool(others or (run.settings.max_down and neighbours)) and not (host.down or host.sick)
            host.checks_matter = has_checks and matters and host.wishes.has_task_checks and host.is_usable
            host.is_to_be_examined = host.checks_matter or needs_rehearsal(host)
            host.variable_names, host.run_settings = frozenset(), None
        self._store.save(run, *hosts)
        first_round = self._enter(run, examining=True)
        return {**first_round, "sequel": "examine.yml"} if first_round["goes_on"] else self.plan()

    def plan(self) -> dict[str, Any]:
        run, now = self._store.load(RunState), time.time()
        hosts, mode = list(run.hosts.values()), run.settings.mode
        plan_run(run, now, check_mode=self._ansible.check_mode)
        self._printer.say(describe_plan(run, now))
        self._store.remove(Dispatch)
        self._store.save(run, *hosts)
        return {
            "sequel": None if self._ansible.check_mode else "carry_out.yml",
            "stage": not (run.halted or mode is Mode.ROLLBACK),
            "parallel_downloads": run.settings.parallel_downloads,
        }

    def waves(self) -> dict[str, Any]:
        run = self._store.load(RunState)
        run.hosts = self._store.hosts(run.hosts)
        self._store.save(run)
        return self._enter(run, examining=False)

    def wait(self) -> dict[str, Any]:
        depth = sum(name.startswith(_ROUND_VARIABLE) for name in self._ansible.variables)
        entering = bool(self._ansible.arguments.get("entering"))
        return self._next_round(depth + entering, entering=entering)

    def report(self) -> dict[str, Any]:
        if self._ansible.check_mode:
            return {}
        summary = _report(self._store, self._store.load(RunState))
        # AWX keeps these as the job's artifacts.
        return {**summary, "ansible_stats": {"data": {"rollout": summary}, "per_host": False, "aggregate": False}}

    def _enter(self, run: RunState, *, examining: bool) -> dict[str, Any]:
        in_play = set(self._ansible.variables["ansible_play_hosts"])
        state = Dispatch(examining, [Batch(frozenset(run.hosts))], dropped=set(run.hosts) - in_play)
        state.offset = self._store.messages(0)[1]
        if examining and self._store.load(RunHooks).files[RunEvent.START]:
            state.run_event = RunEvent.START
        self._store.save(state)
        return self._next_round(1, entering=True)

    def _next_round(self, depth: int, *, entering: bool) -> dict[str, Any]:
        dispatcher = Dispatcher(self._store, self._printer, _context)
        own_host = str(self._ansible.variables["inventory_hostname"])
        chosen = dispatcher.next_round(depth, own_host, entering=entering)
        ignored = self._ansible.ignored_failures(own_host) if chosen.ignore_errors else None
        return {**_as_result(chosen), "ignored_before": ignored}

    def _hosts_of_the_run(self, names: Sequence[str]) -> dict[str, HostState]:
        """A host that the play has lost belongs to the run. One that it has ended or skipped on purpose does not."""
        in_play = set(self._ansible.variables["ansible_play_hosts"])
        unsurveyed = [name for name in names if not self._store.has_host(name)]
        absences = self._ansible.absences([name for name in unsurveyed if name not in in_play])
        hosts = self._store.hosts(names)
        for name in unsurveyed:
            if absences.get(name, Absence.ENDED) is Absence.ENDED:
                del hosts[name]
                continue
            host = hosts[name]
            with contextlib.suppress(FleetError):
                read_place(host, role_variables(self._ansible, self._ansible.variables_of(name)))
            host.down = True
            if absences[name] is Absence.UNREACHABLE:
                host.end(Outcome.UNREACHABLE, "Ansible could not reach it before the rollout began")
            else:
                host.end(Outcome.FAILED, "a task failed on it before the rollout began")
        return hosts

    def _load_task_files(self, run: RunState) -> RunHooks:
        """A bad file fails the hosts that have it. Raises if it is one of the run's own."""
        files, verdicts = TaskFiles(self._ansible), dict[str, "bool | FleetError"]()
        for host in run.hosts.values():
            for path in host.wishes.task_files:
                if path not in verdicts:
                    try:
                        verdicts[path] = files.shares_fate(path)
                    except FleetError as error:
                        verdicts[path] = error
                if isinstance(verdict := verdicts[path], FleetError) and host.is_usable:
                    host.end(Outcome.FAILED, str(verdict), verdict.code)
                    host.is_usable = False
                host.goes_alone = host.goes_alone or verdict is True
        gate, notify = (tuple(filter(None, [path])) for path in (run.settings.gate_tasks, run.settings.notify_tasks))
        sharing = frozenset(path for path in (*gate, *notify) if files.shares_fate(path))
        # The alerts that a bad version has set off must not stand in the way of leaving it.
        heed = (BuiltInHook.HEED_ALERTS.path,) if run.settings.alerts and run.settings.mode is Mode.ROLLOUT else ()
        announce = (BuiltInHook.ANNOUNCE.path,) if run.settings.webhook or run.settings.metrics_file else ()
        by_event = {
            RunEvent.START: heed if self._ansible.check_mode else announce,
            RunEvent.GATE: (*gate, *heed),
            RunEvent.SOAK: heed,
            RunEvent.WAVE: (*announce, *notify),
            RunEvent.HALT: announce,
            RunEvent.END: (*announce, *notify),
        }
        return RunHooks(by_event, sharing)


def _as_result(chosen: Round) -> dict[str, Any]:
    return {**plain(chosen), "hosts": dict.fromkeys(chosen.hosts, True), "goes_on": chosen.file is not None}


def _context(run: RunState, event: RunEvent) -> dict[str, object]:
    """What the gate and notify tasks see as rollout_context."""
    started = [number for number, wave in enumerate(run.waves, 1) if any(run.hosts[one].started for one in wave.hosts)]
    wave = max(started, default=0) if event is RunEvent.END else run.wave
    return {
        "event": event,
        "wave": wave,
        "waves": len(run.waves),
        "hosts": run.waves[wave - 1].hosts if wave else (),
        "totals": run.totals,
        "versions": run.versions,
        "halted": run.halted,
    }


def _report(store: Store, run: RunState) -> dict[str, Any]:
    hosts, printer = list(run.hosts.values()), Printer(store.directory)
    run.conclude()
    store.save(run, FailedCanaries.of(hosts), *hosts)
    report = build_report(run, time.time())
    paths = write_report(run.settings.report_dir, report, hosts)
    for warning in run.warnings:
        Display().warning(warning)
    printer.say(f"{describe_verdict(run)}\nReport: {paths['html']}\n        {paths['json']}")
    return {**{key: report[key] for key in ("clean", "halted", "stopped_after_wave", "totals", "versions")}, **paths}
