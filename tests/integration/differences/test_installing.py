"""The tables Installing and removing, and Staging. The host runs version 1."""

import io
import os
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import SimpleHTTPRequestHandler

import pytest

from support.engine import define_file, define_slots
from support.host import GENERIC_TYPE, MIB, ROOT_TYPE, foobar_uuid
from support.tools import run

DATA = b"some content"
KERNELS = {"Path": "/EFI/Linux", "PathRelativeTo": "esp"}


@pytest.fixture
def offer(repository):
    return lambda *names: repository.publish(dict.fromkeys(names, DATA))


@pytest.fixture
def files(host, repository):
    def files(*versions, **target):
        define_file(host, repository.url, **{"InstancesMax": 2, **target})
        for version in versions:
            host.write(f"/srv/a_{version}.raw", DATA)

    return files


@pytest.fixture
def slots(host, repository):
    def slots(*labels, sizes=(1, 1, 1, 1), kind=GENERIC_TYPE, **target):
        define_slots(host, repository.url, MatchPartitionType=kind, **target)
        host.disk.create([(label, kind, size) for label, size in zip(labels, sizes)])

    return slots


@pytest.fixture
def on_download(monkeypatch):
    """Calls a function in the server, before it sends a payload."""

    def on_download(function):
        def copy(handler, source, output):
            if "SHA256SUMS" not in handler.path:
                function()
            output.write(source.read())

        monkeypatch.setattr(SimpleHTTPRequestHandler, "copyfile", copy)

    return on_download


def test_the_running_version_is_the_oldest(host, slots, offer, tool):
    slots("os_1", "os_2")
    offer("os_3.raw")
    assert tool.update()
    tool.expects("os_1" in host.disk.labels(), False, False, True)


def test_a_slot_in_use(host, slots, offer, tool, mount):
    slots("_empty", "os_1", sizes=(2, 2))
    run("mkfs.ext2", "-q", "-E", f"offset={MIB}", host.disk.path, "2M")
    mount("-o", f"ro,loop,offset={MIB},sizelimit={2 * MIB}", host.disk.path, host.path("/mnt"))
    offer("os_2.raw")
    tool.update()
    tool.expects(host.disk.read(1, len(DATA)) == DATA, True, True, False)


def test_when_old_versions_go(host, files, offer, tool, on_download):
    files("2", "3")
    offer("a_4.raw")
    seen = []
    on_download(lambda: seen.append(host.path("/srv/a_2.raw").exists()))
    assert tool.update() and host.names("/srv") == ["a_3.raw", "a_4.raw"]
    tool.expects(seen[-1], False, False, True)


def test_a_label_that_is_too_long(host, slots, offer, tool):
    slots("os_2", "os_3")
    offer(f"os_{'4' * 40}.raw")
    assert not tool.update()
    tool.expects("os_2" in host.disk.labels(), False, True, True)


def test_no_slot_can_be_freed(host, files, slots, offer, tool):
    files("2", "3")
    slots("os_1", "os_3", transfer={"ProtectVersion": "1\nProtectVersion=3"})
    offer("a_4.raw", "os_4.raw")
    assert not tool.update()
    tool.expects("a_2.raw" in host.names("/srv"), False, False, True)


def test_free_slots_of_two_sizes(repository, slots, tool):
    slots("_empty", "_empty", sizes=(1, 3))
    repository.publish({"os_2.raw": b"x" * 2 * MIB})
    tool.expects(tool.update(), False, False, True)


def test_two_transfers_of_one_type(host, repository, slots, offer, tool):
    slots(*["_empty"] * 4)
    define_slots(host, repository.url, "60-b", source="b_@v.raw", MatchPattern="b_@v")
    offer("os_2.raw", "b_2.raw")
    tool.update()
    tool.expects({"os_2", "b_2"} <= set(host.disk.labels()), False, True, True)


def test_a_free_slot_has_the_new_uuid(host, slots, offer, tool):
    uuid = str(foobar_uuid("os", "2"))
    slots("_empty", "_empty", "_empty", sizes=(1, 2, 3), PartitionUUID=uuid)
    host.disk.change(2, uuid=uuid)
    offer("os_2.raw")
    assert tool.update()
    tool.expects([each["uuid"].lower() for each in host.disk.partitions()].count(uuid), 2, 2, 1)


