"""Real kills, real faults of the storage, and two runs at once."""

import fcntl
import os
import random
import time

from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.state.names import temporary_path
from support.ansible import module_result, run_module, start_module
from support.downloads import noise, sha256
from support.engine import define_file, define_slots, refused, update
from support.host import GENERIC_TYPE, MIB, foobar_release
from support.interrupted_jobs import Scene
from support.tools import require, run, thorough


@thorough
def test_sigkill_at_seeded_moments_over_and_over(host, repository):
    scene = Scene(host, repository, size=400_000)
    chance = random.Random(6)

    def start_update():
        """Returns once the module has read the manifest and asks about the first payload, or has ended."""
        repository.requests.clear()
        process = start_module("sysupdate_transfer", root=host.root, http_backend="builtin")
        while len(repository.requests) < 3 and process.poll() is None:
            time.sleep(0.001)
        return process

    def go_back():
        update(host, state="absent", version="2")
        update(host, state="present", version="0")
        update(host, state="present", version="1")

    process = start_update()
    started = time.monotonic()
    assert module_result(process)["changed"]
    duration = time.monotonic() - started
    finished = scene.outcome(host)

    kills = 0
    while kills < 16:
        go_back()
        for _ in range(4):
            process = start_update()
            time.sleep(chance.random() * duration * 0.8)
            process.kill()
            process.communicate()
            kills += process.returncode == -9
            scene.assert_invariants(host)
        update(host)
        assert scene.outcome(host) == finished
        duration *= 0.9
    host.disk.assert_sound()
    scene.repart.assert_changes_nothing()


def test_finished_transfers_are_kept_when_a_later_one_fails(host, repository):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("2"))
    with open(host.disk.path) as disk:
        fcntl.flock(disk, fcntl.LOCK_EX)
        refused(host, "locked", lock_timeout=0, unchanged=False)
    # What is reused is hashed again, so the one that has rotted is fetched anew.
    with open(host.disk.path, "r+b") as disk:
        disk.seek(host.disk.partitions()[1]["start"] * 512)
        disk.write(b"rot")
    repository.requests.clear()
    assert update(host)["version"] == "2"
    assert [name.rpartition(".")[0][-6:] for name in repository.downloads()] == ["verity"]


def test_a_read_only_target_is_refused_before_anything_else_changes(host, repository, mount):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("2"))
    mount("-o", "bind,ro", host.path("/efi"), host.path("/efi"))
    assert "efi is mounted read-only" in refused(host, "read_only")


def test_a_real_io_error(tmp_path, host, repository, mount):
    """The file system is larger than the space behind its loop device, so writes fail on their way down."""
    require("mkfs.ext4")
    backing = mount("-t", "tmpfs", "-o", "size=3M", "tmpfs", tmp_path / "backing") / "image"
    run("truncate", "--size=32M", backing)
    run("mkfs.ext4", "-q", "-O", "^has_journal", backing)
    mount("-o", "loop", backing, host.path("/srv"))
    define_file(host, repository.url)
    repository.publish({"a_1.raw": b"the old one"})
    update(host)
    repository.publish({"a_2.raw": noise(6 * MIB)})
    result = run_module("sysupdate_transfer", root=host.root, fails=True)
    assert result["error"] in ("io_error", "no_space") and "/srv" in result["msg"]
    assert host.names("/srv") == ["a_1.raw", "lost+found"]


def test_a_sparse_disk_image_on_a_full_file_system(host, repository, mount):
    mount("-t", "tmpfs", "-o", "size=1M", "tmpfs", host.path("/images"))
    host.disk.path = host.path("/images/disk.img")
    host.disk.create([("os_1", GENERIC_TYPE, 4), ("_empty", GENERIC_TYPE, 4)])
    define_slots(host, repository.url, Path="/images/disk.img")
    repository.publish({"os_2.raw": noise(3 * MIB)})
    assert "partition 2" in refused(host, "no_space", unchanged=False)
    assert host.disk.labels() == ["os_1", "_empty"]


def test_two_runs_at_once(host, repository):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("2"))
    lock = os.open(host.root, os.O_RDONLY)
    fcntl.flock(lock, fcntl.LOCK_EX)
    waiting = [start_module("sysupdate_transfer", root=host.root) for _ in range(2)]
    impatient = run_module("sysupdate_transfer", root=host.root, lock_timeout=0, fails=True)
    assert impatient["error"] == "locked" and repository.requests == []
    os.close(lock)
    assert sorted(module_result(process)["changed"] for process in waiting) == [False, True]
    assert len(repository.downloads()) == 3
    host.disk.assert_sound()


def test_a_file_planted_under_the_temporary_name_is_not_written_through(host, repository):
    define_file(host, repository.url, RemoveTemporary="no")
    repository.publish({"a_2.raw": b"content"})
    victim = host.write("/srv/victim", "precious")
    for plant in (os.symlink, os.link):
        plant(victim, temporary_path(str(host.path("/srv/a_2.raw")), sha256(b"content")))
        update(host)
        assert (victim.read_text(), host.path("/srv/a_2.raw").read_text()) == ("precious", "content")
        update(host, state="absent", version="2")
