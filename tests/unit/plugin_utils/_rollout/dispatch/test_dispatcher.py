"""When hosts get their processes. The test answers for the processes, through the run's real store."""

import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._trial.protocol import Claimant
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch import dispatcher, host_process
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.rounds import Batch, TaskFile
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.store import Arrived, Progress, Store
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.waves import parse_amount
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.report.printer import Printer
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.routes import Activity, Route
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.run_state import (
    HostState,
    Outcome,
    RunState,
    RunTerms,
    Wave,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.scheduler import RunEvent
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import Mode, RunSettings

NAMES = [f"node{number:03}" for number in range(200)]


def start_rounds(directory, monkeypatch, files):
    """For each round, how many of its hosts were kept waiting for it, and how many it started in all."""
    store = Store(str(directory))
    hosts = {name: HostState(name, route=Route.UPDATE) for name in NAMES}
    waves = tuple(Wave(tuple(NAMES[a:b])) for a, b in ((0, 21), (21, 71), (71, 121), (121, 171), (171, 200)))
    terms = RunTerms(Claimant("", "", "", ""), Mode.ROLLOUT, 50)
    run = RunState(
        terms,
        RunSettings(Mode.ROLLOUT, (), parse_amount(0, "budget", may_be_zero=True)),
        time.time(),
        hosts,
        waves=waves,
    )
    store.save(run, dispatcher.Dispatch(False, [Batch(frozenset(NAMES))]), dispatcher.RunHooks(files))

    def move_the_hosts_on(seconds):
        for name in current._state.working:
            host = replace(current.run.hosts[name])
            if host.activity is Activity.REBOOT:
                host.order, host.outcome, host.down = None, Outcome.UPDATED, False
            host.turn_to(Activity.REBOOT if host.order else None, time.time())
            store.post(Progress(host, resting=not host.order))

    monkeypatch.setattr(dispatcher, "time", SimpleNamespace(time=time.time, sleep=move_the_hosts_on))
    monkeypatch.setattr(dispatcher, "is_running", lambda claimant: True)
    monkeypatch.setattr(host_process, "is_alive", lambda store, name: True)
    rounds = []
    while True:
        current = dispatcher.Dispatcher(store, Printer(str(directory)), lambda run, event: {})
        chosen = current.next_round(1, NAMES[0], entering=not rounds)
        if chosen.file is not TaskFile.START:
            assert {host.outcome for host in current.run.hosts.values()} == {Outcome.UPDATED}
            return rounds
        rounds.append((sum(bool(current.run.hosts[name].order) for name in chosen.hosts), len(chosen.hosts)))
        for name in chosen.hosts:
            store.post(Arrived(name))


@pytest.mark.parametrize(
    ("files", "rounds"),
    [
        ({}, [(21, 100), (0, 21), (0, 50), (0, 29)]),
        ({RunEvent.END: ("notify.yml",)}, [(21, 100), (21, 71), (29, 29)]),
    ],
    ids=["no tasks", "tasks of the operator's"],
)
def test_a_wave_gets_its_processes_while_the_one_before_reboots_unless_tasks_would_wait(
    tmp_path, monkeypatch, files, rounds
):
    assert start_rounds(tmp_path, monkeypatch, files) == rounds
