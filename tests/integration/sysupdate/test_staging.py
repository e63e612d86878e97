"""A stage leaves the partition table to systemd-repart, outlives a reboot, and is believed only as far as it holds."""

import hashlib
import json
import shutil
import uuid

import pytest

from support.downloads import noise
from support.engine import configure, define_file, define_slots, info, refused, steps, update
from support.host import GENERIC_TYPE, ROOT_TYPE, VERITY_TYPE, foobar_content, foobar_release, foobar_uuid
from support.repart import Repart, discovers_a_read_only_root
from support.systemd import RELEASES, run_systemd
from support.tools import run

PENDING_TYPES = {"verity": "a0527bff-640d-406c-93e1-3059b3853391", "root": "64362e66-88a7-463b-b325-7af60c81be06"}
RECORD = "/efi/loader/imagefleet/staged-slots.json"
KERNEL = "foobarOS_2+3-0.efi"
IMAGE = noise(200_000)


@pytest.fixture
def foobar(host, repository):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("2"))
    return host


@pytest.fixture
def staged(host, repository):
    """Version 2 of `os` is staged in partition 2."""
    host.path("/efi").mkdir()
    host.disk.create([("os_1", GENERIC_TYPE, 1), ("_empty", GENERIC_TYPE, 1)])
    define_slots(host, repository.url)
    repository.publish({"os_2.raw": IMAGE})
    update(host, state="staged")
    reboot(host)
    return host


def reboot(host):
    shutil.rmtree(host.path("/var"), ignore_errors=True)


def staged_versions(host, **options):
    return [entry["version"] for entry in info(host, offline=True, **options)["versions"] if entry["staged"]]


def assert_installs_without_network(host, repository):
    repository.requests.clear()
    assert steps(update(host, state="present", version="2")) == [
        f"install {name}" for name in ("foobarOS_2_verity", "foobarOS_2", KERNEL)
    ]
    assert repository.downloads() == []
    for part, label, kind in (("verity", "foobarOS_2_verity", VERITY_TYPE), ("root", "foobarOS_2", ROOT_TYPE)):
        entry = host.disk.partition(label)
        assert (entry["type"].lower(), entry["uuid"].lower()) == (kind, str(foobar_uuid(part, "2")))
        assert entry["attrs"] == "GUID:60" and host.disk.read(label, 20_000) == foobar_content(part, "2")
    assert host.names("/efi/EFI/Linux") == ["foobarOS_1.efi", KERNEL]
    assert host.names("/efi/loader") == host.names("/var/lib") == []


def stage_as_1_0_0(host):
    """What release 1.0.0 leaves after `state: staged`, byte for byte."""
    receipts = {}
    for part, number, label, kind in (
        ("verity", 2, "foobarOS_2_verity", VERITY_TYPE),
        ("root", 4, "foobarOS_2", ROOT_TYPE),
    ):
        host.disk.change(number, label=label, type=PENDING_TYPES[part], uuid=foobar_uuid(part, "2"), attrs="GUID:60")
        host.disk.write(label, foobar_content(part, "2"))
        receipts[f"{kind}/{label}"] = part, f"foobarOS_2_{foobar_uuid(part, '2')}.{part}.xz"
    host.write(f"/efi/EFI/Linux/.sysupdate.pending.{KERNEL}", foobar_content("kernel", "2"))
    receipts[f"/efi/EFI/Linux/{KERNEL}"] = "kernel", "foobarOS_2.efi"
    manifest = {line[66:]: line[:64] for line in (host.root.parent / "repository/SHA256SUMS").read_text().splitlines()}
    written = {
        key: {
            "source": [manifest[name], True],
            "size": 20_000,
            "sha256": hashlib.sha256(foobar_content(part, "2")).hexdigest(),
        }
        for key, (part, name) in receipts.items()
    }
    host.write("/var/lib/imagefleet/receipts.json", json.dumps({"format": 1, "written": written}))


