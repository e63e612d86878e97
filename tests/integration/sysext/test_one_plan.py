"""Features, components and declared images in one run, which judges the whole before it changes anything."""

import os
from functools import partial

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.modules import sysupdate_feature
from support.engine import configure as configure_host
from support.engine import define_file, info, update
from support.extension_service import BootService, install_systemd
from support.extensions import make_tree, mounts_below, pack
from support.features import whole_state
from support.host import foobar_release
from support.tools import run

SIGNED_ONLY = "root=signed+absent:usr=signed+absent"
FOR_8 = "ID=foobar\nVERSION_ID=8\n"


@pytest.fixture
def configure(host, vendor):
    return partial(configure_host, host)


@pytest.fixture
def refused(host, configure):
    """Returns the message of a run that must leave all as it was, and say so."""

    def refused(code, **options):
        before = whole_state(host)
        with pytest.raises(FleetError) as caught:
            configure(**options)
        assert caught.value.code == code and str(caught.value).endswith("Nothing was changed."), caught.value
        assert whole_state(host) == before
        return str(caught.value)

    return refused


def images(*entries, **settings):
    return {"extensions": {"images": list(entries), **settings}}


def shown(host, name):
    return host.path(f"/usr/share/{name}").read_text() if host.path(f"/usr/share/{name}").exists() else None


def boot(host, merge, release, kind="sysext"):
    """Returns what real systemd merges."""
    merge(kind=kind, state="unmerged")
    assert host.path(f"/etc/systemd/system/sysinit.target.wants/systemd-{kind}.service").is_symlink()
    assert BootService(host, kind, release).start().returncode == 0
    marker = host.path("/usr/.systemd-sysext/extensions" if kind == "sysext" else "/etc/.systemd-confext/confexts")
    return marker.read_text().split() if marker.exists() else []


@pytest.mark.parametrize("option", ["extensions", "extension_settings"])
def test_the_image_policy_counts_for_a_feature(vendor, refused, option):
    vendor.feature("devel")
    settings = {option: {"sysext": {"image_policy": SIGNED_ONLY}}}
    assert "devel_1.raw cannot be the sysext" in refused("broken_extension", features=["devel"], **settings)


def test_settings_alone_merge_nothing_but_features(host, extensions, vendor, configure):
    extensions.directory("a")
    settings = {"extension_settings": {"sysext": {"mutable": "ephemeral"}, "images": [vendor.image("b")]}}
    assert not configure(features=[], **settings)["changed"]
    vendor.feature("devel")
    assert configure(features=["devel"], **settings)["extensions"] == {"sysext": ["a", "devel_1"]}
    assert host.write("/usr/share/writable")


def test_a_feature_that_would_hide_a_directory_leaves_nothing(host, vendor, refused):
    host.write("/usr/bin/init")
    host.path("/usr/sbin").symlink_to("bin")
    vendor.feature("vrrp", files={"usr/sbin/vrrp": ""})
    assert "/usr/sbin" in refused("hides_files", features=["vrrp"])


@pytest.mark.parametrize("declared", [[], {"driver": False}])
def test_what_is_declared_outlasts_the_vendors_default(host, vendor, configure, declared):
    vendor.feature("driver")
    assert configure(features=declared)["switched"] == []
    vendor.feature("driver", default=True)
    assert not info(host)["features"]["driver"]["enabled"] and not configure(features=declared)["changed"]


def test_the_drop_in_of_updatectl_is_no_change(host, vendor, configure):
    vendor.feature("driver")
    host.write("/etc/sysupdate.d/driver.feature.d/50-systemd-sysupdate-enabled.conf", "# Hi\n[Feature]\nEnabled=0\n")
    assert not configure(features=[])["changed"]


