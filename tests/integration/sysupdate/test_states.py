"""What each state does, and the settings of a target."""

import hashlib
import os
import uuid

import pytest

from support.engine import define_file, define_slots, info, refused, steps, sysupdate, update
from support.host import GENERIC_TYPE, ROOT_TYPE, foobar_release
from support.tools import run

PARTIAL_ROOT_TYPE = "7a01d3c6-92ac-43e9-bd77-5726b602ad9d"


def publish(repository, *versions):
    repository.publish({f"a_{version}.raw": f"version {version}".encode() for version in versions})


def link(host):
    return os.readlink(host.path("/srv/a.raw"))


def test_present_makes_an_older_version_current_and_latest_moves_on(host, repository):
    define_file(host, repository.url, CurrentSymlink="a.raw")
    publish(repository, 2, 3)
    update(host)
    assert update(host, state="present", version="2")["previous_version"] == "3"
    assert link(host) == "a_2.raw"
    assert steps(update(host)) == ["link a.raw"] and link(host) == "a_3.raw"
    repository.requests.clear()
    assert steps(update(host, state="present", version=2)) == ["link a.raw"] and repository.downloads() == []
    assert "newest are 2, 3" in refused(host, "version_unavailable", state="present", version="9")


def test_what_the_link_points_at_is_evicted_last_and_never_dangles(host, repository):
    define_file(host, repository.url, CurrentSymlink="a.raw", InstancesMax=2)
    publish(repository, 2, 3, 4, 5)
    for version in "32":
        update(host, state="present", version=version)
    update(host, state="present", version="4")
    assert host.names("/srv") == ["a.raw", "a_2.raw", "a_4.raw"]
    host.boot("2")
    assert steps(update(host)) == ["acquire a_5.raw", "link a.raw", "remove a_4.raw", "install a_5.raw", "link a.raw"]
    assert steps(update(host, state="absent", version="5")) == ["link a.raw", "remove a_5.raw"]
    host.boot("1")
    assert steps(update(host, state="absent", version="2")) == ["unlink a.raw", "remove a_2.raw"]


def test_an_absolute_link_is_relative_and_gets_its_directory(host, repository):
    define_file(host, repository.url, CurrentSymlink="/etc/extensions/a.raw")
    publish(repository, 2, 3)
    update(host, state="present", version="2")
    assert os.readlink(host.path("/etc/extensions/a.raw")) == "../../srv/a_2.raw"
    host.path("/etc/extensions/a.raw").unlink()
    host.write("/etc/extensions/a.raw", "an image of the administrator's own")
    assert "is no symlink" in refused(host, "invalid_target")


def test_a_new_stage_replaces_the_last_and_keeps_installed_versions(host, repository):
    define_file(host, repository.url, InstancesMax=2)
    publish(repository, 2, 3, 4, 5)
    for state, version in (("present", 2), ("present", 3), ("staged", 4), ("staged", 5)):
        update(host, state=state, version=version)
    assert host.names("/srv") == [".sysupdate.pending.a_5.raw", "a_2.raw", "a_3.raw"]
    assert steps(update(host)) == ["remove a_2.raw", "install a_5.raw"]


def test_a_staged_extension_does_not_break_an_older_systemd_sysext(host, repository):
    host.write("/usr/lib/x86_64-linux-gnu/systemd/libsystemd-shared-257.so")
    define_file(host, repository.url, Path="/var/lib/extensions")
    publish(repository, 2)
    update(host, state="staged")
    assert host.names("/var/lib/extensions") == [".#sysupdate.pending.a_2.raw"]
    assert steps(update(host)) == ["install a_2.raw"]


@pytest.mark.parametrize("remove", [True, False])
def test_leftovers_of_systemd(host, repository, remove):
    define_file(host, repository.url, RemoveTemporary=remove)
    leftovers = [".#sysupdatea_2.raw0123456789abcdef", ".sysupdate.partial.a_2.raw"]
    for name in (*leftovers, ".#somebody-elses"):
        host.write(f"/srv/{name}", "half")
    publish(repository, 2)
    update(host)
    assert set(host.names("/srv")) == {".#somebody-elses", "a_2.raw", *([] if remove else leftovers)}
    assert host.path("/srv/a_2.raw").read_text() == "version 2"


