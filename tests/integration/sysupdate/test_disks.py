"""Block devices: slots in use, sector sizes, the disk lock, and finding the disk."""

import fcntl
import json

import pytest

from support.engine import define_slots, refused, update
from support.host import GENERIC_TYPE, MIB, Host
from support.tools import require, require_root, run


@pytest.fixture
def attach():
    require_root()
    devices = []

    def attach(*arguments):
        devices.append(run("losetup", "--find", "--show", *arguments).stdout.strip())
        return devices[-1]

    yield attach
    for device in reversed(devices):
        run("losetup", "--detach", device, check=False)


def expose(host, mount, device):
    """A device's path resolves below root like any other."""
    host.write("/dev/disk")
    run("mount", "--bind", device, host.path("/dev/disk"))
    mount("--rbind", host.path("/dev"), host.path("/dev"))


def make_file_system(disk, label):
    require("mkfs.ext4")
    partition = disk.partition(label)
    offset, size = partition["start"] * 512, partition["size"] * 512
    run("mkfs.ext4", "-qF", "-E", f"offset={offset},nodiscard", disk.path, f"{size // 1024}k")
    return offset, size


@pytest.fixture
def three_slots(host, repository):
    host.disk.create([(label, GENERIC_TYPE, 2) for label in ("os_0", "os_1", "os_2")])
    define_slots(host, repository.url)
    repository.publish({"os_3.raw": b"third one"})


@pytest.mark.usefixtures("three_slots")
def test_a_mounted_slot_is_never_written_whatever_its_label(tmp_path, host, mount):
    offset, size = make_file_system(host.disk, "os_0")
    mount("-o", f"ro,loop,offset={offset},sizelimit={size}", host.disk.path, tmp_path / "mounted")
    assert "in use" in refused(host, "version_protected", state="absent", version="0")
    run("sfdisk", "--part-label", host.disk.path, 1, "_empty")
    update(host)
    assert host.disk.labels() == ["_empty", "os_1", "os_3"]


@pytest.mark.usefixtures("three_slots")
def test_a_block_device_with_a_mounted_partition(tmp_path, host, repository, mount, attach):
    make_file_system(host.disk, "os_0")
    device = attach("--partscan", host.disk.path)
    run("partx", "--update", device, check=False)
    mount("-o", "ro", f"{device}p1", tmp_path / "mounted")
    expose(host, mount, device)
    define_slots(host, repository.url, Path="/dev/disk")
    update(host)
    assert host.disk.labels() == ["os_0", "os_1", "os_3"] and host.disk.read("os_3", 9) == b"third one"
    assert run("blockdev", "--getsize64", f"{device}p3").stdout.strip() == str(2 * MIB)
    host.disk.assert_sound()

    # The same partition is in use when the disk is reached through its image file.
    host.boot("3")
    define_slots(host, repository.url, transfer={"ProtectVersion": "1"})
    repository.publish({"os_4.raw": b"fourth one"})
    assert f"mounted on {tmp_path}/mounted" in refused(host, "no_free_slot", unchanged=False)


@pytest.mark.parametrize("through_device", [False, True])
def test_sectors_of_4096_bytes(host, repository, mount, attach, through_device):
    run("truncate", "--size=5M", host.disk.path)
    device = attach("--sector-size=4096", host.disk.path)
    script = f'label: gpt\nsize=1MiB, type={GENERIC_TYPE}, name="os_1"\nsize=1MiB, type={GENERIC_TYPE}, name="_empty"\n'
    run("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", device, input=script)
    if through_device:
        expose(host, mount, device)
    define_slots(host, repository.url, Path="/dev/disk" if through_device else "/disk.img")
    repository.publish({"os_2.raw": b"second"})
    update(host)
    run("blockdev", "--flushbufs", device)
    slot = json.loads(run("sfdisk", "--json", device).stdout)["partitiontable"]["partitions"][1]
    assert slot["name"] == "os_2" and host.disk.path.read_bytes()[slot["start"] * 4096 :].startswith(b"second")
    assert "No problems found" in run("sgdisk", "-v", device).stdout


@pytest.mark.usefixtures("three_slots")
def test_a_read_only_device_is_refused_before_the_download(host, repository, mount, attach):
    expose(host, mount, attach("--read-only", host.disk.path))
    define_slots(host, repository.url, Path="/dev/disk")
    refused(host, "read_only")
    assert repository.downloads() == []


@pytest.mark.usefixtures("three_slots")
def test_the_lock_of_the_disk_is_honoured(host):
    with open(host.disk.path) as disk:
        fcntl.flock(disk, fcntl.LOCK_SH)
        assert "disk.img" in refused(host, "locked", lock_timeout=0)


def test_auto_finds_the_disk_that_root_is_mounted_from(tmp_path, host, repository, signer, mount):
    host.disk.create([("os_1", GENERIC_TYPE, 4), ("_empty", GENERIC_TYPE, 1)])
    offset, size = make_file_system(host.disk, "os_1")
    root = mount("-o", f"loop,offset={offset},sizelimit={size}", host.disk.path, tmp_path / "mounted")
    inner = Host(root, keyring=signer.keyring)
    define_slots(inner, repository.url, Path="auto")
    repository.publish({"os_2.raw": b"second"})
    inner.path("/layer").mkdir()
    mount("-t", "overlay", "-o", f"lowerdir={root}/layer:{root}/usr", "sysext", inner.path("/usr"))
    update(inner)
    assert host.disk.labels() == ["os_1", "os_2"]


@pytest.mark.parametrize("path", ["auto", "/usr"])
def test_a_root_that_is_only_a_directory_never_means_the_disk_around_it(tmp_path, host, repository, mount, path):
    host.disk.create([("os_1", GENERIC_TYPE, 4), ("_empty", GENERIC_TYPE, 1)])
    offset, size = make_file_system(host.disk, "os_1")
    inner = Host(mount("-o", f"loop,offset={offset},sizelimit={size}", host.disk.path, tmp_path / "mounted") / "tree")
    define_slots(inner, repository.url, Path=path)
    assert "never written" in refused(inner, "invalid_target", check_mode=True)
