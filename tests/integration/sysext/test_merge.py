"""Merging, noticing changes, and the mutable modes."""

import errno
import os
import shutil

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from support.ansible import check_apply_twice, run_module
from support.extensions import loop_devices, mounts_below
from support.tools import run


def is_read_only(path):
    return bool(os.statvfs(path).f_flag & os.ST_RDONLY)


def test_the_module_checks_merges_and_unmerges(host, extensions):
    extensions.image("a")
    extensions.directory("b", files={"opt/b/tool": "b", "etc/ignored": "b"})

    merged = check_apply_twice("sysext_merge", host.snapshot, root=host.root)
    assert (merged["extensions"], merged["skipped_extensions"], merged["warnings"]) == (["a", "b"], [], [])
    assert merged["diff"] == {"before": "", "after": "/usr: read-only\n/opt: read-only\na\nb\n"}
    assert host.path("/usr/share/a").read_text() == "a" and host.path("/opt/b/tool").read_text() == "b"
    assert host.path("/usr/lib/os-release").exists() and not host.path("/etc/ignored").exists()
    assert is_read_only(host.path("/usr")) and loop_devices(host.root, expected=1) == 1
    assert run_module("sysext_merge", root=host.root, state="refreshed")["changed"]

    assert check_apply_twice("sysext_merge", host.snapshot, root=host.root, state="unmerged")["extensions"] == []
    assert mounts_below(host.root) == [] and loop_devices(host.root) == 0


@pytest.mark.parametrize("state", ["merged", "refreshed", "unmerged"])
def test_without_extensions_nothing_happens(host, merge, state):
    before = host.snapshot()
    assert not merge(state=state, mutable="yes")["changed"]
    assert host.snapshot() == before


def test_the_last_name_in_version_order_wins(host, extensions, merge):
    host.write("/usr/share/who", "host")
    for name in ("x10", "x9", "a"):
        extensions.directory(name, files={"usr/share/who": name})
    assert merge()["extensions"] == ["a", "x9", "x10"]
    assert host.path("/usr/share/who").read_text() == "x10"


def test_every_change_to_an_extension_is_noticed(host, extensions, merge):
    tree, image = extensions.directory("a"), extensions.image("b")
    file = tree / "usr/share/a"
    merge()

    def edit_and_hide_it():
        times = file.stat()
        file.write_text("z")
        os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))

    for name, change in (
        ("a", lambda: (tree / "usr/share/new").write_text("new")),
        ("a", edit_and_hide_it),
        ("a", lambda: file.chmod(0o600)),
        ("a", file.unlink),
        ("b", lambda: extensions.image("b", files={"usr/share/b": "B"})),
        ("c", lambda: extensions.directory("c")),
        ("b", image.unlink),
    ):
        change()
        result = merge()
        assert result["changed"] and result["changed_extensions"] == [name]
        assert not merge()["changed"]
    assert host.names("/usr/share") == ["c", "new"]


def test_a_hierarchy_that_loses_its_last_extension_is_unmerged(host, extensions, merge):
    extensions.directory("a")
    extensions.directory("b", files={"opt/b": "b"})
    merge()
    extensions.remove("b")
    assert merge()["changed"] and mounts_below(host.root) == ["usr"]
    extensions.remove("a")
    assert merge()["changed"] and mounts_below(host.root) == []


def test_a_confext_is_nosuid_and_noexec_and_leaves_sysexts_alone(host, extensions, merge):
    extensions.directory("a")
    extensions.image("c", kind="confext")
    merge()
    assert merge(kind="confext")["extensions"] == ["c"] and host.path("/etc/c").read_text() == "c"
    flags = os.ST_RDONLY | os.ST_NODEV | os.ST_NOSUID | os.ST_NOEXEC
    assert os.statvfs(host.path("/etc")).f_flag & flags == flags
    assert os.statvfs(host.path("/usr")).f_flag & flags == os.ST_RDONLY | os.ST_NODEV
    assert merge(kind="confext", noexec=False)["changed"]
    assert os.statvfs(host.path("/etc")).f_flag & flags == flags ^ os.ST_NOEXEC
    merge(kind="confext", state="unmerged")
    assert mounts_below(host.root) == ["usr"]


def test_settings_left_out_stay_as_they_are(host, extensions, merge):
    extensions.directory("a", release="ID=other\n")
    merge(mutable=True, noexec=True, force=True)
    assert not merge()["changed"]
    extensions.directory("b")
    assert merge()["extensions"] == ["a", "b"]
    assert os.statvfs(host.path("/usr")).f_flag & (os.ST_RDONLY | os.ST_NOEXEC) == os.ST_NOEXEC
    assert merge(mutable="disabled", force=False)["extensions"] == ["b"] and is_read_only(host.path("/usr"))


def test_the_hosts_own_configuration_is_the_default(host, extensions, merge):
    extensions.directory("a")
    host.write("/usr/lib/systemd/sysext.conf", "[SysExt]\nMutable=no\n")
    host.write("/etc/systemd/sysext.conf.d/10-local.conf", "[SysExt]\nMutable=ephemeral\n")
    merge()
    assert not is_read_only(host.path("/usr"))


