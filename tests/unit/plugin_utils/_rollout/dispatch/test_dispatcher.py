"""When hosts get their processes. The test answers for the processes, through the run's real store."""

from collections import Counter

import pytest

from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch import dispatcher, host_process
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.clock import Clock
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.processes import Processes
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.rounds import Batch
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.store import Store
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet.events import Finished
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet.state import Condition
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.outcomes import Outcome, Result
from support.planning import planned, surveyed
from support.simulated_fleet import KeptReport


class Run:
    def __init__(self, directory, monkeypatch, hosts):
        self.names, self.store, clock = [f"node{number:03}" for number in range(hosts)], Store(str(directory)), Clock()
        hosts = [surveyed("1", "2", name=name) for name in self.names]
        run = planned(hosts, forks=50, waves=[21, 50], parallel_downloads=50)
        processes = Processes([Batch(frozenset(self.names))], has_hooks=False)
        self.store.save(run, dispatcher.Dispatch(processes, dispatcher.RunHooks({}), KeptReport(), clock.steady()))
        self.launches, self.most_processes, self.suspended_for, clock.sleep = Counter(), 0, 0, self._move_the_hosts_on
        monkeypatch.setattr(dispatcher, "is_running", lambda claimant: True)
        monkeypatch.setattr(dispatcher, "is_suspended", lambda claimant: self.suspended_for > 0)
        monkeypatch.setattr(host_process, "is_alive", lambda store, name: True)
        self.dispatcher = dispatcher.Dispatcher(self.store, clock, launch=self.launches.update)

    def finish(self):
        assert self.dispatcher.next_round(1, self.names[0], entering=True).file is None, "it needs no round of tasks"
        assert {host.outcome for host in self.dispatcher.run.hosts.values()} == {Outcome.UPDATED}

    def _move_the_hosts_on(self, seconds):
        processes = self.dispatcher._processes
        assert not (self.suspended_for and self.launches), "a suspended run has started a host"
        self.suspended_for = max(0, self.suspended_for - 1)
        self.most_processes = max(self.most_processes, len(processes.working | processes.parked))
        for host in map(self.dispatcher.run.hosts.get, processes.working):
            result = None if host.task.goal.errand == "stage" else Result(Outcome.UPDATED)
            self.store.post(Finished(host.name, 0, Condition(), result))


@pytest.mark.parametrize(("hosts", "once", "twice"), [(60, 60, 0), (200, 100, 100)])
def test_the_first_hosts_keep_the_process_of_their_download(tmp_path, monkeypatch, hosts, once, twice):
    run = Run(tmp_path, monkeypatch, hosts)
    run.finish()
    assert [run.launches[name] for name in run.names] == [1] * once + [2] * twice and run.most_processes <= 100


def test_a_suspended_run_starts_no_host(tmp_path, monkeypatch):
    run = Run(tmp_path, monkeypatch, 3)
    run.suspended_for = 5
    run.finish()