@pytest.mark.parametrize("label", ["os_2", "_empty"])
def test_a_partial_slot_of_systemd_262_is_written_anew(host, repository, label):
    host.disk.create([("os_1", ROOT_TYPE, 1), (label, PARTIAL_ROOT_TYPE, 1)])
    define_slots(host, repository.url, MatchPartitionType="root-x86-64")
    repository.publish({"os_2.raw": b"all of it"})
    assert steps(update(host)) == [f"remove {label}", "acquire os_2.raw", "install os_2"]
    assert host.disk.read("os_2", 9) == b"all of it" and host.disk.partition("os_2")["type"].lower() == ROOT_TYPE


def test_min_version(host, repository):
    host.boot("3")
    define_file(host, repository.url, transfer={"MinVersion": "%A"})
    publish(repository, 2)
    result = update(host)
    assert not result["changed"] and result["warnings"] and info(host)["versions"][0]["obsolete"]
    refused(host, "version_obsolete", state="present", version="2")


def test_latest_never_steps_back_from_the_booted_version(host, repository):
    host.boot("3")
    host.write("/srv/a_3.raw")
    define_file(host, repository.url)
    define_file(host, repository.url, "60-b", pattern="b_@v.raw")
    repository.publish({"a_2.raw": b"a, second", "b_2.raw": b"b, second"})
    result = update(host)
    assert (result["changed"], result["version"]) == (False, "3") and "incomplete" in result["warnings"][0]


def test_a_boot_entry_is_last_in_and_first_out_whatever_its_file_is_called(host, repository):
    host.path("/efi").mkdir()
    define_file(host, repository.url, "10-kernel", pattern="k_@v.efi", Path="/", PathRelativeTo="boot", InstancesMax=9)
    define_file(host, repository.url, "20-root", InstancesMax=2)
    repository.publish({name: b"content" for version in "234" for name in (f"k_{version}.efi", f"a_{version}.raw")})
    for version in "23":
        update(host, state="present", version=version)
    assert steps(update(host))[2:] == ["remove k_2.efi", "remove a_2.raw", "install a_4.raw", "install k_4.efi"]


def test_patterns_with_directories(host):
    for version in "234":
        host.write(f"/media/os_{version}/a.raw", version)
    source = {"Type": "regular-file", "Path": "/media", "MatchPattern": "os_@v/a.raw"}
    host.define("a", source=source, target={"Path": "/srv", "MatchPattern": "v/@v/deep/a.img", "InstancesMax": 2})
    for version in "234":
        update(host, state="present", version=version)
    assert host.names("/srv/v") == ["3", "4"] and host.path("/srv/v/4/deep/a.img").read_text() == "4"


def test_file_wildcards_and_settings(host):
    digest = hashlib.sha256(b"content").hexdigest()
    host.write(f"/media/a_2_1700000000000000_750_1_7_{digest}", "content")
    source = {"Type": "regular-file", "Path": "/media", "MatchPattern": "a_@v_@t_@m_@r_@s_@h"}
    host.define("a", source=source, target={"Path": "/srv", "MatchPattern": "a_@v_@m_@s+@l-@d", "TriesDone": 1})
    update(host)
    status = host.path("/srv/a_2_750_7+3-1").stat()
    assert (status.st_mode & 0o777, status.st_mtime) == (0o550, 1_700_000_000)
    host.write(f"/media/a_3_1_644_0_7_{digest}", "changed")
    refused(host, "checksum_mismatch")


def test_partition_wildcards_and_settings(host, repository):
    host.disk.create([("_empty", ROOT_TYPE, 1)] * 2)
    identity = uuid.uuid4()
    source = "os_@v_@u_@f_@a_@g.raw"
    define_slots(host, repository.url, source=source, MatchPartitionType="root-x86-64", PartitionGrowFileSystem="no")
    repository.publish({f"os_2_{identity.hex}_0801000000000004_1_1.raw": b"content"})
    update(host)
    partition = host.disk.partition("os_2")
    assert (partition["uuid"].lower(), partition["attrs"]) == (str(identity), "LegacyBIOSBootable GUID:48,63")


