"""Settings that come from the host's boot service, and the drop-in that gives it ours."""

import os

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from support.ansible import run_module
from support.extension_service import ADMIN_UNITS, BootService, drop_in, install_systemd, visible_state
from support.extensions import mounts_below

HIERARCHIES = "Environment=SYSTEMD_SYSEXT_HIERARCHIES=/usr/local/bin:/usr/bin:/usr/lib"
VERITY_ONLY = "root=verity+absent:usr=verity+absent"
SIGNED_ONLY = "root=signed+absent:usr=signed+absent"
OWN = f"{ADMIN_UNITS}/systemd-sysext.service.d"
WRITTEN_BY_1_0_0 = f"""\
# Written by imagefleet.linux.sysext_configure. Changes here are overwritten.
[Service]
Environment=SYSTEMD_SYSEXT_MUTABLE_MODE=yes
ExecStart=
ExecStart=systemd-sysext refresh --force --noexec=yes --image-policy={SIGNED_ONLY}
ExecReload=
ExecReload=systemd-sysext refresh --force --noexec=yes --image-policy={SIGNED_ONLY}
"""


@pytest.fixture
def boot(host, systemd, release):
    install_systemd(host, release)
    return lambda kind="sysext": BootService(host, kind, release).start()


def command(arguments):
    return "ExecStart=", f"ExecStart=systemd-sysext {arguments}"


def test_the_hosts_hierarchies_are_refreshed_and_unmerged(host, extensions, merge, info, boot):
    vendor = drop_in(host, HIERARCHIES)
    host.write("/usr/bin/own")
    extensions.directory("a", files={"usr/bin/a": "", "usr/share/a": ""})
    assert boot().returncode == 0
    extensions.directory("b", files={"usr/bin/b": ""})

    result = merge()
    assert host.names("/usr/bin") == [".systemd-sysext", "a", "b", "own"] and not host.path("/usr/share").exists()
    assert result["setting_origins"]["hierarchies"] == f"{vendor}:2" and result["changed_extensions"] == ["b"]
    merged = {each["path"]: each["merged"] for each in info()["hierarchies"]}
    assert merged == {"/usr/local/bin": False, "/usr/bin": True, "/usr/lib": True}
    merge(state="unmerged")
    boot()
    assert merge(state="unmerged")["changed"] and host.names("/usr/bin") == ["own"] and mounts_below(host.root) == []


@pytest.mark.parametrize("files", [["usr/bin/b"], ["usr/sbin/b"]])
def test_hierarchies_that_are_links_or_lie_on_another_mount(host, extensions, merge, boot, mount, files):
    drop_in(host, f"{HIERARCHIES}:/usr/local/src:/usr/sbin:/opt")
    mount("-t", "tmpfs", "tmpfs", host.path("/usr/local"))
    host.write("/usr/bin/own")
    host.path("/usr/sbin").symlink_to("bin")
    extensions.directory("a", files={"usr/local/bin/a": ""})
    extensions.directory("b", files=dict.fromkeys(files, ""))
    assert boot().returncode == 0
    theirs = visible_state(host)
    assert not merge()["changed"]
    merge(state="refreshed")
    assert visible_state(host) == theirs
    merge(state="unmerged")
    assert mounts_below(host.root) == ["usr/local"]


@pytest.mark.parametrize("release", [257], indirect=True)
def test_a_merge_follows_a_change_of_hierarchies(host, extensions, merge, boot):
    extensions.directory("a", files={"usr/bin/a": "", "usr/share/a": ""})
    boot()
    vendor = drop_in(host, HIERARCHIES, directory=ADMIN_UNITS)
    assert merge()["changed"] and mounts_below(host.root) == ["usr/bin", "usr/lib"]
    vendor.unlink()
    assert merge()["changed"] and mounts_below(host.root) == ["usr"] and host.names("/usr/share") == ["a"]


def test_the_vendors_policy_refuses_a_plain_image(host, extensions, merge, boot):
    vendor = drop_in(host, *command(f"refresh --image-policy={VERITY_ONLY}"))
    extensions.image("plain")
    result = merge()
    assert result["extensions"] == [] and VERITY_ONLY in result["reasons"]["plain"]
    assert result["setting_origins"]["image_policy"] == f"{vendor}:3"
    assert boot().returncode != 0 and mounts_below(host.root) == []
    assert merge(image_policy="default")["setting_origins"]["image_policy"] == "the task"
    assert merge()["setting_origins"]["image_policy"] == "an earlier task"


