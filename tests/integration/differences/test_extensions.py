"""The table Extensions. Where the kernel has no dm-verity, the log tells whether a tool went to set it up."""

import shutil
from contextlib import nullcontext

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.apply import restarts
from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.state import disk_image
from ansible_collections.imagefleet.linux.plugins.module_utils._system.mounts import syscalls
from support.extension_service import drop_in
from support.extensions import (
    Extensions,
    VerityKey,
    add_verity,
    make_tree,
    make_verity_gpt,
    mounts_below,
)
from support.host import MIB, Disk
from support.systemd import systemd_tree
from support.tools import require, run

STORE = "/var/lib/extensions"
DEBUG = {"SYSTEMD_LOG_LEVEL": "debug"}


@pytest.fixture
def extensions(host, tool):
    extensions = Extensions(host)
    extensions.directory("good")
    return extensions


@pytest.fixture
def merged(host):
    return lambda: host.names("/usr/share")


def lend_libcryptsetup(directory):
    """The tree of 257 has none."""
    for name in ("cryptsetup", "devmapper", "json-c"):
        for library in systemd_tree(262).glob(f"usr/lib/*/lib{name}.so.*"):
            shutil.copy(library, directory)


def test_a_refresh_that_fails(host, extensions, tool, merged, mount):
    tool.merge()
    mount("-t", "tmpfs", "-o", "mode=0755", "tmpfs", host.path("/var/lib/extensions.mutable/usr"))
    assert not tool.merge(mutable="yes")
    tool.expects(merged(), [], [], ["good"])


def test_a_broken_image(host, extensions, tool, merged):
    extensions.image("other", at=f"{STORE}/misnamed.raw")
    tool.expects((tool.merge(), merged()), (False, []), (False, []), (True, ["good"]))


def test_a_merge_while_merged(extensions, tool):
    assert tool.merge("merge")
    tool.expects(tool.merge("merge"), False, False, True)


def test_an_edit_inside_a_directory(host, extensions, tool):
    host.path(f"{STORE}/good/opt").mkdir()
    new, refresh = host.path(f"{STORE}/good/opt/new"), f"systemd-sysext --root={host.root} refresh"
    if tool.is_ours:
        tool.merge()
        new.touch()
        tool.merge()
    else:
        # In one chroot, since 262 takes a directory on another mount for another extension.
        assert tool.run("sh", "-ec", f"{refresh}; touch {new}; {refresh}")
    tool.expects(host.path("/opt/new").exists(), True, False, True)


def test_a_link_below_another_root(host, extensions, tool, merged):
    extensions.image("linked", at="/srv/linked.raw")
    host.path(f"{STORE}/linked.raw").symlink_to("/srv/linked.raw")
    assert tool.merge()
    tool.expects("linked" in merged(), False, True, True)


@pytest.mark.parametrize("character", "~^_+,")
def test_characters_in_a_v_directory(host, extensions, tool, character):
    # What follows the last _ is taken for an architecture.
    for version in ("1", f"2{character}a_x"):
        extensions.directory("a", at=f"{STORE}/a.v/a_{version}", files={"usr/share/a": version})
    assert tool.merge()
    is_new = character in "~^"
    tool.expects(host.path("/usr/share/a").read_text() != "1", not is_new, is_new, True)


def test_an_encrypted_image(host, extensions, tool, merged, tmp_path):
    require("cryptsetup")
    image = host.write(f"{STORE}/x.raw", bytes(4 * MIB))
    run("cryptsetup", "luksFormat", "-q", "--type=luks1", "--pbkdf-force-iterations=1000", image, "-", input="secret")
    if not tool.is_ours:
        lend_libcryptsetup(tmp_path)
    succeeded = tool.merge(env={"LD_LIBRARY_PATH": str(tmp_path)})
    tool.expects((succeeded, merged()), (False, []), (False, []), (True, ["good"]))


@pytest.mark.parametrize("file_system", ["ext2", "ext3"])
def test_an_older_ext_file_system(host, extensions, tool, merged, tmp_path, file_system):
    run("mke2fs", "-q", "-t", file_system, "-d", make_tree(tmp_path / "tree", "x"), host.path(f"{STORE}/x.raw"), "4M")
    tool.merge()
    tool.expects(merged(), [], [], ["good", "x"])
    assert not tool.is_ours or "will not survive a boot" in tool.said


def test_verity_partitions_without_a_root_hash(host, extensions, tool, merged):
    image = make_verity_gpt(host.path(f"{STORE}/x.raw"), "x")
    Disk(image).write(2, bytes(MIB))
    tool.merge()
    tool.expects("x" in merged(), True, False, False)


def test_half_of_the_verity_files(extensions, tool, merged):
    add_verity(image := extensions.image("x"))
    image.with_suffix(".verity").unlink()
    tool.merge()
    tool.expects(merged(), ["good", "x"], ["good", "x"], ["good"])


def test_a_signed_usr_partition_without_its_hash_partition(host, extensions, tool, merged, tmp_path):
    image = make_verity_gpt(host.path(f"{STORE}/x.raw"), "x", key=VerityKey(tmp_path, "key"), designator="usr")
    run("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", "--delete", image, "2")
    tool.merge()
    tool.expects(merged(), [], [], ["good"])