def test_a_stage_leaves_the_table_alone_and_outlives_var(foobar, repository):
    before = foobar.disk.partitions()
    update(foobar, state="staged")
    assert foobar.disk.partitions() == before
    assert foobar.names("/efi/EFI/Linux") == [f".#sysupdate.pending.{KERNEL}", "foobarOS_1.efi"]
    reboot(foobar)
    assert staged_versions(foobar) == ["2"]
    slot = {"version": "2", "name": "foobarOS_2", "state": "pending", "partition": 4, "protected": None}
    assert slot in info(foobar, offline=True)["transfers"][1]["instances"]
    assert not update(foobar, state="staged")["changed"]
    assert not update(foobar, state="present", version="1")["changed"]
    assert_installs_without_network(foobar, repository)


@pytest.mark.parametrize("has_receipts", [True, False])
def test_a_stage_of_1_0_0_installs(foobar, repository, has_receipts):
    stage_as_1_0_0(foobar)
    if not has_receipts:
        reboot(foobar)
    assert staged_versions(foobar) == ["2"]
    assert_installs_without_network(foobar, repository)


@pytest.mark.parametrize(("free_mib", "has_receipts", "complaint"), [(0, True, "fit"), (8, False, "Adding new")])
def test_staging_again_makes_a_stage_of_1_0_0_fit_for_repart(foobar, repository, free_mib, has_receipts, complaint):
    run("truncate", f"--size=+{free_mib}M", foobar.disk.path)
    run("sfdisk", "--quiet", "--relocate", "gpt-bak-std", foobar.disk.path)
    broken, healed = Repart(foobar.disk), Repart(foobar.disk)
    stage_as_1_0_0(foobar)
    if not has_receipts:
        reboot(foobar)
    with pytest.raises(AssertionError, match=complaint):
        broken.collect(foobar.disk).assert_changes_nothing()

    before = foobar.snapshot()
    planned = steps(update(foobar, state="staged", check_mode=True))
    assert foobar.snapshot() == before
    assert (
        steps(update(foobar, state="staged"))
        == planned
        == [f"stage {name}" for name in ("foobarOS_2_verity", "foobarOS_2", KERNEL)]
    )
    assert repository.downloads() == [] and not update(foobar, state="staged")["changed"]
    healed.collect(foobar.disk).assert_changes_nothing()
    reboot(foobar)
    assert_installs_without_network(foobar, repository)


@pytest.mark.parametrize("between", [[], ["1"], ["2"]])
def test_the_receipts_of_1_0_0_still_catch_a_change(foobar, between):
    stage_as_1_0_0(foobar)
    foobar.disk.write("foobarOS_2", b"rot")
    results = [update(foobar, state="staged", version=version) for version in between] + [update(foobar)]
    assert sum(step.startswith("acquire") for result in results for step in steps(result)) == 1
    assert foobar.disk.read("foobarOS_2", 20_000) == foobar_content("root", "2")


def test_a_stage_that_changed_on_disk_is_fetched_again(foobar):
    update(foobar, state="staged")
    foobar.disk.write(4, b"rot")
    foobar.write(f"/efi/EFI/Linux/.#sysupdate.pending.{KERNEL}", b"rot")
    assert staged_versions(foobar) == []
    result = update(foobar, state="present", version="2")
    assert len(result["warnings"]) == 2 and sum(step.startswith("acquire") for step in steps(result)) == 2
    assert foobar.disk.read("foobarOS_2", 20_000) == foobar_content("root", "2")
    assert foobar.path(f"/efi/EFI/Linux/{KERNEL}").read_bytes() == foobar_content("kernel", "2")


@pytest.mark.parametrize("state", ["present", "staged"])
def test_a_change_in_the_last_byte_is_found(staged, state):
    staged.disk.write(2, IMAGE[:-1] + bytes([IMAGE[-1] ^ 1]))
    assert steps(update(staged, state=state, version="2"))[:2] == ["remove os_2", "acquire os_2.raw"]
    assert staged.disk.read(2, len(IMAGE)) == IMAGE