def test_an_emptied_slot_gives_up_a_uuid_that_is_needed(host, repository):
    host.disk.create([("_empty", GENERIC_TYPE, 1)] * 2)
    identity = host.disk.partitions()[1]["uuid"]
    define_slots(host, repository.url, PartitionUUID=identity)
    repository.publish({"os_2.raw": b"content"})
    update(host)
    assert [partition["uuid"] == identity for partition in host.disk.partitions()] == [True, False]


def test_two_transfers_of_one_type_get_a_slot_each(host, repository):
    host.disk.create([("_empty", GENERIC_TYPE, size) for size in (3, 1, 2)] + [("_empty", ROOT_TYPE, 1)])
    host.write("/media/os_2", b"o" * 1000)
    host.write("/media/os_2_data", b"d" * 1_500_000)
    for name in ("os_@v", "os_@v_data"):
        source = {"Type": "regular-file", "Path": "/media", "MatchPattern": name}
        host.define(name.replace("@", ""), source=source, target={"Type": "partition", "Path": "/disk.img"})
    assert update(host)["version"] == "2"
    assert host.disk.labels() == ["_empty", "os_2", "os_2_data", "_empty"]
    assert not update(host)["changed"]


def test_the_types_on_the_disk_are_named_when_none_fits(host, repository):
    host.disk.create([("_empty", ROOT_TYPE, 1)] * 2)
    define_slots(host, repository.url, MatchPartitionType="")
    repository.publish({"os_2.raw": b"content"})
    assert "types on the disk are root-x86-64" in refused(host, "no_free_slot")


@pytest.mark.parametrize(("sector", "size"), [(1, 512), (2, 100), (-1, 512), (-33, 100)])
def test_a_damaged_table_is_read_and_repaired(host, repository, signer, sector, size):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("1"))
    with open(host.disk.path, "r+b") as disk:
        disk.seek(sector * 512, os.SEEK_SET if sector > 0 else os.SEEK_END)
        disk.write(b"\xff" * size)
    before = host.snapshot()
    assert "is damaged" in update(host)["warnings"][0] and host.snapshot() == before
    repository.publish(foobar_release("2"))
    assert update(host)["actions"][0]["action"] == "repair_table"
    host.disk.assert_sound()
    assert sysupdate(host, "list", keyring=signer.keyring).returncode == 0


def test_a_grown_disk_gets_its_backup_table_moved(host, repository):
    host.install_foobar(repository.url)
    run("truncate", "--size=+5M", host.disk.path)
    repository.publish(foobar_release("2"))
    update(host)
    host.disk.assert_sound()


def test_inline_transfers_and_explicit_sources(tmp_path, host):
    (tmp_path / "usb/images").mkdir(parents=True)
    (tmp_path / "usb/images/a_2.raw").write_text("content")
    source = {"type": "regular-file", "path": "/images", "path_relative_to": "explicit", "match_pattern": "a_@v.raw"}
    transfers = [{"source": source, "target": {"path": "/srv", "mode": "0600"}}]
    assert "transfer_source" in refused(host, "invalid_option", transfers=transfers)
    update(host, transfers=transfers, transfer_source=tmp_path / "usb")
    assert host.path("/srv/a_2.raw").stat().st_mode & 0o777 == 0o600


def test_boot_is_xbootldr_if_there_is_one(host, repository):
    publish(repository, 2)
    for anchor in ("esp", "boot"):
        define_file(host, repository.url, anchor, Path=f"/{anchor}", PathRelativeTo=anchor)
    assert "no boot partition" in refused(host, "invalid_target")
    host.path("/efi").mkdir()
    host.path("/boot/EFI").mkdir(parents=True)
    update(host)
    assert host.names("/efi/esp") == host.names("/boot/boot") == ["a_2.raw"]


def test_no_symlink_leads_out_of_root(tmp_path, host, repository):
    (tmp_path / "outside").mkdir()
    host.path("/srv").symlink_to(tmp_path / "outside")
    define_file(host, repository.url)
    publish(repository, 2)
    update(host)
    assert os.listdir(tmp_path / "outside") == [] and host.names(tmp_path / "outside") == ["a_2.raw"]