@pytest.mark.parametrize("designator", ["root", "usr"])
def test_an_untrusted_signature(host, extensions, tool, tmp_path, monkeypatch, designator):
    make_verity_gpt(host.path(f"{STORE}/x.raw"), "x", key=VerityKey(tmp_path, "stranger"), designator=designator)
    if tool.is_ours:
        monkeypatch.setattr(disk_image, "verity_device", lambda machine, data, *_: nullcontext((data, False)))
    lend_libcryptsetup(tmp_path)
    tool.merge(env={**DEBUG, "LD_LIBRARY_PATH": str(tmp_path)})
    if "permitted by policy" in tool.said or (tool.is_ours and host.path("/usr/share/x").exists()):
        outcome = "unsigned"
    else:
        outcome = "fatal" if "neither via the kernel nor in userspace" in tool.said else "unchecked"
    tool.expects(outcome, "fatal" if designator == "root" else "unchecked", "unsigned", "unsigned")


def test_a_directory_over_a_link_of_the_host(host, extensions, tool):
    host.write("/usr/bin/init")
    host.path("/usr/sbin").symlink_to("bin")
    extensions.directory("vrrp", files={"usr/sbin/vrrp": ""})
    tool.expects((tool.merge(), host.names("/usr/sbin")), (True, ["vrrp"]), (True, ["vrrp"]), (False, ["init"]))


@pytest.mark.parametrize("options", [None, "noatime"])
def test_the_index_of_a_mutable_overlay(host, extensions, tool, monkeypatch, options):
    """The kernel lists an option only where it is not the default, so the calls are looked at."""
    variable = {"SYSTEMD_SYSEXT_OVERLAYFS_MOUNT_OPTIONS": options} if options else {}
    drop_in(host, *(f"Environment={name}={value}" for name, value in variable.items()))
    calls, mount = [], syscalls.mount
    monkeypatch.setattr(syscalls, "mount", lambda *arguments: calls.append(arguments) or mount(*arguments))
    assert tool.merge(mutable="yes", env={**DEBUG, **variable})
    log = f"{calls} {tool.said}"
    assert "upperdir" in log
    tool.expects("index=off" in log, False, not options, True)


@pytest.mark.parametrize("mode", ["auto", "import"])
def test_a_mutable_mode_with_an_empty_hierarchy(host, extensions, tool, merged, mode):
    host.path("/opt").mkdir()
    tool.merge(mutable=mode)
    tool.expects(merged(), ["good"], [], ["good"])


def test_the_last_extension_leaves_a_mutable_overlay(host, extensions, tool):
    tool.merge(mutable="yes")
    host.write("/usr/edit")
    extensions.remove("good")
    assert tool.merge(mutable="yes")
    tool.expects(host.path("/usr/edit").exists(), False, True, True)


def test_a_hierarchy_inside_another(host, extensions, tool):
    variable = {"SYSTEMD_SYSEXT_HIERARCHIES": "/usr:/usr/share"}
    drop_in(host, "Environment=SYSTEMD_SYSEXT_HIERARCHIES=/usr:/usr/share")
    assert tool.merge(env=variable) and host.path("/usr/share/good").exists()
    tool.expects("usr/share" in mounts_below(host.root), True, True, False)


def test_two_hierarchies_in_one_place(host, extensions, tool):
    hierarchies = "/usr/bin:/usr/sbin"
    drop_in(host, f"Environment=SYSTEMD_SYSEXT_HIERARCHIES={hierarchies}")
    host.write("/usr/bin/own")
    host.path("/usr/sbin").symlink_to("bin")
    extensions.directory("a", files={"usr/bin/a": "", "usr/sbin/b": ""})
    succeeded = tool.merge(env={"SYSTEMD_SYSEXT_HIERARCHIES": hierarchies})
    tool.expects((succeeded, host.names("/usr/bin")[-2:]), *[(True, ["b", "own"])] * 2, (False, ["own"]))
    assert succeeded or "the overlay of /usr/sbin would hide" in tool.said


def test_a_policy_in_sysext_conf(host, extensions, tool, merged):
    host.write("/usr/lib/systemd/libsystemd-shared-257.so")
    host.write("/etc/systemd/sysext.conf", "[SysExt]\nImagePolicy=root=signed\n")
    extensions.image("plain")
    tool.merge()
    tool.expects(merged(), ["good", "plain"], [], ["good"])


@pytest.mark.parametrize(
    ("field", "change", "outcomes"),
    [
        ("EXTENSION_RELOAD_MANAGER=1", "rm -r a", (False, False, True)),
        ("EXTENSION_RESTART_UNITS=a.service", "mv ../a .", (False, True, True)),
        ("EXTENSION_RESTART_UNITS=a.service", "mv ../c .", (False, True, False)),
    ],
)
def test_when_the_service_manager_is_asked(host, tool, monkeypatch, field, change, outcomes):
    """systemd asks it only about its own root. That is the chroot here, where no manager listens."""
    for name in "abc":
        place = "/run" if f"../{name}" in change else "/run/extensions"
        make_tree(host.path(f"{place}/{name}"), name, release=f"ID=_any\n{field if name == 'a' else ''}\n")
    if tool.is_ours:
        calls = []
        monkeypatch.setattr(restarts, "has_manager", lambda root: True)
        monkeypatch.setattr(restarts, "systemctl", lambda machine, *arguments: calls.append(arguments) or "")
        tool.merge()
        calls.clear()
        run("sh", "-ec", change, cwd=host.path("/run/extensions"))
        tool.merge()
    else:
        script = f"cp -a {host.path('/run')} /; cd /run/extensions; systemd-sysext merge --no-reload; {change}"
        tool.run("sh", "-ec", f"{script}; systemd-sysext refresh")
        assert tool.said.count("Using extensions") == 2, tool.said
        calls = "Failed to connect" in tool.said or "Failed to get D-Bus connection" in tool.said
    tool.expects(bool(calls), *outcomes)