@pytest.mark.parametrize(
    "target",
    [
        {},
        {"Path": "/var/lib/devel", "CurrentSymlink": "/etc/extensions/devel.raw"},
        {"Path": "/var/lib/extensions/devel.raw.v"},
    ],
    ids=["plain", "link", "versioned"],
)
def test_the_feature_of_a_version_that_awaits_its_reboot_is_not_merged(host, vendor, configure, merge, info, target):
    host.install_foobar(vendor.repository.url)
    vendor.repository.publish(foobar_release("2"))
    update(host)
    vendor.feature("devel", "1", "2", target=target)
    result = configure(features=["devel"])
    assert shown(host, "devel") == "1" and result["reboot_required"] and result["warnings"] == []
    assert not configure(features=["devel"])["changed"] and not merge()["changed"] and not info()["refresh_needed"]
    assert merge()["reasons"] == (
        {} if target else {"devel_2": "it belongs to a version of the OS that does not run yet"}
    )
    merge(state="unmerged")
    host.boot("2")
    assert merge()["changed"] and shown(host, "devel") == "2"


def bad_images(vendor, name):
    whole = vendor.build(name, files={f"usr/share/{name}": os.urandom(200_000)})
    ext2 = vendor.scratch / "ext2.raw"
    run("mkfs.ext2", "-qF", "-d", make_tree(vendor.scratch / "ext2", name), ext2, "1M")
    return {
        "VERSION_ID=8": vendor.build(name, release=FOR_8),
        "cut short": whole[:-8192],
        "ext2 or ext3": ext2.read_bytes(),
    }


def test_a_bad_image_never_replaces_a_working_one(host, vendor, configure, refused, tmp_path):
    vendor.component("k3s")
    vendor.release("k3s", "1")
    configure(update_components=True, **images(vendor.image("a")))
    for cause, content in bad_images(vendor, "a").items():
        image = vendor.image("a", content=content)
        assert cause in refused("broken_extension", **images(image))
        at_hand = {**image, "url": (vendor.repository.path / image["checksum"]).as_uri()}
        assert cause in refused("broken_extension", check_mode=True, **images(at_hand))
    for cause, content in bad_images(vendor, "k3s").items():
        vendor.release("k3s", "2", content=content)
        assert cause in refused("broken_extension", update_components=True)
    assert (shown(host, "a"), shown(host, "k3s")) == ("1", "1")


def test_check_mode_opens_a_components_image_from_a_local_source(host, vendor, refused):
    host.write("/srv/k3s_1.raw", vendor.build("k3s", release=FOR_8))
    source = {"Type": "regular-file", "Path": "/srv", "MatchPattern": "k3s_@v.raw"}
    host.define("k3s", source=source, target={"Path": "/var/lib/extensions"}, directory="/etc/sysupdate.k3s.d")
    assert "VERSION_ID=8" in refused("broken_extension", update_components=True, check_mode=True)


@pytest.mark.parametrize("file_system", ["erofs", "squashfs", "ext4"])
def test_each_file_system_tells_that_it_is_cut_short(extensions, merge, file_system):
    image = extensions.image("a", file_system=file_system, files={"usr/share/a": os.urandom(100_000)})
    assert merge(check_mode=True)["extensions"] == ["a"]
    os.truncate(image, image.stat().st_size - 8192)
    assert "is cut short" in merge()["reasons"]["a"]


def test_an_old_image_that_would_stop_the_boots_merge_is_named(
    host, vendor, configure, refused, merge, systemd, release
):
    install_systemd(host, release)
    host.write("/var/lib/extensions/old.raw", "junk")
    vendor.feature("devel")
    assert "/var/lib/extensions/old.raw" in refused("broken_extension", features=["devel"])
    configure(features=["devel"], **images({"name": "old", "state": "masked"}))
    assert boot(host, merge, release) == ["devel_1"]


@pytest.mark.parametrize(
    "rival", ["/etc/extensions/a.raw", "/run/extensions/a.raw", "/var/lib/extensions/a.sysext.raw"]
)
def test_an_image_that_another_would_stand_in_for_is_refused(host, extensions, vendor, refused, rival):
    extensions.image("a", at="/srv/old.raw")
    host.path(rival).parent.mkdir(parents=True)
    host.path(rival).symlink_to("/srv/old.raw")
    assert rival in refused("extension_shadowed", **images(vendor.image("a")))


