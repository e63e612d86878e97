"""What may be installed: no banned version, no half of one, no mix of two builds, and no risk that nobody accepted."""

import codecs
import json
import shutil

import pytest

from support.boot import LOADERS, bootctl_lists, set_variables, unified_kernel
from support.downloads import noise
from support.engine import boot, configure, define_file, define_slots, info, refused, steps, update
from support.host import GENERIC_TYPE, Host, foobar_content, foobar_release
from support.subscribers import seal
from support.tools import run

DEFINITIONS = "/usr/lib/sysupdate.d"
KERNEL = "foobarOS_2+3-0.efi"


@pytest.fixture
def foobar(host, repository):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("2"))
    return host


def ban(host, path, **lists):
    host.write(path, json.dumps({"format": 2, "trial": None, "rejected": [], **lists}))


@pytest.mark.parametrize("lists", [{"rejected": ["02"]}, {"failed_canaries": {"2": "web1"}}])
def test_latest_passes_over_a_banned_version(foobar, repository, lists):
    update(foobar, state="staged")
    ban(foobar, "/efi/loader/imagefleet/rollout.json", **lists)
    for state in ("latest", "staged"):
        result = update(foobar, state=state)
        assert (result["changed"], result["version"]) == (False, "1") and "2 is passed over" in result["warnings"][0]
    described = info(foobar)
    assert described["candidate"] is None and described["versions"][0]["banned"]
    assert update(foobar, state="present", version="2", check_mode=True)["changed"]
    repository.publish(foobar_release("3"))
    assert update(foobar)["version"] == "3"


def test_so_does_the_update_of_a_component(host, repository):
    define_file(host, repository.url, directory="/etc/sysupdate.app.d")
    repository.publish({"a_2.raw": b"second", "a_3.raw": b"third"})
    ban(host, "/var/lib/imagefleet/rollout.app.json", rejected=["3"])
    configure(host, update_components=True)
    assert host.names("/srv") == ["a_2.raw"]


def test_a_staged_version_that_has_become_obsolete_is_not_installed(foobar):
    update(foobar, state="staged")
    foobar.write(f"{DEFINITIONS}/60-root.transfer.d/min.conf", "[Transfer]\nMinVersion=3\n")
    refused(foobar, "version_obsolete", state="present", version="2")


def test_a_definition_that_is_not_read_stops_every_state(foobar):
    right = foobar.path(f"{DEFINITIONS}/60-root.transfer")
    for name in ("60-root.tranfser", "60-root.Transfer", "60-root.transfer.txt", "60-root", "60-root.conf", "60.xfer"):
        wrong = right.rename(right.with_name(name))
        assert f"{name} is not read" in refused(foobar, "invalid_definition")
        wrong.rename(right)
    right.rename(foobar.path("/elsewhere"))
    right.symlink_to("/gone")
    for options in ({}, {"state": "staged"}, {"state": "present", "version": "2"}, {"state": "vacuumed"}):
        assert "60-root.transfer is not read" in refused(foobar, "invalid_definition", **options)
    refused(foobar, "invalid_definition", call=configure, features=[])
    assert "leads to no file" in info(foobar)["warnings"][0]
    foobar.write("/etc/sysupdate.d/60-root.transfer", foobar.path("/elsewhere").read_text())
    assert "install foobarOS_2" in steps(update(foobar))


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"50-a.transfer.d/{name}"
            for name in ("keep-old", "keep.cnof", "keep.conf.txt", "keep.transfer", "dangling.conf")
        ),
        *(f"{folder}/keep.conf" for folder in ("50-a.d", "50-a.conf.d", "50-a.tranfser.d", "40-a.transfer.d")),
        "50-a.transfer.conf",
    ],
)
def test_so_does_a_drop_in(host, repository, name):
    define_file(host, repository.url, InstancesMax=2)
    host.write("/etc/sysupdate.d/50-a.transfer.d/other.conf", "[Target]\nMode=0600\n")
    file = host.write(f"/etc/sysupdate.d/{name}", "# Our way back.\n[Transfer]\nProtectVersion=5\n")
    if "dangling" in name:
        file.unlink()
        file.symlink_to("gone")
    for version in "567":
        host.write(f"/srv/a_{version}.raw")
    assert name.split("/")[0] in refused(host, "invalid_definition", state="vacuumed")