@pytest.mark.parametrize(
    ("mode", "has_directory", "shows_it", "writes"),
    [
        ("no", True, False, "refused"),
        ("auto", False, False, "refused"),
        ("auto", True, True, "kept"),
        ("yes", False, False, "kept"),
        ("import", True, True, "refused"),
        ("import", False, False, "refused"),
        ("ephemeral", True, False, "dropped"),
        ("ephemeral-import", True, True, "dropped"),
    ],
)
def test_mutable_modes_work_each_time(host, extensions, merge, mode, has_directory, shows_it, writes):
    extensions.image("a")
    if has_directory:
        host.write("/var/lib/extensions.mutable/usr/routed")
    for turn in range(3):
        assert merge(mutable=mode)["changed"]
        assert host.path("/usr/routed").exists() == shows_it
        assert host.path("/usr/share/a").read_text() == ("edited" if turn and writes == "kept" else "a")
        assert is_read_only(host.path("/usr")) == (writes == "refused")
        if writes != "refused":
            host.write("/usr/share/a", "edited")
            with pytest.raises(OSError, match="Read-only"):
                host.write("/usr/.systemd-sysext/extensions")
        assert not merge(mutable=mode)["changed"]
        merge(state="refreshed")
        if writes != "refused":
            host.path("/usr/lib/os-release").touch()
        merge(state="unmerged")
        assert mounts_below(host.root) == [] and host.names("/usr") == ["lib"]
        assert set(host.names("/var/lib/extensions.mutable")) <= {"usr"}
    assert loop_devices(host.root) == 0


def test_a_change_to_the_imported_directory_is_noticed(host, extensions, merge):
    extensions.directory("a")
    host.write("/var/lib/extensions.mutable/usr/one")
    merge(mutable="import")
    host.write("/var/lib/extensions.mutable/usr/two")
    assert merge()["changed"] and not merge()["changed"]


def test_writes_can_go_to_the_hierarchy_itself(host, extensions, merge):
    extensions.directory("c", kind="confext")
    host.path("/var/lib/extensions.mutable").mkdir()
    host.path("/var/lib/extensions.mutable/etc").symlink_to("/etc")
    merge(kind="confext", mutable="auto")
    host.write("/etc/first")
    merge(kind="confext", state="refreshed")
    host.write("/etc/second")
    with pytest.raises(FleetError, match="imported into itself"):
        merge(kind="confext", mutable="import")
    merge(kind="confext", state="unmerged")
    assert host.names("/etc") == ["first", "second", "systemd"] and ".systemd-etc-workdir" not in host.names("/")


def test_the_hierarchy_keeps_its_mode_under_any_umask(host, extensions, merge):
    extensions.directory("a", files={"usr/a": "", "opt/a": ""})
    host.path("/usr").chmod(0o751)
    old = os.umask(0o077)
    try:
        for mode in ("no", "ephemeral", "yes"):
            merge(mutable=mode)
            assert [host.path(path).stat().st_mode & 0o777 for path in ("/usr", "/opt")] == [0o751, 0o755]
    finally:
        os.umask(old)
    merge(state="unmerged")
    host.path("/var/lib/extensions.mutable/usr").chmod(0o700)
    with pytest.raises(FleetError, match="has mode 0700, which would replace 0751"):
        merge(mutable="yes")


def test_a_linked_hierarchy_and_awkward_names(host, extensions, merge):
    host.path("/var/opt").mkdir(parents=True)
    host.path("/opt").symlink_to("/var/opt")
    host.path("/var/lib/a:b,c \\é/usr").mkdir(parents=True)
    host.path("/var/lib/extensions.mutable").symlink_to("a:b,c \\é")
    extensions.directory("x:y,upperdir=z", files={"opt/x": "x"})
    assert merge(mutable="auto")["extensions"] == ["x:y,upperdir=z"]
    assert host.path("/var/opt/x").exists() and not is_read_only(host.path("/usr"))
    merge(state="unmerged")
    assert host.names("/var/lib/a:b,c \\é") == ["usr"]


def test_as_many_extensions_as_the_kernel_stacks(host, extensions, merge):
    host.write("/var/lib/extensions.mutable/usr/routed")
    for number in range(496):
        extensions.directory(f"an-extension-with-a-long-name-{number}")
    merge(mutable="ephemeral-import")
    assert len(host.names("/usr/share")) == 496
    extensions.directory("one-more")
    with pytest.raises(FleetError, match="the limit is 496"):
        merge()


def test_submounts_survive_merge_refresh_and_unmerge(host, extensions, merge, mount):
    extensions.directory("a", files={"usr/lib/locale/hidden": "", "usr/share/a": ""})
    mount("-t", "tmpfs", "tmpfs", host.path("/usr/lib/locale"))
    mount("-t", "tmpfs", "tmpfs", host.path("/usr/lib/locale/nested"))
    host.write("/usr/lib/locale/nested/file", "kept")
    run("mount", "--bind", host.write("/source", "bound"), host.write("/usr/lib/bound"))
    before = mounts_below(host.root)
    for options in ({}, {"state": "refreshed"}, {"mutable": "yes"}, {"state": "unmerged"}):
        assert merge(**options)["changed"]
        assert host.names("/usr/lib/locale") == ["nested"]
        assert host.path("/usr/lib/locale/nested/file").read_text() == "kept"
        assert host.path("/usr/lib/bound").read_text() == "bound"
    assert mounts_below(host.root) == before