def test_our_policy_wins_at_boot_and_the_vendors_arguments_stay(host, extensions, merge, configure_here, boot):
    drop_in(host, *command("--noexec=yes refresh --image-policy root=open"), "ExecStartPost=true")
    extensions.directory("tree")
    assert configure_here(sysext={"image_policy": SIGNED_ONLY})["sysext"]["extensions"] == ["tree"]
    merge(state="unmerged")
    extensions.image("plain")
    assert "policy" in boot().stderr and mounts_below(host.root) == []
    host.path("/var/lib/extensions/plain.raw").unlink()
    assert boot().returncode == 0 and os.statvfs(host.path("/usr")).f_flag & os.ST_NOEXEC
    assert not configure_here(images=[])["changed"]


@pytest.mark.parametrize("release", [262], indirect=True)
def test_a_flag_in_the_vendors_variable_is_overridden(host, extensions, merge, configure_here, boot):
    drop_in(
        host, 'Environment="FLAGS=--force --noexec yes" MODE=ephemeral', *command("$FLAGS --mutable=${MODE} -- merge")
    )
    extensions.directory("a")
    extensions.directory("other", release="ID=other\n")
    configure_here(sysext={"force": False})
    assert "--mutable=${MODE}" in host.path(f"{OWN}/zz-imagefleet.conf").read_text()
    merge(state="unmerged")
    boot()
    flags = os.statvfs(host.path("/usr")).f_flag & (os.ST_NOEXEC | os.ST_RDONLY)
    assert host.names("/usr/share") == ["a"] and flags == os.ST_NOEXEC


@pytest.mark.parametrize(
    ("lines", "setting"),
    [
        (command(f"refresh --image-policy={VERITY_ONLY}"), {"image_policy": SIGNED_ONLY}),
        (command("refresh"), {"force": True}),
        (command("refresh --mutable=no"), {"mutable": "yes"}),
    ],
)
def test_a_drop_in_that_would_override_ours_is_named(host, extensions, configure_here, lines, setting):
    install_systemd(host, 257)
    late = drop_in(host, *lines, name="zzz.conf")
    extensions.directory("a")
    before = host.snapshot()
    with pytest.raises(FleetError, match=f"{late}:3 would make {next(iter(setting))}"):
        configure_here(sysext=setting)
    assert host.snapshot() == before


def test_the_drop_in_of_release_1_0_0_is_migrated(host, extensions, merge, configure_here, boot):
    host.write(f"{OWN}/50-imagefleet.conf", WRITTEN_BY_1_0_0)
    drop_in(host, HIERARCHIES, *command(f"refresh --no-reload --image-policy={VERITY_ONLY}"))
    host.write("/usr/local/bin/own")
    extensions.directory("a", release="ID=other\n", files={"usr/bin/a": "", "usr/local/bin/a": ""})
    settings = configure_here(images=[])["sysext"]["settings"]
    assert [settings[name] for name in ("mutable", "force", "noexec")] == ["yes", True, True]
    assert settings["image_policy"] == SIGNED_ONLY and host.names(OWN) == ["zz-imagefleet.conf"]
    assert "refresh --no-reload" in host.path(f"{OWN}/zz-imagefleet.conf").read_text()
    ours = visible_state(host)
    merge(state="unmerged")
    boot()
    assert visible_state(host) == ours and not configure_here(images=[])["changed"]


def test_a_drop_in_of_a_later_release_is_left_alone(host, configure_here):
    install_systemd(host, 257)
    host.write(f"{OWN}/zz-imagefleet.conf", "[X-Imagefleet]\nformat=2\n")
    with pytest.raises(FleetError, match="later release"):
        configure_here(images=[])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("ExecStart=/bin/sh -c 'systemd-sysext refresh --force'", "another program runs"),
        ("ExecStart=/usr/libexec/merge-all", "does not run systemd-sysext"),
        ("ExecStart=systemd-sysext refresh --new-flag", "--new-flag is not known"),
        ("ExecStart=systemd-sysext refresh --no", "--no is not known"),
        ("ExecStart=systemd-sysext refresh --mutable", "has no value"),
        ("ExecStart=systemd-sysext refresh --mutable=maybe", "cannot be 'maybe'"),
        ("ExecStart=systemd-sysext refresh --image-policy=root=singed", "singed"),
        ("ExecStart=systemd-sysext refresh --root=/sysroot", "below /sysroot"),
        ("ExecStart=systemd-sysext refresh --mutable=%i", "specifier"),
        ("ExecStart=systemd-sysext 'refresh", "not closed"),
        ("ExecStart=systemd-sysext status", "does not run"),
        ("Environment=SYSTEMD_SYSEXT_HIERARCHIES=/usr:opt", "'opt'"),
        ("Environment=SYSTEMD_SYSEXT_HIERARCHIES=/", "cannot be a hierarchy"),
        ("EnvironmentFile=/etc/absent", "does not exist"),
    ],
)
def test_what_cannot_be_understood_is_named_and_stops_no_unmerge(host, extensions, merge, line, cause):
    extensions.directory("a")
    merge()
    vendor = drop_in(host, "ExecStart=", line, directory=ADMIN_UNITS)
    with pytest.raises(FleetError) as caught:
        merge(state="refreshed")
    assert caught.value.code == "invalid_unit" and f"{vendor}:3" in str(caught.value) and cause in str(caught.value)
    assert merge(state="unmerged")["changed"] and mounts_below(host.root) == []


