"""Which extensions a boot would lose, with a real `systemd-sysext refresh` in the place of that boot."""

import contextlib
import json
import os
import shutil
from functools import partial

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.boot_losses import (
    lasting_merges,
    lost_at_boot,
    missing_after_boot,
)
from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.state import disk_image
from ansible_collections.imagefleet.linux.plugins.module_utils._system.disk import libcrypto
from ansible_collections.imagefleet.linux.plugins.module_utils._system.disk.verity_certificates import is_certified
from support.ansible import run_module
from support.extension_service import ADMIN_UNITS, drop_in
from support.extensions import VerityKey, add_verity, make_gpt, make_image, make_tree, make_verity_gpt
from support.host import MIB, Disk
from support.systemd import systemd_tree
from support.tools import require, run

STORE = "/var/lib/extensions"
WANTS = "/etc/systemd/system/sysinit.target.wants"
SIGNED_ONLY = "root=signed+absent:usr=signed+absent"
HASH = "ab" * 32


@pytest.fixture(autouse=True)
def services(host):
    host.path(WANTS).mkdir(parents=True)
    for unit in ("systemd-sysext.service", "systemd-confext.service"):
        host.write(f"/usr/lib/systemd/system/{unit}", "[Service]\n")
        host.path(f"{WANTS}/{unit}").symlink_to(f"/usr/lib/systemd/system/{unit}")


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    return [VerityKey(tmp_path_factory.mktemp("keys"), name) for name in ("ours", "stranger")]


@pytest.fixture
def kernel(monkeypatch):
    """Stands in for dm-verity, which few build machines have. It trusts the signatures that are added to it."""
    trusted = set()

    def verity_device(machine, data, hashes, root_hash, signature):
        return contextlib.nullcontext((data, signature in trusted))

    monkeypatch.setattr(disk_image, "verity_device", verity_device)
    return trusted


def lost(machine, *arguments):
    return {loss.name: loss.reason for loss in lost_at_boot(machine, *(arguments or [{}]))}


def signed_beside(image, key):
    signature = key.sign(add_verity(image))
    image.with_suffix(".roothash.p7s").write_bytes(signature)
    return signature


def boot_policy(host, policy):
    drop_in(host, "ExecStart=", f"ExecStart=systemd-sysext refresh --image-policy={policy}", directory=ADMIN_UNITS)


def assert_foreseen(host, machine, merge, systemd, *options):
    """Returns the names that are lost."""
    result = merge(check_mode=True)
    foreseen = lost(machine)
    assert bool(foreseen) <= any("boot" in warning for warning in result["warnings"])
    systemd("refresh", *options, check=False)
    assert foreseen.keys() == set(result["extensions"]) - set(host.names("/usr/share")), foreseen
    assert {loss.name: loss.reason for loss in missing_after_boot(machine, [])} == foreseen
    merge(state="unmerged")
    return set(foreseen)


def test_images_that_systemd_skips_are_foreseen(host, extensions, machine, merge, systemd, release):
    saved = {
        "plain": b"ID=foobar\r\nVERSION_ID = 1\r\n",
        "mkosi": b"NAME=Bob's tools\nID=foobar\nVERSION_ID=1\nSYSEXT_SCOPE=initrd system portable\n",
        "quoted": b'; it\'s\nID=\'foo\' "bar"\nVERSION_ID=\\1 \nSYSEXT_SCOPE="a \\\nsystem"',
        "bom": "ID=_any\n".encode("utf-8-sig"),
        "bom-comment": "#\nID=_any\n".encode("utf-8-sig"),
        "utf16": "ID=_any\n".encode("utf-16"),
        "latin1": b"ID=_any\nNAME=caf\xe9\n",
        "latin1-comment": b"# caf\xe9\nID=_any\n",
        "remark": b"ID=_any # all\n",
        "unclosed": b"NAME='x\nID=_any\n",
    }
    for name, content in saved.items():
        extensions.directory(name, release=content)
    extensions.image("utf16-image", release=saved["utf16"])
    for name, version in {"tilde": "1~rc", "plus": "1+a"}.items():
        extensions.directory(name, at=f"{STORE}/{name}.v/{name}_{version}")
    # These are broken, and harm no other.
    extensions.directory("bare", release=None)
    extensions.image("os", files={"usr/lib/os-release": "ID=other\n"})
    extensions.image("other-kind", kind="confext", at=f"{STORE}/other-kind.raw")
    add_verity(half := extensions.image("half"))
    half.with_suffix(".verity").unlink()

    unreadable = {"bom", "utf16", "utf16-image", "latin1", "remark", "unclosed"}
    assert assert_foreseen(host, machine, merge, systemd) == unreadable | {"tilde" if release == 257 else "plus"}


