"""Files that a merge would hide. The kernel's own overlay judges the forecast."""

import os
import random
import stat

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from support.ansible import run_module, run_playbook
from support.extensions import make_image, mounts_below
from support.tools import thorough

VRRP = {"usr/sbin/vrrp": ""}


@pytest.fixture
def merged_sbin(host):
    host.write("/usr/bin/init")
    host.path("/usr/sbin").symlink_to("bin")


@pytest.mark.usefixtures("merged_sbin")
def test_a_directory_over_the_hosts_link_is_refused(host, extensions, merge, info):
    extensions.image("vrrp", files=VRRP)
    for check_mode in (True, False):
        result = run_module("sysext_merge", root=host.root, check_mode=check_mode, fails=True)
        assert result["error"] == "hides_files" and "/usr/sbin is a directory in the sysext vrrp" in result["msg"]
    assert mounts_below(host.root) == []
    assert [(each["path"], each["harmful"]) for each in info()["hidden_paths"]] == [("/usr/sbin", True)]

    assert "/usr/sbin" in merge(allow_hiding=True)["warnings"][0] and host.names("/usr/sbin") == ["vrrp"]
    # What is hidden already holds no other change up.
    extensions.directory("b")
    assert "/usr/sbin" in merge()["warnings"][0] and host.path("/usr/share/b").exists()


@thorough
@pytest.mark.usefixtures("merged_sbin", "extensions")
def test_the_role_does_not_install_it_and_says_so_in_check_mode(host, tmp_path):
    make_image(tmp_path / "vrrp.raw", "vrrp", files=VRRP)
    variables = {"sysext_root": host.root, "sysext_images": [{"name": "vrrp", "src": "vrrp.raw"}]}
    play = [{"hosts": "all", "gather_facts": False, "roles": ["imagefleet.linux.sysext"]}]
    for arguments in (["--check"], []):
        assert (
            "/usr/sbin is a directory" in run_playbook(tmp_path, play, {"a": variables}, *arguments, fails=True).stdout
        )
        assert host.names("/var/lib/extensions") == os.listdir(tmp_path / "ansible-tmp") == []


@pytest.mark.usefixtures("merged_sbin")
def test_it_can_be_masked_but_not_unmasked(host, extensions, configure_here):
    extensions.directory("vrrp", files=VRRP)
    for check_mode in (True, False):
        assert configure_here(images=[{"name": "vrrp", "state": "masked"}], check_mode=check_mode)["changed"]
    for check_mode in (True, False):
        with pytest.raises(FleetError, match="/usr/sbin"):
            configure_here(images=[{"name": "vrrp"}], check_mode=check_mode)
    assert host.names("/etc/extensions") == ["vrrp"]


def test_a_mount_that_covers_an_extensions_files_is_named(host, extensions, merge, mount):
    mount("-t", "tmpfs", "tmpfs", host.path("/usr/local"))
    extensions.directory("a", files={"usr/local/bin/a": ""})
    assert [(each["path"], each["harmful"]) for each in merge()["hidden_paths"]] == [("/usr/local", False)]


def fill(generator, directory, owner, depth=2):
    """Random entries under three names. Each directory has a file that no other layer has."""
    directory.mkdir(parents=True, exist_ok=True)
    (directory / f"of-{owner}").write_text("")
    for path in (directory / name for name in "xyz" if depth):
        types = ["none"] * 3 + ["directory"] * 4 + ["file", "link"] + ["whiteout", "opaque"] * (owner != "host")
        chosen = generator.choice(types)
        if chosen == "file":
            path.write_text(owner)
        elif chosen == "link":
            path.symlink_to(".")
        elif chosen == "whiteout":
            os.mknod(path, stat.S_IFCHR, 0)
        elif chosen != "none":
            fill(generator, path, owner, depth - 1)
            if chosen == "opaque":
                os.setxattr(path, "trusted.overlay.opaque", b"y")


def shapes(top):
    """What each path is to its user: a file, a link, or a directory."""
    # overlayfs lists the whiteouts of a directory that only one layer has.
    paths = filter(os.path.lexists, top.rglob("*"))
    modes = {str(path.relative_to(top)): stat.S_IFMT(path.lstat().st_mode) for path in paths}
    return {path: mode for path, mode in modes.items() if mode != stat.S_IFCHR}


@pytest.mark.parametrize("seed", range(int(os.environ.get("SCENARIOS", "20"))))
def test_exactly_what_the_kernel_hides_is_named(host, extensions, merge, seed):
    generator = random.Random(seed)
    tops = {"host": host.path("/opt"), **{name: extensions.directory(name) / "opt" for name in "ab"}}
    for owner, top in tops.items():
        fill(generator, top, owner)
    layers = {owner: shapes(top) for owner, top in tops.items()}
    found = merge(allow_hiding=True)["hidden_paths"]
    shown = shapes(host.path("/opt"))

    for owner, layer in layers.items():
        # A file may be replaced, by a link too.
        lost = {
            f"/opt/{path}/"
            for path, mode in layer.items()
            if shown.get(path) != mode and (mode, shown.get(path)) != (stat.S_IFREG, stat.S_IFLNK)
        }
        named = {f"{each['path']}/" for each in found if each["reason"].endswith(f" {owner}")}
        assert {path for path in lost if not path.startswith(tuple(named))} == set(), (owner, found)
        assert {path for path in named if not any(each.startswith(path) for each in lost)} == set(), (owner, found)