def test_what_was_put_aside_stops_nothing(foobar):
    text = foobar.path(f"{DEFINITIONS}/60-root.transfer").read_text()
    endings = ("~", ".bak", ".orig", ".dpkg-old", ".rpmsave", ".disabled", ".2024-05-01", "-old", ".swp")
    names = [f"old.transfer{ending}" for ending in endings] + ["#old.transfer#", "old.bak", "60-root.conf"]
    names += [f"60-root.transfer.d/a.conf{ending}" for ending in endings] + ["attic.d/a.transfer", "gone.transfer.d/a"]
    for name in names:
        foobar.write(f"{DEFINITIONS}/{name}", text)
    foobar.write(f"{DEFINITIONS}/NOTES", f"An example:\n{text}")
    foobar.path(f"{DEFINITIONS}/.#60-root.transfer").symlink_to("user@host.1234")
    assert update(foobar)["warnings"] == []


def publish_again(repository, parts=("verity", "root", "efi")):
    release = foobar_release("2")
    repository.publish({name: b"rebuilt" + data for name, data in release.items() if set(parts) & set(name.split("."))})


def builds(host):
    """Of the verity data, the root and the kernel of version 2, whether it is the rebuilt one."""
    starts = [host.disk.read(label, 7) for label in ("foobarOS_2_verity", "foobarOS_2")]
    return [data.startswith(b"rebuilt") for data in (*starts, host.path(f"/efi/EFI/Linux/{KERNEL}").read_bytes())]


@pytest.mark.parametrize("forgets_var", [False, True])
@pytest.mark.parametrize("options", [{}, {"state": "present", "version": "2"}], ids=["latest", "present"])
def test_a_stage_is_not_completed_from_another_build(foobar, repository, options, forgets_var):
    update(foobar, state="staged")
    foobar.path(f"/efi/EFI/Linux/.#sysupdate.pending.{KERNEL}").unlink()
    if forgets_var:
        shutil.rmtree(foobar.path("/var"))
    publish_again(repository, ("root", "efi"))
    assert len([step for step in steps(update(foobar, **options)) if step.startswith("acquire")]) == 2
    assert builds(foobar) == [False, True, True]


@pytest.mark.parametrize("options", [{}, *({"state": state, "version": "2"} for state in ("staged", "present"))])
def test_a_whole_stage_follows_the_manifest_when_that_is_read(foobar, repository, options):
    update(foobar, state="staged")
    shutil.rmtree(foobar.path("/var"))
    publish_again(repository, ("efi",))
    update(foobar, **options)
    update(foobar, state="present", version="2")
    assert builds(foobar) == [False, False, True]


def test_in_an_outage_a_whole_stage_is_installed_as_it_is(foobar, repository):
    update(foobar, state="staged")
    publish_again(repository)
    repository.close()
    update(foobar, state="present", version="2")
    assert builds(foobar) == [False] * 3


def test_nor_is_an_installed_root_given_the_kernel_of_another_build(foobar, repository):
    update(foobar)
    foobar.path(f"/efi/EFI/Linux/{KERNEL}").unlink()
    publish_again(repository)
    update(foobar)
    assert builds(foobar) == [True] * 3


def test_a_writable_partition_that_has_been_used_is_not_fetched_again(host, repository):
    host.boot("3")
    host.disk.create([("os_2", GENERIC_TYPE, 1), ("os_3", GENERIC_TYPE, 1)]).write("os_2", b"a user's")
    define_slots(host, repository.url)
    define_file(host, repository.url, pattern="os_@v.efi", Path="/efi/EFI/Linux")
    repository.publish({"os_2.raw": b"pristine", "os_2.efi": b"a kernel"})
    assert steps(update(host, state="present", version="2")) == ["acquire os_2.efi", "install os_2.efi"]


@pytest.mark.parametrize("is_held", [False, True])
def test_a_run_that_was_cut_short_is_not_finished_from_another_build(host, repository, is_held):
    define_file(host, repository.url, transfer={"ProtectVersion": "2" if is_held else ""})
    define_file(host, repository.url, "60-b", pattern="b_@v.raw")
    repository.publish({"a_2.raw": b"first build", "b_2.raw": b"first build"})
    update(host, state="staged")
    host.path("/srv/.sysupdate.pending.a_2.raw").rename(host.path("/srv/a_2.raw"))
    repository.publish({"a_2.raw": b"second build", "b_2.raw": b"second build"})
    if is_held:
        assert "published again" in refused(host, "version_protected")
    else:
        update(host)
        assert {host.path(f"/srv/{name}").read_text() for name in host.names("/srv")} == {"second build"}


def test_a_stage_of_release_1_1_0_is_fetched_again_only_with_a_missing_part(foobar, repository):
    update(foobar, state="staged")
    record = foobar.path("/efi/loader/imagefleet/staged-slots.json")
    content = json.loads(record.read_text())
    content["slots"] = [{key: one[key] for key in one if key != "source_sha256"} for one in content["slots"]]
    record.write_text(json.dumps(content))
    shutil.rmtree(foobar.path("/var"))
    assert not update(foobar, state="staged")["changed"]
    foobar.path(f"/efi/EFI/Linux/.#sysupdate.pending.{KERNEL}").unlink()
    publish_again(repository)
    update(foobar)
    assert builds(foobar) == [True] * 3


