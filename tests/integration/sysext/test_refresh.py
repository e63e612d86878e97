"""A refresh under load, on an old kernel, and cut short."""

import errno
import os
import signal
import subprocess
import sys

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._system.mounts import syscalls as mounts
from support.extensions import loop_devices, mounts_below
from support.tools import run, sample

WATCHER = """
import os, select, sys
looks = misses = 0
print(flush=True)
while not select.select([sys.stdin], [], [], 0)[0]:
    for path in sys.argv[1:] * 50:
        looks += 1
        misses += not os.path.exists(path)
print(looks, misses)
"""


def count_misses(paths, work, prefix=()):
    command = [*prefix, sys.executable, "-c", WATCHER, *map(str, paths)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as watcher:
        watcher.stdout.readline()
        work()
        looks, misses = map(int, watcher.communicate()[0].split())
    assert looks > 1000
    return misses


@pytest.fixture
def old_kernel(monkeypatch):
    """Before Linux 6.5 the flag for mounting beneath is unknown, as this one is to every kernel."""
    monkeypatch.setattr(mounts, "_MOVE_MOUNT_BENEATH", 1 << 30)


def test_a_hundred_refreshes_miss_no_look_up(host, extensions, merge):
    extensions.image("a")
    extensions.directory("b", files={"opt/b": ""})
    merge()
    paths = [host.path(path) for path in ("/usr/share/a", "/opt/b", "/usr/lib/os-release")]
    assert count_misses(paths, lambda: [merge(state="refreshed") for _ in sample(range(100), one_in=5)]) == 0
    assert mounts_below(host.root) == ["opt", "usr"] and loop_devices(host.root, expected=1) == 1
    merge(state="unmerged")
    assert mounts_below(host.root) == [] and loop_devices(host.root) == 0


def test_a_service_with_its_own_namespace_misses_nothing_either(host, extensions, merge, mount):
    mount("--bind", "--make-shared", host.root, host.root)
    extensions.image("a")
    merge(mutable="yes")

    def refresh():
        for _ in range(10):
            merge(state="refreshed")
        assert loop_devices(host.root, expected=1) == 1

    assert count_misses([host.path("/usr/share/a")], refresh, ["unshare", "--mount", "--propagation=slave"]) == 0


def test_an_old_kernel_falls_back_with_a_warning(host, extensions, merge, old_kernel):
    extensions.image("a")
    merge()
    extensions.image("b")
    assert ["Linux 6.5" in warning for warning in merge()["warnings"]] == [True]
    assert host.names("/usr/share") == ["a", "b"] and mounts_below(host.root) == ["usr"]
    assert loop_devices(host.root, expected=2) == 2
    # This shows that the watcher can see a gap.
    assert count_misses([host.path("/usr/share/a")], lambda: [merge(state="refreshed") for _ in range(30)]) > 0


def test_an_old_kernel_gets_the_old_overlay_back(host, extensions, merge, old_kernel, monkeypatch):
    extensions.image("a")
    merge()
    extensions.image("b")
    attach, failures = mounts.attach, [OSError(errno.ENOMEM, "Cannot allocate memory")]

    def attach_failing_once(tree, path, *, beneath=False):
        if failures and not beneath:
            raise failures.pop()
        attach(tree, path, beneath=beneath)

    monkeypatch.setattr(mounts, "attach", attach_failing_once)
    with pytest.raises(FleetError, match="allocate"):
        merge()
    assert host.names("/usr/share") == ["a"] and loop_devices(host.root, expected=1) == 1


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_mount_call_loses_nothing_and_one_rerun_finishes(host, extensions, merge, mount, tmp_path):
    mount("-t", "tmpfs", "tmpfs", host.path("/usr/lib/locale"))
    kept = host.write("/usr/lib/locale/kept")
    extensions.image("a", files={"usr/share/a": "", "opt/a": ""})
    merge(mutable="yes")
    settled = mounts_below(host.root)

    def killed_at(number):
        if pid := os.fork():
            return os.waitpid(pid, 0)[1] == signal.SIGKILL
        call, calls = mounts._call, iter(range(number))
        mounts._call = lambda *a: os.kill(os.getpid(), signal.SIGKILL) if next(calls, None) is None else call(*a)
        sys.modules["tempfile"].tempdir = str(tmp_path)
        try:
            merge()
        finally:
            os._exit(0)

    for number in range(1000):
        extensions.directory("b", files={"usr/share/b": str(number)})
        if not killed_at(number):
            break
        assert host.path("/usr/share/a").exists() and host.path("/opt/a").exists() and kept.exists()
        merge()
        assert host.path("/usr/share/b").read_text() == str(number) and mounts_below(host.root) == settled
    assert number > 20 and loop_devices(host.root, expected=1) == 1
    merge(state="unmerged")
    assert host.names("/var/lib/extensions.mutable") == ["opt", "usr"] and loop_devices(host.root) == 0


def test_a_running_program_keeps_its_files(host, extensions, merge):
    extensions.image("a")
    merge()
    with host.path("/usr/share/a").open() as file:
        merge(state="unmerged")
        assert file.read() == "a" and run("findmnt", host.path("/usr"), check=False).returncode == 1
    assert loop_devices(host.root) == 0
