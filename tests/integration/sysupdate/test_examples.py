"""The examples of sysupdate.d(5), and a host handed back and forth between the collection and real systemd."""

import io
import os
import tarfile

from support.ansible import check_apply_twice, run_module, run_playbook
from support.engine import sysupdate, sysupdate_lists, update
from support.host import foobar_content, foobar_release, foobar_uuid


def test_verity_root_and_kernel_from_a_playbook(tmp_path, host, repository):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("7"))
    play = [
        {"hosts": "all", "gather_facts": False, "tasks": [{"imagefleet.linux.sysupdate_transfer": {"root": host.root}}]}
    ]
    assert "+foobarOS_7+3-0.efi" in run_playbook(tmp_path, play, {"one": {}}, "--diff").stdout

    assert host.disk.labels() == ["foobarOS_1_verity", "foobarOS_7_verity", "foobarOS_1", "foobarOS_7"]
    for part, label in (("verity", "foobarOS_7_verity"), ("root", "foobarOS_7")):
        assert host.disk.read(label, 20_000) == foobar_content(part, "7")
        assert host.disk.partition(label)["uuid"].lower() == str(foobar_uuid(part, "7"))
        assert host.disk.partition(label)["attrs"] == "GUID:60"
    assert host.disk.read("foobarOS_1", 20_000) == foobar_content("root", "1")
    kernel = host.path("/efi/EFI/Linux/foobarOS_7+3-0.efi")
    assert kernel.read_bytes() == foobar_content("kernel", "7") and kernel.stat().st_mode & 0o777 == 0o644
    host.disk.assert_sound()


def test_container_image(host, repository):
    host.define(
        "container",
        source={"Type": "url-tar", "Path": repository.url, "MatchPattern": "myContainer_@v.tar.gz"},
        target={
            "Type": "subvolume",
            "Path": "/var/lib/machines",
            "MatchPattern": "myContainer_@v",
            "CurrentSymlink": "myContainer",
        },
    )
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        tar.add(host.path("/usr/lib/os-release"), "usr/lib/os-release")
    repository.publish({"myContainer_4.tar.gz": archive.getvalue()})
    result = check_apply_twice("sysupdate_transfer", host.snapshot, root=host.root)
    assert (result["version"], result["previous_version"]) == ("4", None)
    assert os.readlink(host.path("/var/lib/machines/myContainer")) == "myContainer_4"
    assert "ID=foobar" in host.path("/var/lib/machines/myContainer/usr/lib/os-release").read_text()


def test_every_state_as_check_apply_check_apply(host, repository):
    host.install_foobar(repository.url, slots=3)
    repository.publish({**foobar_release("2"), **foobar_release("3")})

    def reach(**options):
        return check_apply_twice("sysupdate_transfer", host.snapshot, root=host.root, **options)

    staged = reach(state="staged", version=2)
    assert (staged["version"], staged["reboot_required"], staged["bytes_downloaded"] > 60_000) == ("2", False, True)
    present = reach(state="present", version="2")
    assert (present["previous_version"], present["reboot_required"], present["bytes_downloaded"]) == ("1", True, 0)
    assert reach()["version"] == "3"
    assert reach(state="absent", version="3")["version"] == "1"
    assert reach(state="vacuumed", instances_max=1)["reboot_required"] is False
    assert host.disk.labels() == ["foobarOS_1_verity", "_empty", "_empty", "foobarOS_1", "_empty", "_empty"]
    host.disk.assert_sound()


def test_info(host, repository):
    host.install_foobar(repository.url)
    repository.publish({**foobar_release("2"), **foobar_release("3")})
    update(host, state="staged", version="2")
    before = host.snapshot()
    result = run_module("sysupdate_info", root=host.root, check_mode=True)
    assert {one["version"]: {key for key, value in one.items() if value is True} for one in result["versions"]} == {
        "3": {"available"},
        "2": {"available", "staged"},
        "1": {"installed", "protected", "booted"},
    }
    assert [one["name"] for one in result["transfers"]] == [
        "50-verity.transfer",
        "60-root.transfer",
        "70-kernel.transfer",
    ]
    assert result["candidate"] == "3" and not result["changed"] and host.snapshot() == before

    repository.requests.clear()
    host.disk.path.unlink()
    offline = run_module("sysupdate_info", root=host.root, offline=True)
    assert ["does not exist" in one.get("error", "") for one in offline["transfers"]] == [True, True, False]
    assert offline["candidate"] is None and repository.requests == []


def test_back_and_forth_with_systemd(host, repository, signer):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("2"))
    update(host)
    assert sysupdate_lists(host, signer.keyring)["2"] == "current"

    host.boot("2")
    repository.publish(foobar_release("3"))
    sysupdate(host, "update", keyring=signer.keyring)
    assert not update(host)["changed"]

    host.boot("3")
    repository.publish(foobar_release("4"))
    assert update(host)["previous_version"] == "3"
    assert host.disk.labels() == ["foobarOS_3_verity", "foobarOS_4_verity", "foobarOS_3", "foobarOS_4"]
    assert host.names("/efi/EFI/Linux") == ["foobarOS_3+3-0.efi", "foobarOS_4+3-0.efi"]
    host.disk.assert_sound()
