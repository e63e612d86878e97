"""Finding extensions, opening them, and what sysext_info says of them."""

import os
import sys

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._system.disk import verity
from support.ansible import run_module
from support.extensions import add_verity, loop_devices, make_gpt, make_image, make_tree, make_verity_gpt, mounts_below
from support.tools import require, run

STORE = "/var/lib/extensions"
SIGNED_ONLY = "root=signed+absent:usr=signed+absent"


@pytest.fixture
def file_system(tmp_path):
    return lambda name, **options: make_image(tmp_path / "part.raw", name, **options).read_bytes()


def test_every_format_merges(host, extensions, merge, info, file_system):
    for name in ("erofs", "squashfs", "ext4"):
        extensions.image(name, file_system=name)
    make_gpt(host.path(f"{STORE}/root.raw"), [{"type": "root", "content": file_system("root")}])
    make_gpt(host.path(f"{STORE}/usr.raw"), [{"type": "usr", "content": file_system("usr", top="usr")}])
    make_gpt(host.path(f"{STORE}/generic.raw"), [{"type": "linux-generic", "content": file_system("generic")}])
    make_gpt(host.path(f"{STORE}/wide.raw"), [{"type": "root", "content": file_system("wide")}], sector_size=4096)
    both = [
        {"type": "root", "content": file_system("both", files={"opt/both": ""})},
        {"type": "usr", "name": "both_9", "content": file_system("old", top="usr")},
        {"type": "usr", "name": "both_10", "content": file_system("both", top="usr")},
        {"type": "usr", "name": "both_11", "attrs": "GUID:63", "content": b"not to be mounted"},
        {"type": "usr", "name": "_empty", "content": b"not to be mounted"},
    ]
    make_gpt(host.path(f"{STORE}/both.raw"), both)

    formats = {image["name"]: image["format"] for image in info()["images"]}
    plain = {name: name for name in ("erofs", "squashfs", "ext4")}
    assert formats == plain | dict.fromkeys(("root", "usr", "generic", "wide", "both"), "gpt")
    assert loop_devices(host.root) == 0
    assert merge()["extensions"] == host.names("/usr/share") == sorted(formats)
    assert host.path("/opt/both").exists()
    assert merge(state="refreshed")["reasons"] == {}
    merge(state="unmerged")
    assert loop_devices(host.root) == 0


def test_a_subvolume_and_a_block_device_merge(host, extensions, merge, info, mount, tmp_path):
    require("mkfs.btrfs")
    os.truncate(host.write("/btrfs.img"), 120 << 20)
    run("mkfs.btrfs", "--quiet", host.path("/btrfs.img"))
    mount("-o", "loop", host.path("/btrfs.img"), host.path(STORE))
    run("btrfs", "subvolume", "create", host.path(f"{STORE}/sub"))
    extensions.directory("sub")
    device = run("losetup", "--find", "--show", make_image(tmp_path / "device.raw", "device")).stdout.strip()
    try:
        run("cp", "--archive", device, host.path(f"{STORE}/device"))
        assert [image["format"] for image in info()["images"]] == ["erofs", "subvolume"]
        assert merge()["extensions"] == host.names("/usr/share") == ["device", "sub"]
    finally:
        run("losetup", "--detach", device)


def test_broken_images_are_skipped_with_their_reasons(host, extensions, merge, file_system):
    extensions.image("good")
    whole = file_system("cut", file_system="squashfs", files={"usr/big": os.urandom(50_000)})
    contents = {"b": b"", "junk": b"junk" * 999, "cut": whole[:9000], "packed": b"\xfd7zXZ\0.", "luks": b"LUKS\xba\xbe"}
    for name, content in contents.items():
        host.write(f"{STORE}/{name}.raw", content)
    extensions.image("k3s", at=f"{STORE}/k3s-v1.32.raw")
    extensions.image("os", files={"usr/lib/os-release": "ID=evil\n"})
    extensions.image("binary", release=b"ID=\0")
    extensions.directory("bare", release=None)
    os.mkfifo(extensions.directory("fifo") / "usr/lib/extension-release.d/pipe")
    releases = host.path(f"{STORE}/fifo/usr/lib/extension-release.d")
    (releases / "pipe").rename(releases / "extension-release.fifo")
    make_gpt(host.path(f"{STORE}/foreign.raw"), [{"type": "root-s390x", "content": file_system("foreign")}])
    extensions.directory("inside", at="/usr/share/inside")
    host.path(f"{STORE}/inside").symlink_to("/usr/share/inside")
    expected = {
        "b": "it is empty",
        "junk": "holds no GPT",
        "cut": "is cut short",
        "packed": "compressed with xz",
        "luks": "encrypted",
        "k3s-v1.32": "no /usr/lib/extension-release.d/extension-release.k3s-v1.32, only extension-release.k3s;",
        "os": "would hide the host's",
        "binary": "binary.raw:/usr/lib/extension-release.d/extension-release.binary:1: NUL byte",
        "bare": "it has no /usr/lib/extension-release.d/extension-release.bare",
        "fifo": "not a regular file",
        "foreign": "no root or usr partition",
        "inside": "a directory inside /usr",
    }

    refusal = run_module("sysext_merge", root=host.root, fail_on_broken=True, fails=True)
    assert refusal["error"] == "broken_extension" and mounts_below(host.root) == [] and loop_devices(host.root) == 0
    result = merge()
    assert result["extensions"] == ["good"] and len(result["warnings"]) == len(result["reasons"]) == len(expected)
    assert {name: reason for name, reason in result["reasons"].items() if expected[name] not in reason} == {}
    assert loop_devices(host.root, expected=1) == 1