def test_images_that_stop_the_whole_merge_are_foreseen(host, extensions, machine, merge, systemd, release, tmp_path):
    require("mke2fs")
    tree = make_tree(tmp_path / "tree", "x")
    culprits = {
        "junk": lambda: host.write(f"{STORE}/x.raw", "junk" * 999),
        "misnamed": lambda: extensions.image("y", at=f"{STORE}/x.raw"),
        "os-release": lambda: extensions.directory("x", files={"usr/lib/os-release": "ID=other\n"}),
        "ext3": lambda: run("mke2fs", "-q", "-t", "ext3", "-d", tree, host.path(f"{STORE}/x.raw"), "4M"),
        "pending": lambda: extensions.image("x", at=f"{STORE}/.sysupdate.pending.x.raw"),
        "host": lambda: host.write("/etc/os-release", "ID=foobar\n".encode("utf-8-sig")),
    }
    for name, place in culprits.items():
        extensions.directory("good")
        place()
        is_harmless = (name, release) == ("pending", 262)
        assert ("good" not in assert_foreseen(host, machine, merge, systemd)) == is_harmless, name
        shutil.rmtree(host.path(STORE))


def test_a_mutable_mode_that_fails_on_an_empty_opt_is_foreseen(host, extensions, machine, merge, systemd, release):
    extensions.directory("a")
    host.path("/opt").mkdir()
    host.write("/etc/systemd/sysext.conf", "[SysExt]\nMutable=auto\n")
    assert assert_foreseen(host, machine, merge, systemd, "--mutable=auto") == ({"a"} if release == 262 else set())
    host.path("/var/lib/extensions.mutable/opt").mkdir(parents=True)
    assert assert_foreseen(host, machine, merge, systemd, "--mutable=auto") == set()


def test_a_policy_must_name_the_protection_of_a_bare_image(host, extensions, machine, merge, systemd, kernel, keys):
    signed_beside(extensions.image("x"), keys[0])
    boot_policy(host, "root=verity")
    assert merge(check_mode=True)["extensions"] == ["x"] and "very protection" in lost(machine)["x"]
    assert "policy" in systemd("refresh", "--image-policy=root=verity", check=False).stderr


def test_root_verity_beside_a_usr_partition_is_foreseen(host, extensions, machine, merge, systemd, kernel, tmp_path):
    content = make_image(tmp_path / "root.raw", "x").read_bytes()
    usr = make_image(tmp_path / "usr.raw", "x", top="usr").read_bytes()
    parts = {"root": content, "root-verity": b"hashes", "usr": usr}
    make_gpt(host.path(f"{STORE}/x.raw"), [{"type": name, "content": part} for name, part in parts.items()])
    assert "no usr partition beside" in lost(machine)["x"]
    complaint = systemd("refresh", check=False).stderr
    assert "No root partition for" in complaint or "Cannot assign requested address" in complaint


# 262 sets up verity before it gets to all of these, so it could judge them only with dm-verity.
@pytest.mark.parametrize("release", [257], indirect=True)
@pytest.mark.parametrize("flaw", ["larger than the 4 MiB", "other bytes than zeros", "not the halves"])
def test_odd_verity_partitions_are_foreseen(host, extensions, machine, systemd, kernel, keys, flaw):
    image = make_verity_gpt(host.path(f"{STORE}/x.raw"), "x", key=keys[0])
    host.write("/etc/verity.d/key.crt", keys[0].certificate.read_bytes())
    assert lost(machine) == {}
    disk = Disk(image)
    parts = [
        {"type": name, "uuid": each["uuid"], "content": image.read_bytes()[each["start"] * 512 :][:MIB]}
        for name, each in zip(("root", "root-verity", "root-verity-sig"), disk.partitions())
    ]
    if flaw == "not the halves":
        image.with_suffix(".roothash").write_text(json.loads(parts[2]["content"].rstrip(b"\0"))["rootHash"])
        del parts[0]["uuid"]
    else:
        parts[2]["content"] += bytes(4 * MIB) if "MiB" in flaw else b"more"
    make_gpt(image, parts)
    assert flaw in lost(machine)["x"]
    # Without dm-verity a sound image fails too, but later.
    log = systemd("refresh", env={"SYSTEMD_LOG_LEVEL": "debug"}, check=False).stderr
    assert any(words in log for words in ("larger than 4M", "embedded NUL", "No root partition for")), log


