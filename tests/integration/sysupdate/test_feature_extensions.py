"""Features that are extensions, with real mounts."""

import shutil

import pytest

from support.ansible import run_module, run_playbook
from support.engine import define_file
from support.host import Host
from support.tools import require, require_root, run


def image(directory, name, path):
    require("mksquashfs")
    tree = directory / f"tree-{name}"
    for file, text in ((f"usr/lib/extension-release.d/extension-release.{name}", "ID=_any\n"), (path, name)):
        (tree / file).parent.mkdir(parents=True, exist_ok=True)
        (tree / file).write_text(text)
    run("mksquashfs", tree, directory / f"{name}.raw", "-quiet")
    return (directory / f"{name}.raw").read_bytes()


@pytest.fixture
def devel(tmp_path, host, repository):
    require_root()
    host.write("/usr/lib/sysupdate.d/devel.feature", "[Feature]\n")
    define_file(
        host, repository.url, pattern="devel_@v.raw", transfer={"Features": "devel"}, Path="/var/lib/extensions"
    )
    repository.publish({"devel_1.raw": image(tmp_path, "devel", "usr/bin/compiler")})
    yield
    for kind in ("sysext", "confext"):
        run_module("sysext_merge", root=host.root, kind=kind, state="unmerged")


@pytest.mark.usefixtures("devel")
def test_the_playbook_has_one_plan_and_says_what_it_did(tmp_path, host, repository, signer):
    strict = Host(tmp_path / "strict", keyring=signer.keyring)
    shutil.copytree(host.path("/usr/lib/sysupdate.d"), strict.path("/usr/lib/sysupdate.d"))
    image(tmp_path, "tools", "usr/bin/tool")
    hosts = {
        "one": {"sysupdate_root": host.root, "sysext_images": [{"name": "tools", "src": "tools.raw"}]},
        "strict": {"sysupdate_root": strict.root, "sysext_image_policy": "root=signed+absent:usr=signed+absent"},
    }
    hosts = {name: {**variables, "sysupdate_features": ["devel"]} for name, variables in hosts.items()}
    hosts["plain"] = {"ansible_python_interpreter": "/nowhere/python"}
    before = strict.snapshot()
    process = run_playbook(tmp_path, "imagefleet.linux.configure", hosts, fails=True)
    assert [process.recap[name]["changed"] for name in hosts] == [1, 0, 0] and not process.recap["plain"]["failed"]
    assert host.names("/usr/bin") == ["compiler", "tool"] and strict.snapshot() == before
    assert "one: features turned on: devel\n" in process.stdout and "against the image policy" in process.stdout
    assert "skipping" not in process.stdout and "Validating" not in process.stdout

    # The role alone heeds the settings of extensions too, and leaves the declared images to the other role.
    hosts["one"] |= {"sysupdate_features": [], "sysext_images": [{"name": "tools", "state": "absent"}]}
    play = [{"hosts": "all", "gather_facts": False, "roles": ["imagefleet.linux.sysupdate"]}]
    process = run_playbook(tmp_path, play, hosts, fails=True)
    assert "one: features turned off: devel\n" in process.stdout and host.names("/usr/bin") == ["tool"]
    assert host.names("/var/lib/extensions") == ["tools.raw"] and strict.snapshot() == before