def test_a_component_that_another_would_stand_in_for_is_refused(extensions, vendor, refused):
    extensions.directory("k3s", at="/etc/extensions/k3s")
    vendor.component("k3s", CurrentSymlink="/var/lib/extensions/k3s.raw")
    vendor.release("k3s", "1")
    assert "/etc/extensions/k3s is" in refused("extension_shadowed", update_components=True)


def test_a_declared_image_that_no_longer_fits_is_refused(extensions, refused):
    extensions.image("a", release=FOR_8)
    assert "VERSION_ID=8" in refused("broken_extension", **images({"name": "a"}))


@pytest.mark.parametrize(
    ("on_host", "in_image", "is_refused"),
    [
        ((0, 0, 0o755), (1000, 1000, 0o755), True),
        ((0, 0, 0o755), (0, 0, 0o777), True),
        ((0, 0, 0o755), (0, 0, 0o700), True),
        ((0, 0, 0o700), (0, 0, 0o755), True),
        ((0, 50, 0o775), (0, 0, 0o755), True),
        ((0, 0, 0o1777), (0, 0, 0o777), True),
        ((0, 0, 0o555), (0, 0, 0o755), False),
        ((0, 0, 0o755), (0, 0, 0o775), False),
        ((0, 0, 0o755), (0, 1000, 0o755), False),
    ],
)
def test_an_image_may_not_change_who_can_use_a_directory(
    host, vendor, configure, refused, on_host, in_image, is_refused
):
    tree = make_tree(vendor.scratch / "tree", "a", files={"usr/bin/a": ""})
    for directory, (*owner, mode) in ((host.write("/usr/bin/init").parent, on_host), (tree / "usr/bin", in_image)):
        os.chown(directory, *owner)
        directory.chmod(mode)
    image = vendor.image("a", content=pack(tree, vendor.scratch / "a.raw").read_bytes())
    if is_refused:
        assert "/usr/bin has the owner" in refused("hides_files", **images(image))
    assert bool(configure(**images(image, allow_hiding=is_refused))["warnings"]) == is_refused
    assert not configure(**images(image))["changed"]


def test_images_are_closed_to_other_users(host, vendor, configure):
    vendor.feature("devel", kind="confext")
    vendor.feature("open", target={"Mode": "0644"})
    vendor.component("k3s", Path="/var/lib/extensions.d", CurrentSymlink="k3s.raw")
    vendor.release("k3s", "1")
    declared = {"features": ["devel", "open"], **images(vendor.image("site", kind="confext"))}
    configure(**declared)
    update(host, component="k3s")

    def modes():
        return {path.name: path.stat().st_mode & 0o777 for path in host.root.glob("var/lib/*/*.raw")}

    closed = {"devel_1.raw": 0o600, "site.raw": 0o600, "open_1.raw": 0o644, "k3s_1.raw": 0o600, "k3s.raw": 0o600}
    assert modes() == closed


def test_an_image_that_was_installed_open_is_closed_without_a_restart(host, vendor, configure, merge):
    vendor.feature("devel")
    declared = {"features": ["devel"], **images(vendor.image("a"))}
    configure(**declared)
    files = list(host.root.glob("var/lib/extensions/*.raw"))
    for path in files:
        path.chmod(0o644)
    merge()
    result = configure(**declared)["extension_result"]
    assert [one["action"] for one in result["actions"]] == ["protect"] * 2
    assert {path.stat().st_mode & 0o777 for path in files} == {0o600} and not configure(**declared)["changed"]


def test_a_feature_that_is_a_confext_can_be_turned_off(host, vendor, configure, signer):
    vendor.feature("devel", kind="confext")
    vendor.feature("k3s", target={"Path": "/var/lib/k3s", "CurrentSymlink": "/etc/extensions/k3s.raw"})
    configure(features=["devel"])
    assert os.statvfs(host.path("/etc")).f_flag & os.ST_RDONLY and host.path("/etc/devel").exists()
    more = {"features": ["devel", "k3s"], "mask_timers": True}
    assert configure(**more)["changed"] and shown(host, "k3s") == "1" and not configure(**more)["changed"]
    assert configure(module=sysupdate_feature, name=["k3s"], state="disabled")["disabled_transfers"]
    assert not info(host)["features"]["k3s"]["enabled"] and shown(host, "k3s") == "1"
    configure(features=[])
    assert mounts_below(host.root) == [] and host.names("/var/lib/confexts") == host.names("/etc/extensions") == []