def test_a_kernel_for_a_sealed_disk_needs_the_risk_accepted(foobar):
    seal(foobar, "1")
    for check_mode in (True, False):
        assert "add sealed_disk to tolerate" in refused(foobar, "sealed_disk", check_mode=check_mode)
    update(foobar, state="staged")
    refused(foobar, "sealed_disk", state="present", version="2", tolerate=["no_fallback"])
    assert "may not unlock the disk" in update(foobar, tolerate=["sealed_disk"])["warnings"][0]
    assert KERNEL in foobar.names("/efi/EFI/Linux") and update(foobar)["warnings"] == []


def test_so_does_one_that_a_component_brings(host, repository):
    directory = "/etc/sysupdate.rescue.d"
    define_file(host, repository.url, pattern="rescue_@v.efi", Path="/efi/EFI/Linux", directory=directory)
    repository.publish({"rescue_5.efi": b"a kernel"})
    seal(host, "1")
    refused(host, "sealed_disk", call=configure, update_components=True)


def kernel(version, profiles=("main", "live")):
    return unified_kernel(f"ID=foobar\nIMAGE_ID=foobarOS\nIMAGE_VERSION={version}\n", "roothash=00", profiles)


@pytest.mark.parametrize("known_by", ["its predecessor", "its stage", "its download"])
def test_a_kernel_that_cannot_count_its_boots_needs_the_risk_accepted(foobar, repository, known_by):
    set_variables(foobar, LoaderInfo=LOADERS[257])
    repository.publish({"foobarOS_2.efi": kernel("2")})
    if known_by == "its predecessor":
        foobar.write("/efi/EFI/Linux/foobarOS_1.efi", kernel("1"))
    elif known_by == "its stage":
        update(foobar, state="staged")
    assert "add no_fallback to tolerate" in refused(foobar, "no_fallback", unchanged=known_by != "its download")
    assert foobar.disk.labels() == ["foobarOS_1_verity", "_empty", "foobarOS_1", "_empty"]
    assert steps(update(foobar, tolerate=["no_fallback"]))[-1] == "install foobarOS_2.efi"


@pytest.mark.parametrize(
    "line", ["Mode=0600  # it holds a key", "Mode=rw", "mode=0600", "ReadOnly=ye", "PartitionNoAuto=1;", "TriesLeft=3x"]
)
def test_a_setting_that_protects_something_is_never_skipped(host, repository, line):
    file = define_file(host, repository.url)
    file.write_text(f"{file.read_text()}{line}\n")
    repository.publish({"a_2.raw": b"a secret"})
    assert "50-a.transfer:10: " in refused(host, "invalid_definition")


@pytest.mark.parametrize("flags", ["1000000000000000", "0x1000000000000000", "01000000000000000"])
def test_partition_flags_are_hexadecimal(host, repository, flags):
    host.disk.create([("_empty", GENERIC_TYPE, 1)])
    define_slots(host, repository.url, PartitionFlags=flags)
    repository.publish({"os_2.raw": b"content"})
    update(host)
    assert host.disk.partition("os_2")["attrs"] == "GUID:60"


def test_a_first_installation_that_finds_nothing_fails(host, repository):
    define_file(host, repository.url)
    repository.publish({"a-2.raw": b"content", "b_7.raw": b"content"})
    for state in ("latest", "staged"):
        assert "a-2.raw" in refused(host, "version_unavailable", state=state)
    assert "a-2.raw" in refused(host, "version_unavailable", state="present", version="2")
    repository.publish({"a_2.raw": b"content"})
    define_file(host, repository.url, "60-b", pattern="b_@v.raw")
    assert "50-a.transfer has 2" in refused(host, "version_unavailable")


@pytest.mark.parametrize("installed", ["a_1.raw", "a_1.30.raw"])
def test_a_transfer_that_holds_the_os_back_is_named(foobar, repository, installed):
    define_file(foobar, repository.url, "80-k3s")
    foobar.write(f"/srv/{installed}")
    repository.publish({"a_1.30.raw": b"content", "a_7.raw": b"content"})
    for result in (update(foobar), info(foobar)):
        assert "version 2 of 50-verity.transfer is held back" in result["warnings"][0] and not result["changed"]
        assert "80-k3s.transfer has 1.30, 7" in result["warnings"][0]


