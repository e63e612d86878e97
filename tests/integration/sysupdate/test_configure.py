"""The role and the playbooks configure and status, through ansible-playbook."""

import os
import re
from http.server import SimpleHTTPRequestHandler

import pytest

from support.ansible import check_apply_twice, run_module, run_playbook
from support.engine import configure as configure_here
from support.engine import define_file, define_slots, refused, sysupdate, update
from support.extensions import make_image
from support.host import GENERIC_TYPE, Host, foobar_release
from support.repository import Signer
from support.tools import require_root

CONFIGURE = "imagefleet.linux.configure"


def define_feature(host, url, name="devel", *, transfer=None, **target):
    host.write(f"/usr/lib/sysupdate.d/{name}.feature", "[Feature]\nDescription=Tools\n")
    define_file(
        host, url, f"50-{name}", pattern=f"{name}_@v.raw", transfer={"Features": name, **(transfer or {})}, **target
    )


def configure(host, **options):
    return run_module("sysupdate_configure", root=host.root, download_retries=0, **options)


@pytest.fixture
def manual_examples(host, repository, tmp_path):
    """The three examples of sysupdate.features(5)."""
    require_root()
    host.install_foobar(repository.url)
    host.write("/usr/lib/sysupdate.d/devel.feature", "[Feature]\nDescription=Development Tools\nEnabled=false\n")
    host.write("/usr/lib/sysupdate.d/mvisual-driver.feature", "[Feature]\nAppStream=https://example.com/%A.xml.gz\n")
    extensions = {"Path": "/var/lib/extensions"}
    boot = {"Path": "/EFI/Linux", "PathRelativeTo": "boot"}
    driver = {"Features": "mvisual-driver"}
    for name, condition, source, place, pattern in (
        ("50-devel", {"Features": "devel"}, "_devel.raw", extensions, "_devel.raw"),
        ("50-mvisual-userspace", driver, "_mvisual_userspace.raw", extensions, "_mvisual.raw"),
        ("70-mvisual-initrd", driver, "_mvisual_initrd.raw", boot, ".efi.extra.d/foobarOS_mvisual.raw"),
        ("90-mvisual-addon", driver, "_mvisual_addon.efi", boot, ".efi.extra.d/foobarOS_mvisual.addon.efi"),
        ("50-mvisual-debugger", {"RequisiteFeatures": "devel mvisual-driver"}, "_devel.raw", extensions, "_devel.raw"),
    ):
        patterns = {"source": f"foobarOS_@v{source}.xz", "pattern": f"foobarOS_@v{pattern}"}
        transfer = {**condition, "ProtectVersion": "%A"}
        define_file(host, repository.url, name, transfer=transfer, **patterns, **place, Mode="0444", InstancesMax=2)
        for version in "12":
            stem, files = f"foobarOS_{version}{pattern[:-4]}", {f"usr/share/{pattern[1:-4]}": version}
            content = make_image(tmp_path / "a.raw", stem, files=files).read_bytes() if place is extensions else b"boot"
            repository.publish({f"foobarOS_{version}{source}.xz": content})
    repository.publish({**foobar_release("1"), **foobar_release("2")})
    yield
    run_module("sysext_merge", root=host.root, state="unmerged")


@pytest.mark.usefixtures("manual_examples")
def test_the_examples_of_the_manual(tmp_path, host, signer):
    def play(features, *arguments):
        variables = {"sysupdate_root": host.root, "sysupdate_features": features}
        return run_playbook(tmp_path, CONFIGURE, {"one": variables}, *arguments)

    before = host.snapshot()
    preview = play(["devel"], "--check", "--diff")
    assert "+foobarOS_1_devel.raw" in preview.stdout and "+Enabled=yes" in preview.stdout
    assert host.snapshot() == before

    configure_here(host, features=["devel"])
    assert host.names("/var/lib/extensions") == ["foobarOS_1_devel.raw"]
    assert host.path("/var/lib/extensions/foobarOS_1_devel.raw").stat().st_mode & 0o777 == 0o444
    assert host.disk.labels() == ["foobarOS_1_verity", "_empty", "foobarOS_1", "_empty"]
    assert re.search(r"Enabled: yes", sysupdate(host, "features", "devel", keyring=signer.keyring).stdout)

    update(host)
    assert "one: a reboot is required" in play(["devel", "mvisual-driver"]).stdout
    assert [host.path(f"/usr/share/{name}").read_text() for name in ("devel", "mvisual")] == ["1", "1"]
    for version in "12":
        assert host.names(f"/efi/EFI/Linux/foobarOS_{version}.efi.extra.d") == [
            "foobarOS_mvisual.addon.efi",
            "foobarOS_mvisual.raw",
        ]
    assert len(host.names("/var/lib/extensions")) == 4

    again = play(["devel", "mvisual-driver"], "-vvv")
    assert again.recap["one"]["changed"] == 0
    assert again.stdout.count("Using module file") == 1

    removal = play([])
    assert host.names("/usr/share") == [] and "one: features turned off: devel, mvisual-driver" in removal.stdout
    assert host.names("/var/lib/extensions") == ["foobarOS_1_devel.raw", "foobarOS_1_mvisual.raw"]
    assert "foobarOS_2.efi.extra.d" not in host.names("/efi/EFI/Linux")
    assert "foobarOS_1_devel.raw stays: it is named by ProtectVersion= in 50-devel.transfer" in removal.stdout