@pytest.mark.parametrize("target", [{}, {"Path": "/var/lib/devel", "CurrentSymlink": "/etc/extensions/devel.raw"}])
def test_a_protected_feature_that_is_off_stays_and_is_not_merged(
    host, extensions, vendor, configure, merge, systemd, release, target
):
    install_systemd(host, release)
    extensions.directory("a")
    vendor.feature("devel", transfer={"ProtectVersion": "%A"}, target=target)
    configure(features=["devel"])
    assert [one["name"] for one in configure(features=[])["kept"]] == ["devel_1.raw"]
    assert shown(host, "devel") is None and list(host.root.glob("var/lib/*/devel_1.raw"))
    assert not configure(features=[])["changed"] and boot(host, merge, release) == ["a"]
    assert configure(features=["devel"])["bytes_downloaded"] == 0 and shown(host, "devel") == "1"
    assert not list(host.root.glob("var/lib/imagefleet/feature-masks/*/*"))


def test_the_operators_own_mask_on_a_feature_stays(host, vendor, configure):
    vendor.feature("devel", transfer={"ProtectVersion": "%A"})
    configure(features=["devel"], **images({"name": "devel_1", "state": "masked"}))
    for features in ([], ["devel"]):
        configure(features=features)
        assert host.names("/etc/extensions") == ["devel_1"] and shown(host, "devel") is None


def test_a_feature_lasts_across_a_boot_unless_persist_is_off(host, vendor, configure, merge, systemd, release):
    install_systemd(host, release)
    vendor.feature("devel")
    configure(features=["devel"], extension_settings={"persist": False})
    assert not host.path("/etc/systemd/system").exists()
    configure(features=["devel"])
    assert boot(host, merge, release) == ["devel_1"]


def test_an_addon_needs_a_reboot(host, vendor, configure):
    host.install_foobar(vendor.repository.url)
    host.write("/usr/lib/sysupdate.d/debug.feature", "[Feature]\n")
    place = {"Path": "/EFI/Linux", "PathRelativeTo": "boot", "pattern": "foobarOS_@v.efi.extra.d/debug.addon.efi"}
    define_file(host, vendor.repository.url, source="debug_@v.efi", transfer={"Features": "debug"}, **place)
    vendor.repository.publish({"debug_1.efi": b"an addon", **foobar_release("1")})

    def needs_reboot(features):
        foreseen, result = configure(features=features, check_mode=True), configure(features=features)
        assert foreseen["reboot_required"] == result["reboot_required"] == info(host)["reboot_required"]
        return result["reboot_required"]

    assert [needs_reboot(one) for one in (["debug"], ["debug"], [], ["debug"])] == [True, True, False, True]
    run("rm", "-r", host.path("/run"))
    assert [needs_reboot(one) for one in (["debug"], [])] == [False, True]
    run("rm", "-r", host.path("/run"))
    configure(module=sysupdate_feature, name=["debug"])
    assert update(host, check_mode=True)["reboot_required"] and update(host)["reboot_required"]


@pytest.mark.parametrize("form", ["directory", "image"])
def test_a_confext_that_a_sysext_brings_comes_and_goes_with_it(host, vendor, configure, form):
    inner = {"site/etc/site": "1", "site/etc/extension-release.d/extension-release.site": "ID=_any\n"}
    inner = inner if form == "directory" else {"site.raw": vendor.build("site", kind="confext")}
    carrier = vendor.image("a", files={f"usr/lib/confexts/{path}": content for path, content in inner.items()})
    carrier["url"] = (vendor.repository.path / carrier["checksum"]).as_uri()
    for entries, expected in (
        ([carrier, {"name": "site", "kind": "confext"}], ["site"]),
        ([{"name": "a", "state": "absent"}], []),
    ):
        declared = images(*entries, confext={"state": "merged"})
        foreseen, result = configure(**declared, check_mode=True), configure(**declared)
        assert foreseen["extension_result"]["actions"] == result["extension_result"]["actions"]
        assert result["extensions"]["confext"] == expected and host.path("/etc/site").exists() == bool(expected)
        assert not configure(**declared)["changed"]