@pytest.mark.parametrize("default", ["foobarOS_2.efi", "foobarOS_2*", "*2*", "@saved"])
def test_an_entry_that_would_still_boot_is_not_marked_bad(foobar, default):
    update(foobar)
    set_variables(foobar, LoaderInfo=LOADERS[262], LoaderEntryLastBooted="foobaros_2.efi")
    foobar.write("/efi/EFI/Linux/foobarOS_2+3-0.efi", kernel("2", ())).rename(
        foobar.path("/efi/EFI/Linux/foobaros_2.efi")
    )
    foobar.write("/efi/loader/loader.conf", f"default {default}\n")
    assert f"default in loader.conf is {default}" in refused(foobar, "no_fallback", call=boot, state="bad", version="2")
    boot(foobar, state="default", version="1")
    assert boot(foobar, state="bad", version="2")["next_entry"] == "foobarOS_1.efi"
    refused(foobar, "no_fallback", call=boot, state="bad", version="1")


def test_the_files_of_the_boot_loader_are_read_as_it_reads_them(tmp_path, repository):
    line = "default foobarOS_1.efi\n"
    forms = {
        "plain": line.encode(),
        "crlf": line.replace("\n", "\r\n").encode(),
        "mark before a comment": f"# menu\n{line}".encode("utf-8-sig"),
        "mark": line.encode("utf-8-sig"),
        "utf-16": line.encode("utf-16"),
        "no-break space": line.replace(" ", "\u00a0").encode(),
    }
    hosts = {name: Host(tmp_path / "hosts" / str(number)) for number, name in enumerate(forms)}
    for name, host in hosts.items():
        define_file(host, repository.url, pattern="foobarOS_@v.efi", Path="/efi/EFI/Linux")
        for version in "12":
            host.write(f"/efi/EFI/Linux/foobarOS_{version}.efi", kernel(version, ()))
        host.write("/efi/loader/loader.conf", forms[name])
        set_variables(host, LoaderInfo=LOADERS[257])
    for (name, host), listed in zip(hosts.items(), bootctl_lists(list(hosts.values()), 257)):
        default = boot(host)["default_entry"]
        assert default.lower() == next(entry["id"] for entry in listed if entry["isDefault"]).lower(), name
        assert ("loader.conf" in str(info(host, offline=True)["warnings"])) == (default == "foobarOS_2.efi"), name


def test_a_change_to_loader_conf_wakes_no_hidden_setting(foobar):
    file = foobar.write("/efi/loader/loader.conf", codecs.BOM_UTF8 + b"secure-boot-enroll force\n")
    boot(foobar, state="default", version="1")
    assert file.read_bytes() == codecs.BOM_UTF8 + b"secure-boot-enroll force\ndefault foobarOS_1.efi\n"
    file.write_bytes("timeout 3\n".encode("utf-16"))
    refused(foobar, "invalid_text", call=boot, state="default", version="1")


def overwrite(host, offset, data):
    with open(host.disk.path, "r+b") as disk:
        disk.seek(offset)
        disk.write(data)


@pytest.mark.parametrize("offset", [8 << 10, 1 << 10, 512, -8 << 10])
def test_a_table_is_never_repaired_over_a_boot_loader(foobar, offset):
    offset %= foobar.disk.path.stat().st_size
    overwrite(foobar, offset, noise(4096))
    before = foobar.snapshot()
    for options in ({"state": "present", "version": "1"}, {"state": "vacuumed"}):
        assert f"at offset {offset}" in update(foobar, **options)["warnings"][0]
    assert foobar.snapshot() == before
    for options in ({}, {"state": "staged"}, {"check_mode": True}):
        assert f"at offset {offset} " in refused(foobar, "invalid_gpt", **options)


def test_the_way_on_that_the_refusal_names_works(foobar):
    overwrite(foobar, 8 << 10, noise(4096))
    run("sgdisk", "--move-main-table=1000", foobar.disk.path, check=False)
    overwrite(foobar, 8 << 10, noise(4096))
    update(foobar)
    assert foobar.disk.read("foobarOS_2", 20_000) == foobar_content("root", "2")
    assert foobar.disk.path.read_bytes()[8 << 10 :].startswith(noise(4096))


def test_the_version_is_put_into_a_change_log(host, repository):
    define_file(host, repository.url, transfer={"ChangeLog": "https://example.org/%o/@v.html"})
    repository.publish({"a_2.raw": b"second", "a_3.raw": b"third"})
    described = info(host)
    assert described["transfers"][0]["change_log"] == ["https://example.org/foobar/3.html"]
    assert [one["change_log"] for one in described["versions"]] == [
        [f"https://example.org/foobar/{n}.html"] for n in "32"
    ]
