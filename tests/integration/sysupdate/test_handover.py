"""A host changes hands between the collection and real systemd-sysupdate in the middle of an update."""

import os
import signal
import threading
import time
from http.server import SimpleHTTPRequestHandler

import pytest

from support.engine import define_file, info, steps, sysupdate, sysupdate_process, update
from support.host import ROOT_TYPE, VERITY_TYPE, Host, foobar_content, foobar_release, foobar_uuid
from support.power_cut import Recorder
from support.repart import Repart
from support.systemd import RELEASES

KERNEL = "/efi/EFI/Linux/foobarOS_2+3-0.efi"


@pytest.fixture
def foobar(host, repository):
    """Version 1 is booted, version 0 has to make room, and version 2 is on offer."""
    host.install_foobar(repository.url)
    repository.publish(foobar_release("0"))
    update(host, state="present", version="0")
    repository.publish(foobar_release("2"))
    return host


def assert_finished(host, *, by_systemd=None):
    """systemd 262 ignores ReadOnly= on the partitions that it installs."""
    flags = ("GUID:60", None) if by_systemd == 262 else ("GUID:60",)
    assert host.disk.labels() == ["foobarOS_1_verity", "foobarOS_2_verity", "foobarOS_1", "foobarOS_2"]
    for part, number, kind in (("verity", 2, VERITY_TYPE), ("root", 4, ROOT_TYPE)):
        entry = host.disk.partition(number)
        assert (entry["type"].lower(), entry["uuid"].lower()) == (kind, str(foobar_uuid(part, "2")))
        assert entry.get("attrs") in flags and host.disk.read(number, 20_000) == foobar_content(part, "2")
    assert host.names("/efi/EFI/Linux") == ["foobarOS_1.efi", os.path.basename(KERNEL)]
    assert host.path(KERNEL).read_bytes() == foobar_content("kernel", "2")
    assert not update(host)["changed"] and not any(entry["staged"] for entry in info(host)["versions"])


@pytest.mark.parametrize("release", RELEASES)
def test_systemd_finishes_what_we_staged(foobar, signer, release):
    update(foobar, state="staged")
    sysupdate(foobar, "update", keyring=signer.keyring, release=release)
    assert_finished(foobar, by_systemd=release)


@pytest.mark.parametrize("release", RELEASES)
def test_systemd_finishes_wherever_we_were_killed(tmp_path, foobar, signer, release):
    """During a stage and its commit, after each step that changes the labels or the boot entries."""
    with Recorder(foobar.root).recording() as recorder:
        update(foobar, state="staged")
        update(foobar)
    seen = set()
    for number, state in enumerate(recorder.kill_states()):
        state.build(tmp_path / f"killed-{number}")
        killed = Host(tmp_path / f"killed-{number}", version=None)
        looks = (*killed.disk.labels(), *killed.names("/efi/EFI/Linux"))
        if looks not in seen:
            seen.add(looks)
            sysupdate(killed, "update", keyring=signer.keyring, release=release)
            assert_finished(killed, by_systemd=release)
    assert len(seen) >= 8


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("payload", ["root.xz", "efi"])
def test_we_finish_where_systemd_was_killed_in_a_download(foobar, repository, signer, monkeypatch, release, payload):
    stalled, killed = threading.Event(), threading.Event()

    def stall(handler, source, output):
        data = source.read()
        if handler.path.endswith(payload) and not killed.is_set():
            output.write(data[: len(data) // 2])
            stalled.set()
            killed.wait(60)
        else:
            output.write(data)

    monkeypatch.setattr(SimpleHTTPRequestHandler, "copyfile", stall)
    repart = Repart(foobar.disk)
    process = sysupdate_process(foobar, "update", keyring=signer.keyring, release=release)
    try:
        assert stalled.wait(60)
        deadline = time.monotonic() + 30
        while (release, payload) == (262, "efi") and not any(
            "partial" in one for one in foobar.names("/efi/EFI/Linux")
        ):
            assert time.monotonic() < deadline
            time.sleep(0.05)
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        killed.set()
    if release == 262:
        assert "Vacuum it" in sysupdate(foobar, "update", keyring=signer.keyring, release=262, check=False).stderr
    update(foobar, state="staged")
    repart.collect(foobar.disk).assert_changes_nothing()
    update(foobar)
    assert_finished(foobar)


@pytest.mark.parametrize("release", RELEASES)
def test_we_finish_where_systemd_stopped_between_two_names(foobar, signer, release):
    """A link that cannot be made stops it once the first partition is installed."""
    foobar.write("/file")
    drop_in = foobar.write("/etc/sysupdate.d/50-verity.transfer.d/stop.conf", "[Target]\nCurrentSymlink=/file/link\n")
    assert sysupdate(foobar, "update", keyring=signer.keyring, release=release, check=False).returncode != 0
    assert foobar.disk.partition("foobarOS_2_verity")["type"].lower() == VERITY_TYPE
    drop_in.unlink()
    assert steps(update(foobar))[-2:] == ["install foobarOS_2", "install foobarOS_2+3-0.efi"]
    assert_finished(foobar, by_systemd=release)


@pytest.mark.parametrize("states", [["present"], ["staged", "present"]])
def test_we_install_what_systemd_acquired_with_no_network(foobar, repository, signer, states):
    sysupdate(foobar, "acquire", keyring=signer.keyring, release=262)
    assert info(foobar, offline=True)["versions"][0]["staged"]
    repository.requests.clear()
    for state in states:
        assert update(foobar, state=state, version="2")["changed"]
    assert repository.downloads() == []
    assert_finished(foobar)


@pytest.mark.parametrize("release", RELEASES)
def test_a_staged_slot_that_systemd_used_for_another_version_is_not_installed(foobar, repository, signer, release):
    update(foobar, state="staged")
    repository.publish(foobar_release("3"))
    sysupdate(foobar, "update", keyring=signer.keyring, release=release)
    assert sum(step.startswith("acquire") for step in steps(update(foobar, state="present", version="2"))) == 3
    assert foobar.disk.read("foobarOS_2", 20_000) == foobar_content("root", "2")


def test_systemd_installs_staged_files_with_no_network(host, repository):
    define_file(host, repository.url)
    define_file(host, repository.url, "60-b", pattern="b_@v.raw")
    repository.publish({"a_2.raw": b"the first part", "b_2.raw": b"the second part"})
    update(host, state="staged")
    sysupdate(host, "update", "--offline", release=262)
    assert host.names("/srv") == ["a_2.raw", "b_2.raw"]