def test_each_place_overrides_those_before_it(host, extensions, merge):
    extensions.directory("a")
    variable = "SYSTEMD_SYSEXT_MUTABLE_MODE"
    for mode, path, text, line in (
        ("yes", "/usr/lib/systemd/sysext.conf", "[SysExt]\nMutable={}", ":2"),
        ("auto", "/etc/systemd/system.conf.d/a.conf", f"[Manager]\nDefaultEnvironment={variable}={{}}", ":2"),
        ("import", "/proc/cmdline", f"quiet systemd.setenv={variable}={{}}", None),
        ("no", f"{OWN}/a.conf", f"[Service]\nEnvironment={variable}={{}}\nEnvironmentFile=-/etc/*.env", ":2"),
        ("ephemeral", "/etc/a.env", f"{variable}='{{}}'", ""),
        ("yes", f"{OWN}/b.conf", f"[Service]\nExecStart=env {variable}={{}} systemd-sysext merge", ":2"),
        ("auto", f"{OWN}/c.conf", "[Service]\nExecStartPost=systemd-sysext refresh --mut {}", ":2"),
    ):
        file = host.write(path, text.format(mode))
        result = merge(check_mode=True)
        origin = "the kernel command line" if line is None else f"{file}{line}"
        assert (result["settings"]["mutable"], result["setting_origins"]["mutable"]) == (mode, origin)


def test_a_drop_in_that_an_extension_brings_does_not_count(host, extensions, merge):
    text = f"[Service]\n{HIERARCHIES}\n"
    extensions.directory("a", files={"usr/lib/systemd/system/systemd-sysext.service.d/a.conf": text})
    merge()
    assert not merge()["changed"]


def test_mount_options_count_where_systemd_knows_them(host, extensions, merge, boot, release):
    drop_in(host, "Environment=SYSTEMD_SYSEXT_OVERLAYFS_MOUNT_OPTIONS=nosuid,xino=off")
    extensions.directory("a")
    merge()
    assert bool(os.statvfs(host.path("/usr")).f_flag & os.ST_NOSUID) == (release == 262)
    ours = visible_state(host)
    merge(state="unmerged")
    boot()
    assert visible_state(host) == ours and not merge()["changed"]


def test_bad_mount_options_leave_the_old_merge(host, extensions, merge):
    extensions.directory("a")
    merge()
    drop_in(host, "Environment=SYSTEMD_SYSEXT_OVERLAYFS_MOUNT_OPTIONS=nonsense", directory=ADMIN_UNITS)
    with pytest.raises(FleetError, match="The options were nonsense"):
        merge()
    assert host.names("/usr/share") == ["a"]


@pytest.mark.parametrize("options", ["systemd.sysext=0", "systemd.sysext=no rd.systemd.sysext=1", "systemd.confext=0"])
def test_the_kernel_switch_is_foreseen(host, extensions, merge, systemd, release, options):
    install_systemd(host, release)
    wants = host.path(f"{ADMIN_UNITS}/sysinit.target.wants")
    wants.mkdir(parents=True)
    (wants / "systemd-sysext.service").symlink_to("/usr/lib/systemd/system/systemd-sysext.service")
    host.write("/proc/cmdline", options)
    extensions.directory("a")
    as_a_service = ("sh", "-c", 'SYSTEMD_EXEC_PID=$$ exec "$@"', "sh")
    systemd("refresh", prefix=as_a_service, env={"SYSTEMD_PROC_CMDLINE": options})
    is_off = mounts_below(host.root) == []
    assert is_off == (release == 262 and "sysext" in options)

    result = merge()
    assert result["extensions"] == ["a"] and any("kernel command line" in each for each in result["warnings"]) == is_off
    assert bool(run_module("sysext_info", root=host.root)["lost_at_boot"]) == is_off