def test_a_mount_made_while_merged_outlives_its_extension(host, extensions, merge, mount):
    extensions.directory("a", files={"usr/share/a/file": ""})
    extensions.directory("b")
    merge()
    mount("-t", "tmpfs", "tmpfs", host.path("/usr/share/a"))
    host.write("/usr/share/a/kept")
    extensions.remove("a")
    for state in ("merged", "unmerged"):
        merge(state=state)
        assert host.names("/usr/share/a") == ["kept"]
    assert mounts_below(host.root) == ["usr/share/a"]


def test_an_unmerge_that_would_lose_a_mount_is_refused(host, extensions, merge, mount):
    extensions.directory("a", files={"usr/share/a/file": ""})
    mount("--bind", "-o", "ro", host.path("/usr"), host.path("/usr"))
    merge()
    mount("-t", "tmpfs", "tmpfs", host.path("/usr/share/a"))
    with pytest.raises(FleetError, match="usr/share/a would be lost"):
        merge(state="unmerged")
    assert mounts_below(host.root) == ["usr", "usr", "usr/share/a"]
    run("umount", host.path("/usr/share/a"))
    merge(state="refreshed")
    merge(state="unmerged")
    assert mounts_below(host.root) == ["usr"]


def test_the_old_overlay_stays_if_the_new_one_cannot_be_mounted(host, extensions, merge, mount, tmp_path):
    extensions.image("a")
    merge()
    extensions.image("b", files={"usr/share/b": "", "opt/b": ""})
    # An overlay cannot be the upper layer of another. /usr is built before /opt fails.
    for name in ("lower", "upper", "work"):
        (tmp_path / name).mkdir()
    layers = ",".join(f"{name}dir={tmp_path / name}" for name in ("lower", "upper", "work"))
    mount("-t", "overlay", "-o", layers, "overlay", host.path("/srv"))
    host.path("/var/lib/extensions.mutable").mkdir()
    host.path("/var/lib/extensions.mutable/opt").symlink_to("/srv/opt")

    result = run_module("sysext_merge", root=host.root, mutable="yes", fails=True)
    assert result["error"] == "mount_failed" and os.strerror(errno.EINVAL) in result["msg"]
    assert host.names("/usr/share") == ["a"] and mounts_below(host.root) == ["srv", "usr"]
    assert host.names("/var/lib/extensions.mutable") == ["opt"]
    assert loop_devices(host.root, expected=1) == 1


def test_an_image_stored_in_the_merged_hierarchy_pins_no_old_overlay(host, extensions, merge):
    extensions.image("a", at="/usr/share/images/a.raw")
    host.path("/etc/extensions").mkdir()
    host.path("/etc/extensions/a.raw").symlink_to("/usr/share/images/a.raw")
    for _ in range(3):
        merge(state="refreshed")
    assert not merge()["changed"] and loop_devices(host.root, expected=1) == 1


def test_an_extension_cannot_forge_the_markers(host, extensions, merge):
    precious = host.write("/var/.systemd-usr-workdir/precious")
    forged = {"work_dir": "var/.systemd-usr-workdir\n", "dev": "0:0\n", "extensions": "forged\n"}
    extensions.directory("a", files={f"usr/.systemd-sysext/{name}": text for name, text in forged.items()})
    merge()
    assert not merge()["changed"] and "work_dir" not in host.names("/usr/.systemd-sysext")
    merge(state="unmerged")
    assert precious.exists() and mounts_below(host.root) == []


def test_links_in_an_extension_never_lead_out_of_it(host, extensions, merge, mount, tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "secret").write_text("ID=_any\n")
    (extensions.directory("a") / "opt").symlink_to(outside)
    release = extensions.directory("b") / "usr/lib/extension-release.d/extension-release.b"
    release.unlink()
    release.symlink_to(outside / "secret")
    assert merge()["extensions"] == ["a"] and mounts_below(host.root) == ["usr"]

    merge(state="unmerged")
    shutil.rmtree(release.parents[3])
    mount("-t", "tmpfs", "tmpfs", host.path("/usr/local/data"))
    (extensions.directory("c") / "usr/local").symlink_to(outside)
    with pytest.raises(FleetError, match=r"local/data .* would be lost"):
        merge()
    assert os.listdir(outside) == ["secret"] and mounts_below(host.root) == ["usr/local/data"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"mutable": "maybe"}, "ephemeral-import"), ({"image_policy": "root=singed"}, "Did you mean signed?")],
)
def test_bad_options_are_refused(host, options, message):
    result = run_module("sysext_merge", root=host.root, fails=True, **options)
    assert result["error"] == "invalid_option" and message in result["msg"]