def test_search_order_masks_links_and_unfinished_downloads(host, extensions, merge):
    for directory in ("/run/extensions", STORE):
        extensions.directory("first", at=f"{directory}/first", files={"usr/share/first": directory})
    for name in ("masked", "nulled", "dangling", "shadowed"):
        extensions.image(name)
    extensions.directory("shadowed", at="/run/extensions/shadowed", release="ID=other\n")
    host.path("/etc/extensions/masked").mkdir(parents=True)
    host.path("/etc/extensions/nulled.raw").symlink_to("/dev/null")
    host.path("/etc/extensions/dangling.raw").symlink_to("/nowhere")
    host.path("/etc/extensions/loop.raw").symlink_to("loop.raw")
    extensions.image("linked", at="/srv/linked-1.2.img")
    host.path("/etc/extensions/linked.raw").symlink_to("/srv/linked-1.2.img")
    extensions.image("suffix", at=f"{STORE}/suffix.sysext.raw")
    for name in (".#sysupdatex.raw", ".sysupdate.partial.x.raw", ".sysupdate.pending.x.raw", "notes.txt", "a\nb.raw"):
        host.write(f"{STORE}/{name}")

    result = merge()
    assert result["extensions"] == ["dangling", "first", "linked", "nulled", "suffix"]
    assert host.path("/usr/share/first").read_text() == "/run/extensions"
    statuses = {each["name"]: each["status"] for each in result["skipped_extensions"]}
    assert statuses == {"loop": "missing", "masked": "masked", "shadowed": "incompatible"}
    assert ["masks no extension" in warning for warning in result["warnings"]] == [True]


def test_the_initrd_has_its_own_directory_scope_and_policy(host, extensions, merge):
    for_initrd = "ID=_any\nSYSEXT_SCOPE=initrd\n"
    extensions.image("extra", at="/.extra/sysext/extra.raw", release=for_initrd)
    extensions.image("early", release=for_initrd)
    extensions.image("late")
    assert merge()["reasons"].keys() == {"early"}

    host.write("/etc/initrd-release", "ID=foobar\n")
    result = merge()
    assert result["extensions"] == ["early"] and SIGNED_ONLY in result["reasons"]["extra"]
    assert merge(image_policy="*")["extensions"] == ["early", "extra"]
    assert merge(image_policy="default")["extensions"] == ["early"]


def test_release_files_as_people_save_them(host, extensions, merge):
    clean = "ID=foobar\nVERSION_ID=1\n"
    saved = {
        "crlf": clean.replace("\n", "\r\n").encode(),
        "bom": clean.encode("utf-8-sig"),
        "utf16": clean.replace("\n", "\r\n").encode("utf-16"),
        "latin1": f"# caf\xe9\n{clean}".encode("latin-1"),
        "spaced": b'\n\nID = "foobar"\n\nVERSION_ID=1',
    }
    for name, release in saved.items():
        extensions.image(name, release=release)
    result = merge()
    assert result["extensions"] == sorted(saved)
    warned = [os.path.basename(warning.split(":")[0]) for warning in result["warnings"] if warning.startswith("/")]
    assert warned == ["bom.raw", "spaced.raw", "utf16.raw"]


def test_an_image_that_asks_for_verity_is_never_mounted_without_it(host, extensions, merge, file_system):
    for name, missing in (("nohash", ".roothash"), ("notree", ".verity"), ("wronghash", None)):
        image = extensions.image(name)
        add_verity(image)
        if missing:
            image.with_suffix(missing).unlink()
        else:
            image.with_suffix(".roothash").write_text("ab" * 32)
    os.setxattr(extensions.image("attribute"), "user.verity.roothash", b"ab" * 32)
    root = {"type": "root", "content": file_system("badtree")}
    make_gpt(host.path(f"{STORE}/badtree.raw"), [root, {"type": "root-verity", "content": b"junk"}])
    make_gpt(host.path(f"{STORE}/badsig.raw"), [root, {"type": "root-verity-sig", "content": b"[]"}])

    for policy in ("default", "root=unprotected"):
        result = merge(force=True, image_policy=policy)
        assert result["extensions"] == [] and len(result["reasons"]) == 6
        assert all("verity" in reason or "signature" in reason for reason in result["reasons"].values())
    assert loop_devices(host.root) == 0