def test_enabling_a_feature_hashes_its_stage_too(staged, repository):
    staged.boot("2")
    staged.write("/usr/lib/sysupdate.d/os.feature", "[Feature]\n")
    define_slots(staged, repository.url, transfer={"Features": "os"})
    staged.disk.write(2, IMAGE[:-1] + bytes([IMAGE[-1] ^ 1]))
    configure(staged, features=["os"])
    assert staged.disk.read("os_2", len(IMAGE)) == IMAGE


@pytest.mark.parametrize("change", [{"label": "theirs"}, {"type": ROOT_TYPE}])
def test_a_slot_that_was_relabelled_is_left_alone(staged, change):
    staged.disk.change(2, **change)
    assert staged_versions(staged) == []
    refused(staged, "no_free_slot")


def test_the_record_is_for_one_partition_of_one_disk(staged):
    entry = staged.disk.partitions()[1]
    staged.disk.change(2, uuid=uuid.uuid4())
    assert staged_versions(staged) == []
    staged.disk.change(2, uuid=entry["uuid"])
    assert staged_versions(staged) == ["2"]
    run("sfdisk", "--quiet", "--disk-id", staged.disk.path, uuid.uuid4())
    assert staged_versions(staged) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [("{", ""), ('"format": 2', '"format": 3'), ('"flags": 0', '"flags": -1'), ('"os_2"', "2"), ("200000", "2000000")],
)
def test_a_record_that_is_damaged_or_unknown_costs_a_download(staged, old, new):
    text = staged.path(RECORD).read_text()
    assert old in text
    staged.write(RECORD, text.replace(old, new))
    assert steps(update(staged))[-2:] == ["acquire os_2.raw", "install os_2"]


def test_no_other_component_takes_a_staged_slot(staged, repository):
    source = {"Type": "url-file", "Path": repository.url, "MatchPattern": "app_@v.raw"}
    target = {"Type": "partition", "Path": "/disk.img", "MatchPattern": "app_@v"}
    staged.define("app", source=source, target=target, directory="/usr/lib/sysupdate.app.d")
    repository.publish({"app_5.raw": b"an application"})
    assert "partition 2 (_empty) is staged as os_2" in refused(staged, "no_free_slot", component="app")
    assert not update(staged, component="app", state="vacuumed")["changed"]
    assert staged_versions(staged) == ["2"]
    assert steps(update(staged, state="vacuumed")) == ["remove os_2"]
    assert steps(update(staged, component="app", state="staged"))[-1] == "stage app_5"
    assert (staged_versions(staged), staged_versions(staged, component="app")) == ([], ["5"])


def test_a_stage_outlives_the_return_of_the_version_whose_slot_it_took(host, repository):
    """That version needs its UUID back, which the staged slot still has."""
    host.disk.create([("os_1", GENERIC_TYPE, 1), ("_empty", GENERIC_TYPE, 1), ("other", GENERIC_TYPE, 1)])
    define_slots(host, repository.url, source="os_@v_@u.raw")
    repository.publish({f"os_{version}_{foobar_uuid('os', version)}.raw": version.encode() * 9 for version in "02"})
    update(host, state="present", version="0")
    update(host, state="staged")
    host.disk.change(3, label="_empty")
    update(host, state="present", version="0")
    assert steps(update(host)) == ["install os_2"]
    uuids = [host.disk.partition(f"os_{version}")["uuid"].lower() for version in "02"]
    assert uuids == [str(foobar_uuid("os", version)) for version in "02"]


def test_a_removed_version_does_not_come_back_as_staged(staged):
    """A power cut after the commit can leave the record behind."""
    record = staged.path(RECORD).read_bytes()
    update(staged)
    staged.write(RECORD, record)
    update(staged, state="absent", version="2")
    assert staged_versions(staged) == []


