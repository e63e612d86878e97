"""Features that are extensions, with real mounts."""

import pytest

from support.ansible import run_module, run_playbook
from support.engine import define_file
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
def test_a_word_in_host_vars_merges_a_feature_and_its_removal_undoes_that(tmp_path, host):
    def configure(features):
        variables = {"sysupdate_root": host.root, "sysupdate_features": features}
        return run_playbook(tmp_path, "imagefleet.linux.configure", {"one": variables}).recap["one"]["changed"]

    assert configure(["devel"]) == 1
    assert host.path("/usr/bin/compiler").read_text() == "devel"
    assert configure(["devel"]) == 0
    assert configure([]) == 1
    assert not host.path("/usr/bin/compiler").exists() and host.names("/var/lib/extensions") == []


@pytest.mark.usefixtures("devel")
def test_a_confext_that_makes_etc_read_only_stops_the_run_before_any_change(host, repository):
    host.write("/var/lib/confexts/site/etc/extension-release.d/extension-release.site", "ID=_any\n")
    run_module("sysext_merge", root=host.root, kind="confext")
    result = run_module("sysupdate_configure", root=host.root, features=["devel"], fails=True)
    assert result["error"] == "read_only" and "a merged confext makes" in result["msg"]
    assert repository.requests == []
    assert not run_module("sysupdate_configure", root=host.root, features=[])["changed"]

    run_module("sysext_merge", root=host.root, kind="confext", mutable="yes")
    run_module("sysupdate_configure", root=host.root, features=["devel"])
    assert host.path("/usr/bin/compiler").exists()