def test_systemd_trusts_the_same_signatures(host, extensions, machine, systemd, release, kernel, keys):
    """Without dm-verity it cannot go on to mount, but its log has the verdict by then."""
    ours, stranger = keys
    # The tree of 257 has no libcryptsetup, and 257 reads certificates from outside --root.
    lent = host.path("/lent")
    lent.mkdir()
    for name in ("cryptsetup", "devmapper", "json-c"):
        for library in systemd_tree(262).glob(f"usr/lib/*/lib{name}.so.*"):
            shutil.copy(library, lent)
    link = ("sh", "-c", f'ln -s {host.path("/etc/verity.d")} /run/verity.d && exec "$@"', "sh")
    environment = {"SYSTEMD_LOG_LEVEL": "debug", "LD_LIBRARY_PATH": str(lent)}
    host.write("/etc/verity.d/ours.crt", ours.certificate.read_bytes())

    verdicts = []
    for key, designator in ((ours, "root"), (stranger, "root"), (stranger, "usr")):
        make_verity_gpt(host.path(f"{STORE}/x.raw"), "x", key=key, designator=designator)
        foreseen = bool(lost(machine))
        log = systemd("refresh", prefix=link, env=environment, check=False).stderr
        systemd("unmerge")
        assert ("PKCS#7 validation succeeded" in log) == (key is ours), log
        assert foreseen == ("neither via the kernel nor in userspace" in log and "permitted by policy" not in log), log
        verdicts.append(foreseen)
    assert verdicts == [False, release == 257, False]


def test_an_untrusted_signature_warns_on_every_run(host, extensions, machine, merge, release, kernel, keys):
    extensions.directory("innocent")
    signature = signed_beside(extensions.image("x"), keys[1])
    for options in ({"check_mode": True}, {}, {}):
        (warning,) = merge(**options)["warnings"]
        assert ("will not survive a boot" if release == 257 else "counts as unsigned") in warning
    assert lost(machine).keys() == ({"innocent", "x"} if release == 257 else set())

    boot_policy(host, "root=signed+unprotected")
    reasons = lost(machine)
    assert "merges no sysext at all" in reasons["x"] and f"because of {STORE}/x.raw" in reasons["innocent"]
    kernel.add(signature)
    assert merge()["warnings"] == [] and lost(machine) == {}


def test_an_untrusted_image_for_another_os_still_stops_the_merge(host, extensions, machine, merge, kernel, keys):
    extensions.directory("innocent")
    signed_beside(extensions.image("x", release="ID=other\n"), keys[1])
    assert ["the others will not survive a boot" in warning for warning in merge()["warnings"]] == [True]
    assert lost(machine).keys() == {"innocent"}


def test_a_certificate_must_be_there_at_boot(host, extensions, machine, merge, kernel, keys):
    signed_beside(extensions.image("x"), keys[0])
    boot_policy(host, SIGNED_ONLY)
    host.write("/run/verity.d/key.crt", keys[0].certificate.read_bytes())
    result = merge()
    assert result["extensions"] == ["x"] and "outside /run" in result["warnings"][0] and "x" in lost(machine)
    merge(state="unmerged")
    host.write("/usr/lib/verity.d/key.crt", keys[0].certificate.read_bytes())
    assert merge()["warnings"] == [] and lost(machine) == {}
    host.write("/proc/cmdline", "quiet systemd.allow-userspace-verity=no\n")
    assert "allow_userspace_verity" in lost(machine)["x"]


def test_which_certificates_count(host, machine, keys):
    signature = keys[0].sign(HASH)
    certified = partial(is_certified, machine.root, HASH, signature)
    ours, stranger = (key.certificate.read_bytes() for key in keys)
    assert not certified()
    for name, content in {"a.crt": b"junk", "b.crt": stranger + ours, "c.pem": ours, ".d.crt": ours}.items():
        host.write(f"/etc/verity.d/{name}", content)
    os.mkfifo(host.path("/etc/verity.d/pipe.crt"))
    assert not certified()
    host.write("/usr/local/lib/verity.d/key.crt", ours)
    assert certified() and not is_certified(machine.root, "cd" * 32, signature)
    host.write("/run/verity.d/key.crt")
    assert not certified() and certified(at_boot=True)
    host.path("/etc/verity.d/key.crt").symlink_to("/dev/null")
    assert not certified(at_boot=True)
    for damaged in (b"", b"junk", signature[:-9]):
        with pytest.raises(FleetError, match="not PKCS#7"):
            is_certified(machine.root, HASH, damaged)