def test_an_emptied_slot_that_sorts_highest(host, slots, offer, tool):
    slots("debian_0", "debian_1", "debian_2", kind=ROOT_TYPE, MatchPattern="debian_@v", InstancesMax=2)
    offer("os_2.raw")
    assert tool.update(verb="vacuum")
    tool.expects(host.disk.partition("_empty").get("attrs"), None, None, "GUID:63")


def test_a_single_slot(slots, offer, tool):
    slots("_empty")
    offer("os_2.raw")
    tool.expects(tool.update(), False, False, True)


def test_the_order_of_names(host, repository, files, offer, tool):
    define_file(host, repository.url, "10-kernel", pattern="os_@v.efi", **KERNELS)
    host.path("/efi/EFI/Linux").mkdir(parents=True)
    files()
    offer("a_2.raw", "os_2.efi")
    assert tool.update()
    kernel, other = (host.path(path).stat().st_ctime_ns for path in ("/efi/EFI/Linux/os_2.efi", "/srv/a_2.raw"))
    tool.expects(kernel > other, False, False, True)


def test_the_entry_of_a_removed_partition(host, repository, slots, offer, tool):
    slots("os_0", "os_1", kind=ROOT_TYPE)
    define_file(host, repository.url, "70-kernel", pattern="os_@v.efi", InstancesMax=5, **KERNELS)
    for version in "01":
        host.write(f"/efi/EFI/Linux/os_{version}.efi", DATA)
    offer("os_2.raw", "os_2.efi")
    assert tool.update() and "os_0" not in host.disk.labels()
    tool.expects("os_0.efi" in host.names("/efi/EFI/Linux"), True, True, False)


def test_the_link_points_at_an_old_version(host, files, offer, tool):
    files("2", "3", "4", CurrentSymlink="current")
    offer("a_4.raw")
    host.path("/srv/current").symlink_to("a_2.raw")
    assert tool.update(verb="vacuum")
    tool.expects(host.path("/srv/current").exists(), False, False, True)


def test_the_link_of_an_installed_version(host, files, offer, tool):
    files("2", CurrentSymlink="current")
    offer("a_2.raw")
    assert tool.update()
    tool.expects(host.path("/srv/current").exists(), False, False, True)


def test_the_directory_of_the_link(host, files, offer, tool):
    files(CurrentSymlink="/etc/new/current")
    offer("a_2.raw")
    tool.update()
    tool.expects(host.path("/etc/new/current").exists(), False, True, True)


@pytest.mark.parametrize("name", ["a_2.raw", "current"])
def test_something_else_has_the_name(host, files, offer, tool, name):
    files("1", CurrentSymlink="current")
    os.mkfifo(host.path(f"/srv/{name}"))
    offer("a_2.raw")
    tool.expects(tool.update(), True, True, False)


def test_the_newest_version_is_not_whole(host, repository, files, offer, tool):
    files("1", "3", InstancesMax=5)
    define_file(host, repository.url, "60-b", pattern="b_@v.raw")
    host.write("/srv/b_1.raw", DATA)
    offer("a_0.raw", "b_0.raw")
    tool.update()
    tool.expects("a_0.raw" in host.names("/srv"), True, True, False)


def test_a_source_lacks_a_part_that_is_installed(host, repository, files, offer, tool):
    files("2")
    define_file(host, repository.url, "60-b", pattern="b_@v.raw")
    offer("b_2.raw")
    tool.update("2")
    tool.expects("b_2.raw" in host.names("/srv"), False, False, True)


@pytest.mark.parametrize("version", ["2", "3"])
def test_a_feature_is_off(host, repository, files, slots, offer, tool, version):
    files("2")
    slots("os_2", "_empty", transfer={"Features": "off"})
    define_file(host, repository.url, "60-b", pattern="b_@v.raw", transfer={"Features": "off"})
    host.write("/etc/sysupdate.d/off.feature", "[Feature]\n")
    file = host.write("/srv/b_2.raw", DATA)
    offer(f"a_{version}.raw")
    assert tool.update()
    tool.expects((file.exists(), "os_2" in host.disk.labels()), *[(version == "2", True)] * 2, (False, False))