def test_a_mutable_merge_without_inodes_fails_and_a_rerun_mends_it(host, extensions, vendor, configure, mount):
    variable = mount("-t", "tmpfs", "-o", "nr_inodes=100", "tmpfs", host.path("/var"))
    extensions.directory("a")
    fillers = [host.write(f"/var/{number}") for number in range(os.statvfs(variable).f_ffree)]
    declared, codes = images(sysext={"mutable": "yes"}), []
    for filler in fillers:
        try:
            configure(**declared)
            break
        except FleetError as error:
            codes.append(error.code)
            assert mounts_below(host.root) == ["var"] and not host.path("/var/lib/extensions.mutable").exists()
        filler.unlink()
    assert "mount_failed" in codes and host.write("/usr/share/writable")


def test_a_unit_that_does_not_exist_is_refused(host, vendor, configure, refused):
    image = vendor.image("a", files={"usr/lib/systemd/system/app@.service": "[Service]\n"})
    vendor.feature("devel")
    assert "app@.service" in refused("invalid_option", **images({**image, "restart_units": ["ap@1.service"]}))
    refused("invalid_option", features=["devel"], extension_settings={"restart_units": ["nothing"]})
    configure(**images({**image, "restart_units": ["app@1", "systemd-sysext.service"]}))
    gone = images({"name": "a", "state": "absent", "restart_units": ["app@1"]})
    assert configure(**gone)["changed"] and not configure(**gone)["changed"]


def test_two_extensions_with_one_index_are_named(host, extensions, merge):
    index = "usr/lib/modules/6.12/modules.dep"
    host.write(index, "kernel/ext4.ko:\n")
    for name in "ab":
        extensions.directory(name, files={index: f"kernel/ext4.ko:\nextra/{name}.ko:\n", "usr/share/LICENSE": name})
        warnings = merge()["warnings"]
        assert len(warnings) == (name == "b")
    assert f"/{index} of the sysext b replaces that of the sysext a" in warnings[0] and "LICENSE" not in warnings[0]


@pytest.mark.parametrize(
    ("systemd_release", "fields", "fits"),
    [
        (262, "IMAGE_VERSION=2", True),
        (263, "IMAGE_VERSION=2", False),
        (263, "IMAGE_ID=x", False),
        (263, "IMAGE_VERSION=1", True),
    ],
)
def test_the_fields_that_the_hosts_systemd_compares_count(host, extensions, merge, systemd_release, fields, fits):
    host.write(f"/usr/lib/systemd/libsystemd-shared-{systemd_release}.so")
    extensions.directory("a", release=f"ID=foobar\nVERSION_ID=1\n{fields}\n")
    assert merge()["extensions"] == ["a"] * fits


def test_now_gives_the_running_version_the_feature(host, vendor, configure):
    host.install_foobar(vendor.repository.url)
    vendor.feature("devel", "1", "2")
    vendor.repository.publish(foobar_release("2"))
    switch = partial(configure, module=sysupdate_feature, name=["devel"])
    assert switch()["changed"] and host.names("/var/lib/extensions") == []
    assert switch(now=True)["extensions"] == {"sysext": ["devel_1"]} and not switch(now=True)["changed"]
    assert host.disk.labels().count("_empty") == 2
    switch(state="disabled", now=True)
    assert shown(host, "devel") is None and host.names("/var/lib/extensions") == []


def test_the_hint_of_an_unknown_feature_names_the_options(vendor, refused):
    message = refused("unknown_feature", features=["later"])
    assert "sysupdate_allow_unknown_features" in message and "option allow_unknown" in message


def test_a_mask_after_systemds_own_merge_leaves_nothing_for_a_second_run(extensions, vendor, configure, systemd):
    extensions.directory("a")
    systemd("merge")
    declared = images({"name": "b", "state": "masked"})
    assert configure(**declared)["changed"] and not configure(**declared)["changed"]