def test_without_libcrypto_no_certificate_counts(host, extensions, merge, kernel, keys, monkeypatch):
    signed_beside(extensions.image("x"), keys[0])
    host.write("/etc/verity.d/key.crt", keys[0].certificate.read_bytes())
    monkeypatch.setattr(libcrypto, "_NAMES", ("libabsent.so",))
    libcrypto._load.cache_clear()
    assert "no libcrypto" in merge(image_policy=SIGNED_ONLY)["reasons"]["x"]


def test_settings_that_the_boot_service_lacks(host, extensions, machine, merge, info):
    extensions.directory("forced", release="ID=other\n")
    assert "will not survive a boot: it has ID=other" in merge(force=True)["warnings"][0]
    assert [each["name"] for each in info()["lost_at_boot"]] == ["forced"]
    for check_mode in (True, False):
        result = run_module("sysext_configure", root=host.root, sysext={"force": True}, check_mode=check_mode)
        assert not result.get("warnings")
    assert lost(machine) == {}


def test_the_next_os_release(host, extensions, machine):
    pinned = "ID=foobar\nVERSION_ID=1\n"
    extensions.directory("pinned", release=pinned, kind="confext")
    extensions.directory("renewed", release=pinned, at="/var/lib/updated/renewed_1")
    extensions.directory("any")
    host.path(f"{STORE}/renewed").symlink_to("../updated/renewed_1")
    assert lost(machine) == {} and lost(machine, {"version_id": 2}, ["/var/lib/updated/"]).keys() == {"pinned"}
    assert [(loss.key, loss.path) for loss in lost_at_boot(machine, {"VERSION_ID": "2"})] == [
        ("sysext:renewed", "/var/lib/updated/renewed_1"),
        ("confext:pinned", "/var/lib/confexts/pinned"),
    ]


def test_what_is_in_run_is_gone_after_a_boot(host, extensions, machine, merge):
    extensions.directory("brief", at="/run/extensions/brief")
    extensions.directory("lasting")
    host.write(f"{STORE}/junk.raw", "junk")
    host.path("/run/extensions/junk").mkdir()
    assert "because of it" in merge()["warnings"][0]
    assert lasting_merges(machine) == ["sysext:lasting"] and lost(machine).keys() == {"lasting"}


def test_a_service_that_does_not_start_loses_only_what_is_merged(host, extensions, machine, merge):
    extensions.directory("a")
    host.path(f"{WANTS}/systemd-sysext.service").unlink()
    assert lost(machine) == {} and missing_after_boot(machine, []) == []
    assert merge()["warnings"] == [] and lost(machine) == {"a": "systemd-sysext.service is not enabled"}
    before = lasting_merges(machine)
    assert missing_after_boot(machine, before) == []
    merge(state="unmerged")
    host.path("/etc/systemd/system/systemd-sysext.service").symlink_to("/dev/null")
    assert [loss.reason for loss in missing_after_boot(machine, before)] == ["systemd-sysext.service is masked"]


def test_after_a_boot_each_missing_extension_has_its_reason(host, extensions, machine, merge):
    extensions.directory("pinned", release="ID=foobar\nVERSION_ID=1\n")
    extensions.directory("removed")
    extensions.directory("never", release="ID=other\n")
    merge()
    before = lasting_merges(machine)
    merge(state="unmerged")
    extensions.remove("removed")
    extensions.directory("new")
    host.write("/usr/lib/os-release", "ID=foobar\nVERSION_ID=2\n")
    assert {loss.name: loss.reason for loss in missing_after_boot(machine, before)} == {
        "new": "nothing speaks against it; see the journal of systemd-sysext.service",
        "pinned": "it has VERSION_ID=1, and the host has VERSION_ID=2",
        "removed": "its image is gone",
    }


def test_a_host_without_extensions_needs_no_mount(machine, monkeypatch):
    monkeypatch.setattr("tempfile.mkdtemp", pytest.fail)
    assert (
        lost_at_boot(machine, {"VERSION_ID": "2"}) == missing_after_boot(machine, []) == lasting_merges(machine) == []
    )