def test_temporary_files_of_others(host, files, offer, tool):
    files()
    file = host.write("/srv/.#editor")
    offer("a_2.raw")
    assert tool.update()
    tool.expects(file.exists(), False, False, True)


@pytest.mark.parametrize(("member", "size"), [("../out", None), ("in", 1024)])
def test_a_bad_archive(host, repository, tool, member, size):
    source = {"Type": "url-tar", "Path": repository.url, "MatchPattern": "a_@v.tar"}
    host.define("a", source=source, target={"Type": "directory", "Path": "/srv", "MatchPattern": "a_@v"})
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w", format=tarfile.USTAR_FORMAT) as archive:
        for name in (member, "second"):
            (entry := tarfile.TarInfo(name)).size = len(DATA)
            archive.addfile(entry, io.BytesIO(DATA))
    repository.publish({"a_2.tar": buffer.getvalue()[:size]})
    tool.expects(tool.update(), bool(size), bool(size), False)


def test_zstd(host, files, offer, tool):
    files(source="a_@v.raw.zst")
    offer("a_2.raw.zst")
    assert tool.update()
    tool.expects(host.path("/srv/a_2.raw").read_bytes() == DATA, False, True, True)


def test_two_runs_at_once(host, files, offer, tool, on_download):
    """The second starts while the first waits for its payload."""
    files()
    offer("a_2.raw")
    first, second, ended = threading.Event(), threading.Event(), threading.Event()

    def hold():
        (second if first.is_set() else first).set()
        ended.wait(60)

    on_download(hold)
    with ThreadPoolExecutor() as pool:
        pool.submit(tool.update)
        assert first.wait(60)
        later = pool.submit(tool.update)
        outcome = "goes on" if second.wait(15) else "fails" if later.done() else "waits"
        ended.set()
    tool.expects(outcome, "goes on", "goes on", "waits")


@pytest.mark.parametrize("key", ["ReadOnly", "PartitionNoAuto", "PartitionGrowFileSystem"])
def test_single_flags(host, slots, offer, tool, key):
    slots("_empty", "_empty", kind=ROOT_TYPE, **{key: "yes"})
    offer("os_2.raw")
    assert tool.update()
    tool.expects("attrs" in host.disk.partition("os_2"), True, False, True)


def test_a_slot_that_is_being_written(host, slots, offer, tool, on_download):
    slots("_empty", "os_1")
    offer("os_2.raw")
    seen = []
    on_download(lambda: seen.append(host.disk.partition(1)))
    assert tool.update()
    is_same_type = seen[-1]["type"].lower() == GENERIC_TYPE
    tool.expects((seen[-1]["name"], is_same_type), ("_empty", True), ("os_2", False), ("_empty", True))


def test_an_update_after_a_killed_download(host, files, offer, tool):
    """test_handover.py kills a real one."""
    files()
    host.write("/srv/.sysupdate.partial.a_2.raw" if tool.column != 257 else "/srv/.#sysupdatea_2.raw0123456789abcdef")
    offer("a_2.raw")
    tool.expects(tool.update(), True, False, True)


def test_only_some_parts_are_staged(host, repository, files, offer, tool):
    files()
    define_file(host, repository.url, "60-b", pattern="b_@v.raw")
    host.write("/srv/.sysupdate.pending.a_2.raw", DATA)
    offer("a_2.raw", "b_2.raw")
    tool.expects(tool.update(), True, False, True)


def test_a_staged_part_has_changed(host, slots, offer, tool):
    slots("_empty", "os_1")
    offer("os_2.raw")
    tool.expects(tool.update(verb="acquire"), False, True, True)
    host.disk.write(1, b"damage")
    assert tool.update()
    tool.expects(host.disk.read("os_2", len(DATA)) == DATA, True, False, True)
