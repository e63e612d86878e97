"""Changes to a merged /etc, as the running host sees them and as the next boot starts with them."""

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._system.rollout_record import GuardKind
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.activation import guard
from support.ansible import run_module
from support.engine import define_file
from support.extension_service import BootService, install_systemd
from support.extensions import make_image, mounts_below

LINK = "/etc/extensions/k3s.raw"
WRITABLE = ("yes", "ephemeral")


@pytest.fixture
def site(host, extensions):
    install_systemd(host, 257)
    host.write("/etc/passwd", "root")
    return extensions.directory("site", kind="confext")


def link_k3s(host, extensions):
    extensions.image("k3s", at="/srv/k3s.raw")
    host.path(LINK).parent.mkdir(exist_ok=True)
    host.path(LINK).symlink_to("/srv/k3s.raw")


@pytest.mark.usefixtures("site")
@pytest.mark.parametrize("state", ["absent", "masked"])
@pytest.mark.parametrize(("mode", "is_beneath"), [("yes", False), ("yes", True), ("ephemeral", False), ("no", True)])
def test_a_linked_extension_goes_now_and_at_boot(host, extensions, merge, configure_here, state, mode, is_beneath):
    if is_beneath:
        link_k3s(host, extensions)
    configure_here(images=[], confext={"mutable": mode})
    if not is_beneath:
        link_k3s(host, extensions)
    assert merge()["extensions"] == ["k3s"] and not configure_here(images=[{"name": "k3s"}])["changed"]

    images = [{"name": "k3s", "state": state}]
    foreseen, result = configure_here(images=images, check_mode=True), configure_here(images=images)
    assert foreseen["actions"] == result["actions"] and not host.path("/usr/share/k3s").exists()
    assert not configure_here(images=images)["changed"]
    merge(kind="confext", state="unmerged")
    assert merge()["extensions"] == []
    merge(kind="confext")
    assert merge()["extensions"] == []
    if state == "masked":
        assert configure_here(images=[{"name": "k3s"}])["sysext"]["extensions"] == ["k3s"]
        merge(kind="confext", state="unmerged")
        assert host.names("/etc/extensions") == ["k3s.raw"]


@pytest.mark.parametrize("mode", ["no", "ephemeral"])
def test_a_link_that_a_confext_brings_cannot_be_removed(host, extensions, site, configure_here, mode):
    extensions.image("k3s", at="/srv/k3s.raw")
    (site / "etc/extensions").mkdir()
    (site / LINK[1:]).symlink_to("/srv/k3s.raw")
    assert configure_here(images=[], confext={"mutable": mode})["sysext"]["extensions"] == ["k3s"]
    with pytest.raises(FleetError, match="comes with a confext"):
        configure_here(images=[{"name": "k3s", "state": "absent"}])


@pytest.mark.usefixtures("site")
def test_edits_outlive_the_last_confext(host, merge, configure_here, systemd, release):
    install_systemd(host, release)
    configure_here(confext={"mutable": "yes"})
    host.write("/etc/passwd", "edited")
    result = configure_here(images=[{"name": "site", "kind": "confext", "state": "absent"}])
    assert host.path("/etc/passwd").read_text() == "edited" and not host.path("/etc/site").exists()
    assert result["confext"]["extensions"] == [] and not merge(kind="confext")["changed"]

    merge(kind="confext", state="unmerged")
    service = BootService(host, "confext", release)
    assert service.conditions_hold() and service.start().returncode == 0
    is_lost = host.path("/etc/passwd").read_text() == "root"
    assert is_lost == (release == 257) == any("will lack the changes" in each for each in result["warnings"])


@pytest.mark.usefixtures("site")
@pytest.mark.parametrize("mode", WRITABLE)
def test_the_roles_unit_files_reach_the_boot(host, extensions, merge, configure_here, mode):
    merge(kind="confext", mutable=mode)
    extensions.directory("a", release="ID=other\n")
    configure_here(sysext={"force": True})
    running = host.names("/etc/systemd/system")
    for kind in ("sysext", "confext"):
        merge(kind=kind, state="unmerged")
    assert host.names("/etc/systemd/system") == running == ["sysinit.target.wants", "systemd-sysext.service.d"]
    assert merge()["extensions"] == ["a"]


@pytest.mark.usefixtures("site")
@pytest.mark.parametrize("mode", WRITABLE)
def test_features_and_links_of_updates_reach_the_boot(host, merge, repository, tmp_path, mode):
    host.write("/usr/lib/sysupdate.d/k3s.feature", "[Feature]\n")
    target = {"Path": "/var/lib/k3s", "CurrentSymlink": LINK}
    define_file(host, repository.url, pattern="k3s_@v.raw", transfer={"Features": "k3s"}, **target)
    repository.publish({"k3s_1.raw": make_image(tmp_path / "k3s.raw", "k3s").read_bytes()})

    def configure(features):
        """Returns what /etc holds of it, which must be the same beneath the overlay."""
        merge(kind="confext", mutable=mode)
        assert run_module("sysupdate_configure", root=host.root, features=features)["changed"]
        running = host.names("/etc/extensions"), host.names("/etc/sysupdate.d")
        merge(kind="confext", state="unmerged")
        assert (host.names("/etc/extensions"), host.names("/etc/sysupdate.d")) == running
        return running

    assert configure(["k3s"]) == (["k3s.raw"], ["k3s.feature.d"]) and host.path("/usr/share/k3s").exists()
    if mode == "yes":
        # Release 1.0.0 left the link in the overlay alone.
        host.path(LINK).unlink()
        assert configure(["k3s"])[0] == ["k3s.raw"]
    assert configure([])[0] == [] and not host.path("/usr/share/k3s").exists()


def test_an_update_puts_no_extension_where_no_merge_finds_it(host, extensions, merge, repository):
    define_file(host, repository.url, pattern="k3s_@v.raw", Path="/opt/k3s", CurrentSymlink=LINK)
    repository.publish({"k3s_1.raw": b"an image"})
    extensions.directory("a", files={"opt/a": ""})
    merge(mutable="yes")
    result = run_module("sysupdate_transfer", root=host.root, fails=True)
    assert "would be lost" in result["msg"] and repository.downloads() == []


@pytest.mark.usefixtures("site")
def test_a_guard_in_etc_reaches_the_boot(host, machine, merge):
    files = guard.guard_files(machine, GuardKind.ETC, None)
    merge(kind="confext", mutable="yes")
    guard.install_guard(machine, files, None, 60, str(host.path("/var/log/boot")))
    merge(kind="confext", state="unmerged")
    assert all(host.path(file).exists() for file in files)
    merge(kind="confext", mutable="yes")
    guard.remove_guard(machine, files)
    merge(kind="confext", state="unmerged")
    assert not any(host.path(file).exists() for file in files) and mounts_below(host.root) == []
