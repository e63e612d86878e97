"""When hosts get their processes. The test answers for the processes, through the run's real store."""

from dataclasses import replace

import pytest

from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch import dispatcher, host_process
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.clock import Clock
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.processes import Processes
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.rounds import Batch, TaskFile
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.store import Arrived, Store
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet.events import Finished, Progress
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet.state import Activity, Condition
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.outcomes import Outcome, Result
from support.planning import planned, surveyed
from support.simulated_fleet import KeptReport

NAMES = [f"node{number:03}" for number in range(200)]


def start_rounds(directory, monkeypatch, *, has_hooks):
    """For each round, how many of its hosts were kept waiting for it, and how many it started in all."""
    store, clock = Store(str(directory)), Clock()
    run = planned([surveyed("1", "2", name=name) for name in NAMES], forks=50, waves=[21, 50], parallel_downloads=50)
    processes = Processes([Batch(frozenset(NAMES))], has_hooks)
    store.save(run, dispatcher.Dispatch(processes, dispatcher.RunHooks({}), KeptReport(), clock.steady()))

    def move_the_hosts_on(seconds):
        for host in map(current.run.hosts.get, current._processes.working):
            if host.task.goal.errand == "stage":
                store.post(Finished(host.name, 0, Condition()))
            elif host.account.activity is Activity.REBOOT:
                store.post(Finished(host.name, 0, Condition(), Result(Outcome.UPDATED)))
            else:
                store.post(Progress(host.name, 0, Activity.REBOOT, replace(host.condition, running=None)))

    clock.sleep, rounds = move_the_hosts_on, []
    monkeypatch.setattr(dispatcher, "is_running", lambda claimant: True)
    monkeypatch.setattr(dispatcher, "is_suspended", lambda claimant: False)
    monkeypatch.setattr(host_process, "is_alive", lambda store, name: True)
    while True:
        current = dispatcher.Dispatcher(store, clock, None)
        chosen = current.next_round(1, NAMES[0], entering=not rounds)
        if chosen.file is not TaskFile.START:
            assert {host.outcome for host in current.run.hosts.values()} == {Outcome.UPDATED}
            return rounds
        rounds.append((len(current._processes.working.intersection(chosen.hosts)), len(chosen.hosts)))
        for name in chosen.hosts:
            store.post(Arrived(name))


@pytest.mark.parametrize(
    ("has_hooks", "rounds"),
    [
        (False, [(50, 100), (50, 100), (0, 21), (0, 50), (0, 29)]),
        (True, [(50, 100), (50, 100), (21, 71), (29, 29)]),
    ],
)
def test_the_first_hosts_keep_the_process_of_their_download_and_later_ones_get_theirs_ahead_unless_tasks_would_wait(
    tmp_path, monkeypatch, has_hooks, rounds
):
    assert start_rounds(tmp_path, monkeypatch, has_hooks=has_hooks) == rounds
