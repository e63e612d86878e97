"""Cuts the power at every step of each job. support/power_cut.py has the model."""

import errno
import os
import re
import shutil
from dataclasses import replace

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.state import snapshot
from support.host import Host
from support.interrupted_jobs import JOBS, prepare
from support.power_cut import Recorder
from support.tools import CHECKOUT, sample


@pytest.fixture
def tmp_path(tmp_path, request):
    """Syncs are recorded and need not be waited for, so root works in memory."""
    if os.geteuid() == 0:
        request.getfixturevalue("mount")("-t", "tmpfs", "tmpfs", tmp_path)
    return tmp_path


def record(host, job):
    with Recorder(host.root).recording() as recorder:
        job(host)
    assert recorder.saw_everything()
    return recorder


def crashed_hosts(tmp_path, states):
    for state in states:
        state.build(tmp_path / "crashed")
        yield Host(tmp_path / "crashed", version=None)
        shutil.rmtree(tmp_path / "crashed")


def documented_count(name):
    page = (CHECKOUT / "docs/trust.md").read_text()
    return int(re.search(rf"^\| {name} \| (\d+) \|", page, re.MULTILINE)[1])


@pytest.mark.parametrize("name", JOBS)
def test_every_crash_state_holds_the_invariants_and_one_rerun_finishes(tmp_path, host, repository, name):
    scene, job = prepare(host, repository, name)
    before = scene.outcome(host)
    recorder = record(host, job)
    finished = scene.outcome(host)
    assert finished != before
    host.disk.assert_sound()
    states = list(recorder.crash_states())
    assert len(states) == documented_count(name)
    for crashed in crashed_hosts(tmp_path, sample(states, one_in=6)):
        scene.assert_invariants(crashed)
        repository.requests.clear()
        job(crashed)
        scene.assert_invariants(crashed)
        assert scene.outcome(crashed) == finished
        assert name != "commit" or not repository.downloads()
        assert name != "stage over pending types" or not repository.downloads()
    if name == "stage over pending types":
        # The tables that it starts from are the ones that systemd-repart refuses.
        scene.repart.clear().collect(host.disk)
    scene.repart.assert_changes_nothing()


@pytest.mark.parametrize(
    ("files", "complaint"),
    [
        (("table.py",), "sfdisk|lost its|lacks its|unverified"),
        (("durable.py",), "lacks its|dangles|unverified"),
        (("sink.py", "file.py", "partition.py"), "unverified"),
    ],
)
def test_a_missing_sync_is_noticed(tmp_path, host, repository, files, complaint):
    scene, job = prepare(host, repository, "update")
    recorder = record(host, job)
    with pytest.raises(AssertionError, match=complaint):
        # Only a part that has its name can break an invariant, so the search starts at the end.
        for crashed in crashed_hosts(tmp_path, list(recorder.crash_states(without_syncs_from=files))[::-1]):
            scene.assert_invariants(crashed)


def test_a_swapped_install_order_is_noticed(tmp_path, host, repository, monkeypatch):
    scene, job = prepare(host, repository, "update")
    read_installed = snapshot.read_installed

    def reversed_targets(*arguments):
        installed = read_installed(*arguments)
        return replace(installed, targets=installed.targets[::-1])

    monkeypatch.setattr(snapshot, "read_installed", reversed_targets)
    with pytest.raises(AssertionError, match=r"boot entry kernel \d lacks"):
        for crashed in crashed_hosts(tmp_path, record(host, job).crash_states()):
            scene.assert_invariants(crashed)


@pytest.mark.parametrize(("name", "error"), [("update", errno.EIO), ("update into a spare slot", errno.ENOSPC)])
def test_a_failure_of_any_one_call_loses_nothing(tmp_path, host, repository, name, error):
    scene, job = prepare(host, repository, name)
    shutil.copytree(host.root, tmp_path / "start", symlinks=True)
    calls = sample(range(1, record(host, job).calls + 1), one_in=10)
    finished = scene.outcome(host)
    # A file system that is said to be full does need the room of the old version.
    scene.spare = False
    failures = 0
    for number in calls:
        shutil.rmtree(host.root)
        shutil.copytree(tmp_path / "start", host.root, symlinks=True)
        try:
            with Recorder(host.root, fail_at=number, error=error).recording():
                job(host)
        except FleetError as failure:
            assert str(host.root) in str(failure)
            failures += 1
            scene.assert_invariants(host)
            job(host)
        scene.assert_invariants(host)
        assert scene.outcome(host) == finished
    assert failures > len(calls) // 4
    scene.repart.assert_changes_nothing()