def test_keys_definitions_and_features_arrive_in_one_run(tmp_path, repository, signer):
    host = Host(tmp_path / "bare")
    spare = Signer("spare")
    armoured = spare.gpg("--armor", "--export").stdout
    spare.close()
    repository.publish({"tools_1.raw": b"tools one", "tools_2.raw": b"tools two"})
    source = {"type": "url-file", "path": repository.url, "match_pattern": "tools_@v.raw"}
    variables = {
        "sysupdate_root": host.root,
        "sysupdate_keys": [armoured, signer.keyring],
        "sysupdate_transfers": [
            {"name": "tools", "kind": "feature"},
            {"name": "50-tools", "features": ["tools"], "source": source, "target": {"path": "/srv"}},
        ],
        "sysupdate_features": {"tools": True},
    }
    assert "+tools_1.raw" in run_playbook(tmp_path, CONFIGURE, {"one": variables}, "--check", "--diff").stdout
    assert host.names("/") == ["usr"]
    run_playbook(tmp_path, CONFIGURE, {"one": variables})
    assert host.names("/srv") == ["tools_1.raw"]
    keyring = host.path("/etc/systemd/import-pubring.gpg")
    listing = signer.gpg("--show-keys", keyring).stdout
    assert "spare@example.invalid" in listing and "release@example.invalid" in listing
    sysupdate(host, "update", keyring=keyring)
    assert host.names("/srv") == ["tools_1.raw", "tools_2.raw"]


def test_status_prints_one_table_and_changes_nothing(tmp_path, host, repository, signer):
    host.install_foobar(repository.url)
    host.write("/etc/os-release", "ID=foobar\nIMAGE_ID=foobarOS\nIMAGE_VERSION=1\nSUPPORT_END=2001-01-01\n")
    host.write("/etc/sysupdate.d/devel.feature", "[Feature]\nEnabled=yes\n")
    repository.publish(foobar_release("2"))
    update(host)
    repository.publish(foobar_release("3"))
    cut_off = Host(tmp_path / "cut-off", keyring=signer.keyring).install_foobar(repository.url + "gone/")
    before = host.snapshot()
    hosts = {
        "away": {"ansible_connection": "ssh", "ansible_ssh_executable": tmp_path / "no-ssh"},
        "good": {"sysupdate_root": host.root},
        "offline": {"sysupdate_root": cut_off.root},
    }
    (tmp_path / "no-ssh").write_text("#!/bin/sh\necho no route >&2\nexit 255\n")
    (tmp_path / "no-ssh").chmod(0o755)
    process = run_playbook(tmp_path, "imagefleet.linux.status", hosts)
    rows = [re.split("  +", row) for row in process.stdout.splitlines()]
    assert ["good", "foobarOS", "1", "2, 1", "3, 2", "pending", "-", "devel", "-", "-", "2001-01-01 (ended)"] in rows
    assert ["offline", "foobarOS", "1", "1", "?", "no", *"-----"] in rows
    assert ["away", "unreachable", *"---------"] in rows
    assert re.search("offline: .*404", process.stdout) and process.stdout.count("SUPPORT ENDS") == 1
    assert host.snapshot() == before


def test_check_apply_check_apply(host, repository):
    define_feature(host, repository.url)
    repository.publish({"devel_1.raw": b"devel one", "devel_2.raw": b"devel two"})
    check_apply_twice("sysupdate_configure", host.snapshot, root=host.root, features=["devel"])
    assert host.names("/srv") == ["devel_1.raw"]
    repository.requests.clear()
    assert not configure(host)["changed"]
    check_apply_twice("sysupdate_configure", host.snapshot, root=host.root, features=[])
    assert host.names("/srv") == [] and repository.requests == []


def test_a_mapping_touches_only_what_it_names(host, repository):
    for name in ("devel", "debug"):
        define_feature(host, repository.url, name)
    repository.publish({"devel_1.raw": b"devel one", "debug_1.raw": b"debug one"})
    configure(host, features=["debug"])
    configure(host, features={"devel": True})
    assert host.names("/srv") == ["debug_1.raw", "devel_1.raw"]
    configure(host, features={"debug": "no"})
    assert host.names("/srv") == ["devel_1.raw"]