def test_a_merged_image_is_not_dropped_for_want_of_veritysetup(host, extensions, merge, monkeypatch):
    image = extensions.image("a")
    merge()
    add_verity(image)
    monkeypatch.setattr(verity, "find_program", lambda name: None)
    monkeypatch.setattr(verity, "_SYSTEMD_VERITYSETUP", str(host.path("/absent")))
    with pytest.raises(FleetError, match=r"a is merged.*no veritysetup"):
        merge()
    assert host.path("/usr/share/a").exists()
    merge(state="unmerged")
    assert "no veritysetup" in merge()["reasons"]["a"]


def test_a_policy_that_demands_a_signature_refuses_all_less(host, extensions, merge):
    extensions.image("plain")
    add_verity(extensions.image("beside"))
    make_verity_gpt(host.path(f"{STORE}/unsigned.raw"), "unsigned")
    reasons = merge(image_policy=SIGNED_ONLY, force=True)["reasons"]
    assert "has no verity, against" in reasons["plain"] and mounts_below(host.root) == []
    assert "verity but no signature" in reasons["beside"] and "verity but no signature" in reasons["unsigned"]


def test_a_host_without_an_id_needs_force(host, extensions, merge):
    extensions.directory("a")
    host.write("/usr/lib/os-release", "NAME=nameless\n")
    with pytest.raises(FleetError, match="no os-release file with an ID"):
        merge()
    assert merge(force=True)["extensions"] == ["a"]


def test_info_tells_what_is_merged_and_what_would_stop(host, extensions, merge, info):
    extensions.image("pinned", release="ID=foobar\nVERSION_ID=1\n")
    extensions.directory("any")
    extensions.directory("level", release="ID=foobar\nVERSION_ID=0\nSYSEXT_LEVEL=7\n")
    assert info()["refresh_needed"]
    merge()
    before = host.snapshot()

    result = info(next_os_release={"version_id": 2})
    assert result["extensions"] == ["any", "pinned"] and not result["changed"] and not result["refresh_needed"]
    assert [(each["path"], each["writes"]) for each in result["hierarchies"]] == [("/usr", "refused"), ("/opt", None)]
    assert [(image["compatible"], image["merged"]) for image in result["images"]] == [(1, 1), (0, 0), (1, 1)]
    assert result["images"][2]["release"] == {"ID": "foobar", "VERSION_ID": "1"}
    assert "it has VERSION_ID=0, and the host has VERSION_ID=1; its SYSEXT_LEVEL=7" in result["images"][1]["reason"]
    reason = "it has VERSION_ID=1, and the host has VERSION_ID=2"
    assert result["incompatible_with_next"] == [{"name": "pinned", "reason": reason}]
    assert info(next_os_release='ID=foobar\r\nVERSION_ID="1"\r\n')["incompatible_with_next"] == []
    assert "Quote it" in info(next_os_release={"VERSION_ID": 1.1}, fails=True)["msg"]
    assert "gives no ID" in info(next_os_release="2", fails=True)["msg"]
    assert host.snapshot() == before


def test_without_the_right_to_mount_info_does_what_it_can(host, extensions, merge):
    require("setpriv")
    powerless = {"prefix": ["setpriv", "--bounding-set=-sys_admin"], "root": host.root}
    assert not run_module("sysext_merge", **powerless)["changed"]
    extensions.image("image")
    extensions.directory("tree")
    result = run_module("sysext_info", **powerless)
    assert [image["status"] for image in result["images"]] == ["unknown", "usable"] and result["refresh_needed"] is None
    assert run_module("sysext_merge", fails=True, **powerless)["error"] == "permission_denied"
    merge()
    assert run_module("sysext_info", **powerless)["extensions"] == ["image", "tree"]


def test_the_module_reports_when_its_python_lives_in_the_extension(host, extensions, merge):
    library = os.path.dirname(os.__file__)
    tree = make_tree(host.path(f"{STORE}/python"), "python")
    home = tree / "usr/python"
    (home / "lib").mkdir(parents=True)
    # Links are quicker than a copy, and their directory leaves with the extension all the same.
    run("cp", "--recursive", "--symbolic-link", library, home / "lib")
    merge()
    environment = {"PYTHONHOME": str(host.path("/usr/python"))}
    assert str(host.root) in run(sys.executable, "-c", "import json; print(json)", env=environment).stdout

    result = run_module("sysext_merge", root=host.root, state="unmerged", env=environment)
    assert result["changed"] and not host.path("/usr/python").exists()