def test_without_a_writable_boot_partition_the_record_is_in_var(staged, mount):
    update(staged, state="vacuumed")
    mount("-o", "bind,ro", staged.path("/efi"), staged.path("/efi"))
    mount("-t", "tmpfs", "tmpfs", staged.path("/var"))
    assert "fetched again after a reboot" in update(staged, state="staged")["warnings"][0]
    assert staged_versions(staged) == ["2"]
    update(staged, state="vacuumed")
    run("mount", "-o", "remount,ro", staged.path("/var"))
    refused(staged, "read_only", state="staged")


@pytest.mark.parametrize(
    ("release", "name"), [(257, ".#sysupdate.pending.a_2.raw"), (262, ".sysupdate.pending.a_2.raw")]
)
def test_files_alone_are_staged_in_a_form_that_the_hosts_systemd_knows(host, repository, release, name):
    host.write(f"/usr/lib/systemd/libsystemd-shared-{release}.so")
    define_file(host, repository.url)
    repository.publish({"a_2.raw": b"content"})
    update(host, state="staged")
    assert host.names("/srv") == [name] and not update(host, state="staged")["changed"]


def test_a_staged_machine_image_outlives_the_cleaning_at_boot(foobar, repository):
    define_file(foobar, repository.url, Path="/var/lib/machines")
    repository.publish({"a_2.raw": b"content"})
    update(foobar, state="staged")
    foobar.write("/var/lib/machines/.#temporary")
    rules = "/usr/lib/tmpfiles.d/systemd-nspawn.conf"
    run_systemd("systemd-tmpfiles", "--boot", "--remove", f"--root={foobar.root}", rules, share=foobar.root)
    assert foobar.names("/var/lib/machines") == [".sysupdate.staged.a_2.raw"]
    assert staged_versions(foobar) == ["2"] and not update(foobar, state="staged")["changed"]


@pytest.mark.parametrize("name", ["foobarOS", "debian"])
def test_discovery_never_picks_a_staged_or_emptied_slot(host, repository, name):
    """systemd 257 takes `_empty` for a version, and for a newer one than debian_1. Only version 1 is read-only."""
    host.disk.create([(f"{name}_0", ROOT_TYPE, 2), (f"{name}_1", ROOT_TYPE, 2)])
    host.disk.change(2, attrs="GUID:60")
    define_slots(host, repository.url, MatchPattern=f"{name}_@v", MatchPartitionType="root-x86-64")
    repository.publish({"os_2.raw": b"content"})
    repart = Repart(host.disk)
    update(host, state="staged")
    assert host.disk.partitions()[0].get("attrs") == ("GUID:63" if name == "debian" else None)
    assert all(discovers_a_read_only_root(host.disk, release) for release in RELEASES)
    repart.collect(host.disk).assert_changes_nothing()
    assert steps(update(host)) == [f"install {name}_2"]
    assert not any(discovers_a_read_only_root(host.disk, release) for release in RELEASES)
    update(host, state="absent", version="2")
    assert discovers_a_read_only_root(host.disk, 257)
    host.disk.change(1, attrs="")
    assert discovers_a_read_only_root(host.disk, 257) == (name != "debian")


@pytest.mark.parametrize(("release", "flags"), [(257, "GUID:63"), (262, None)])
def test_a_slot_is_hidden_from_an_older_discovery_before_it_is_written(host, repository, release, flags):
    host.write(f"/usr/lib/x86_64-linux-gnu/systemd/libsystemd-shared-{release}.so")
    host.disk.create([("debian_1", ROOT_TYPE, 1), ("_empty", ROOT_TYPE, 1)])
    define_slots(host, repository.url, MatchPattern="debian_@v", MatchPartitionType="root-x86-64")
    repository.publish({"os_2.raw": b"content"})
    (repository.path / "os_2.raw").write_bytes(b"damaged")
    refused(host, "checksum_mismatch", unchanged=False)
    assert host.disk.partition("_empty").get("attrs") == flags
    repository.publish({"os_2.raw": b"content"})
    update(host)
    assert "attrs" not in host.disk.partition("debian_2")