def test_a_feature_in_a_partition_comes_and_goes(host, repository):
    host.disk.create([("_empty", GENERIC_TYPE, 1)] * 2)
    host.write("/usr/lib/sysupdate.d/big.feature", "[Feature]\n")
    define_slots(host, repository.url, transfer={"Features": "big"}, CurrentSymlink="/etc/big")
    repository.publish({"os_1.raw": b"big feature"})
    configure(host, features=["big"])
    assert host.disk.labels() == ["os_1", "_empty"] and host.path("/etc/big").is_symlink()
    configure(host, features=[])
    assert host.disk.labels() == ["_empty", "_empty"] and not host.path("/etc/big").is_symlink()
    host.disk.assert_sound()


@pytest.mark.parametrize(
    ("features", "code", "words"),
    [(["devle"], "unknown_feature", "Did you mean devel?"), (["devel"], "version_unavailable", "no version 1")],
)
def test_a_feature_that_cannot_be_had_changes_nothing(host, repository, features, code, words):
    define_feature(host, repository.url)
    repository.publish({"devel_2.raw": b"devel two"})
    before = host.snapshot()
    result = configure(host, features=features, fails=True)
    assert result["error"] == code and words in result["msg"]
    assert host.snapshot() == before


def test_components_are_updated_but_the_os_is_not(host, repository):
    host.install_foobar(repository.url)
    for name in ("k3s", "tools"):
        define_file(host, repository.url, pattern=f"{name}_@v.raw", directory=f"/etc/sysupdate.{name}.d")
    host.path("/etc/sysupdate.empty.d").mkdir()
    repository.publish({**foobar_release("2"), "k3s_1.31.raw": b"kubernetes", "tools_7.raw": b"the tools"})
    configure(host, update_components=["k3s"])
    assert host.names("/srv") == ["k3s_1.31.raw"]
    result = configure(host, update_components=True)
    assert host.names("/srv") == ["k3s_1.31.raw", "tools_7.raw"]
    assert {action["component"] for action in result["actions"]} == {"tools"}
    assert host.disk.labels().count("_empty") == 2


def test_new_keys_replace_the_old_but_not_the_vendors(host, signer):
    others = {name: Signer(name) for name in ("vendor", "next")}
    host.write("/usr/lib/systemd/import-pubring.gpg", others["vendor"].keyring.read_bytes())
    host.write("/etc/systemd/import-pubring.pgp", signer.keyring.read_bytes())
    keys = [others["next"].gpg("--armor", "--export").stdout]
    for other in others.values():
        other.close()
    for keep, expected in ((True, {"vendor", "next"}), (False, {"next"})):
        configure(host, signing_keys=keys, keep_vendor_keys=keep)
        for suffix in ("gpg", "pgp"):
            listing = signer.gpg("--show-keys", host.path(f"/etc/systemd/import-pubring.{suffix}")).stdout
            assert set(re.findall(r"(\w+)@example", listing)) == expected


def test_the_key_that_signs_a_repository_is_not_dropped(host, repository, signer):
    define_file(host, repository.url, directory="/etc/sysupdate.app.d")
    repository.publish({"a_1.raw": b"a payload"})
    successor = Signer("successor")
    old, new = (one.gpg("--armor", "--export").stdout for one in (signer, successor))
    fingerprint = re.search(r"^fpr:+(\w+)", signer.gpg("--with-colons", "--list-keys").stdout, re.MULTILINE)[1]
    for check_mode in (True, False):
        message = refused(host, "bad_signature", call=configure_here, signing_keys=[new], check_mode=check_mode)
        assert f"{fingerprint} release@example.invalid" in message

    repository.requests.clear()
    (diff,) = configure_here(host, signing_keys=[old, new])["diff"]
    assert f"{fingerprint} release@" in diff["before"] and "successor@" in diff["after"] and repository.requests == []
    (repository.path / "SHA256SUMS").unlink()
    assert "it is not known" in configure_here(host, signing_keys=[new], check_mode=True)["warnings"][0]
    repository.signer = successor
    repository.publish({})
    successor.close()
    result = configure_here(host, signing_keys=[new])
    assert result["changed"] and result["warnings"] == []


def test_a_long_download_shows_its_progress_and_its_retries(tmp_path, host, repository, monkeypatch):
    define_feature(host, repository.url)
    repository.publish({"devel_1.raw": os.urandom(600_000)})
    serve, busy = SimpleHTTPRequestHandler.do_GET, [503]

    def get(handler):
        return handler.send_error(busy.pop()) if busy and "devel_1" in handler.path else serve(handler)

    monkeypatch.setattr(SimpleHTTPRequestHandler, "do_GET", get)
    variables = {"sysupdate_root": host.root, "sysupdate_features": ["devel"], "rollout_progress_interval": 1}
    variables["sysupdate_download"] = {"max_bandwidth": "150K"}
    output = run_playbook(tmp_path, CONFIGURE, {"one": variables}).stdout
    assert re.search(r"^one: devel_1.raw: .* of 585.9 KiB \(\d+ %\); retry 1 after: .*503", output, re.MULTILINE)
