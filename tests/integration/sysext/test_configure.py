"""sysext_configure and the role that runs it."""

import hashlib
import os
from functools import partial

import pytest

from support.ansible import check_apply_twice, run_module, run_playbook
from support.extensions import loop_devices, make_image, mounts_below
from support.systemd import run_systemd
from support.tools import run

ROLE = [{"hosts": "all", "gather_facts": False, "roles": ["imagefleet.linux.sysext"]}]
UNITS = "/etc/systemd/system"


@pytest.fixture
def configure(host, extensions):
    for kind in ("sysext", "confext"):
        unit = f"[Service]\nType=oneshot\nExecStart=systemd-{kind} refresh\n[Install]\nWantedBy=sysinit.target\n"
        host.write(f"/usr/lib/systemd/system/systemd-{kind}.service", unit)
    return partial(run_module, "sysext_configure", root=host.root)


@pytest.fixture
def served(repository, tmp_path):
    """Publishes an image, and returns its entry for `images`."""

    def served(name, *, suffix="", content=None, **contents):
        content = content or make_image(tmp_path / "built.raw", name, **contents).read_bytes()
        file = f"{name}.raw{suffix}"
        repository.publish({file: content})
        checksum = hashlib.sha256((repository.path / file).read_bytes()).hexdigest()
        kind = contents.get("kind", "sysext")
        return {"name": name, "kind": kind, "url": repository.url + file, "checksum": f"sha256:{checksum}"}

    return served


def done(result):
    return [f"{action['action']} {action['target']}" for action in result["actions"]]


def test_images_are_installed_merged_and_enabled_for_boot(host, configure, served, repository):
    images = [served("a", suffix=".xz"), served("c", kind="confext")]
    result = check_apply_twice("sysext_configure", host.snapshot, root=host.root, images=images)
    assert done(result) == [
        "install /var/lib/extensions/a.raw",
        f"enable {UNITS}/sysinit.target.wants/systemd-sysext.service",
        "install /var/lib/confexts/c.raw",
        f"enable {UNITS}/sysinit.target.wants/systemd-confext.service",
        "merge sysext",
        "merge confext",
    ]
    assert result["warnings"] == [] and repository.downloads() == ["a.raw.xz", "c.raw"]
    assert host.path("/usr/share/a").exists() and host.path("/etc/c").exists()
    assert host.names("/var/lib/extensions") == ["a.raw"]
    enabled = run_systemd("systemctl", f"--root={host.root}", "is-enabled", "systemd-sysext", share=host.root)
    assert enabled.stdout == "enabled\n"


def test_a_bad_new_image_changes_nothing(host, configure, served):
    configure(images=[served("a")])
    before = host.snapshot()
    misnamed = {**served("k3s"), "name": "a"}
    for image, code, message in (
        ({**served("a", files={"usr/new": ""}), "checksum": "0" * 64}, "checksum_mismatch", "a.raw"),
        (misnamed, "broken_extension", "only extension-release.k3s"),
        (served("junk", content=b"<html>Not found</html>"), "broken_extension", "holds no GPT"),
    ):
        result = configure(images=[served("b"), image], fails=True)
        assert result["error"] == code and message in result["msg"]
        assert host.snapshot() == before
    assert loop_devices(host.root, expected=1) == 1


def test_a_compressed_image_is_no_change_where_there_are_no_attributes(host, configure, served, mount):
    mount("-t", "ramfs", "ramfs", host.path("/var/lib/extensions"))
    images = [served("a", suffix=".gz")]
    assert configure(images=images)["changed"] and not configure(images=images)["changed"]


def test_masking_unmasking_and_removing(host, extensions, configure):
    extensions.directory("a")
    extensions.image("b")
    target = extensions.image("c", at="/srv/c.raw")
    host.path("/run/extensions").mkdir(parents=True)
    host.path("/run/extensions/c.raw").symlink_to("/srv/c.raw")
    assert configure(images=[])["sysext"]["extensions"] == ["a", "b", "c"]

    masked = [{"name": "b", "state": "masked"}]
    assert check_apply_twice("sysext_configure", host.snapshot, root=host.root, images=masked)["changed"]
    assert host.names("/usr/share") == ["a", "c"] and host.names("/etc/extensions") == ["b"]

    images = [{"name": "a", "state": "absent"}, {"name": "b"}, {"name": "c", "state": "absent"}]
    foreseen, result = configure(images=images, check_mode=True), configure(images=images)
    assert foreseen["sysext"] == result["sysext"] and sorted(result["sysext"]["changed_extensions"]) == ["a", "b", "c"]
    assert host.names("/usr/share") == ["b"] and host.names("/var/lib/extensions") == ["b.raw"]
    assert host.names("/etc/extensions") == host.names("/run/extensions") == [] and target.exists()


def test_it_works_while_a_confext_makes_etc_read_only(host, extensions, configure):
    extensions.directory("a")
    extensions.directory("b")
    extensions.directory("c", kind="confext")
    extensions.directory("vendor", kind="confext", at="/usr/lib/confexts/vendor")
    configure(images=[], confext={"state": "merged"})
    assert not host.path("/etc/extensions/a").exists()

    images = [{"name": "a", "state": "masked"}, {"name": "vendor", "kind": "confext", "state": "masked"}]
    result = configure(images=images, sysext={"mutable": "ephemeral"})
    assert result["sysext"]["extensions"] == ["b"] and result["confext"]["changed_extensions"] == ["vendor"]
    assert os.statvfs(host.path("/etc")).f_flag & os.ST_RDONLY and not host.path("/etc/vendor").exists()
    assert not configure(images=images, sysext={"mutable": "ephemeral"})["changed"]

    configure(confext={"state": "unmerged"})
    assert mounts_below(host.root) == ["usr", "usr/.systemd-sysext"] and host.names("/etc/extensions") == ["a"]
    mask = host.path(f"{UNITS}/systemd-confext.service.d/50-imagefleet-mask-vendor.conf")
    assert "RuntimeDirectory=confexts/vendor\n" in mask.read_text()


def test_a_read_only_etc_fails_before_any_change(host, configure, served, mount):
    mount("--bind", "-o", "ro", host.path("/etc"), host.path("/etc"))
    before = host.snapshot()
    assert configure(images=[served("a")], fails=True)["error"] == "read_only"
    assert host.snapshot() == before


def test_systemd_repeats_the_merge_at_boot_and_that_is_no_change(host, extensions, configure):
    extensions.image("a", release="ID=other\n")
    settings = {"mutable": "ephemeral", "noexec": True, "force": True, "image_policy": "root=open : usr=open"}
    configure(sysext=settings)
    run("umount", "--lazy", host.path("/usr"))

    lines = host.path(f"{UNITS}/systemd-sysext.service.d/zz-imagefleet.conf").read_text().splitlines()
    unit = dict(line.split("=", 1) for line in lines if "=" in line)
    run("mount", "--bind", host.root, host.root)
    run("mount", "--make-shared", host.root)
    run_systemd("env", unit["Environment"], *unit["ExecStart"].split(), f"--root={host.root}", share=host.root)
    assert os.statvfs(host.path("/usr")).f_flag & (os.ST_RDONLY | os.ST_NOEXEC) == os.ST_NOEXEC
    assert not configure(sysext=settings)["changed"]
    assert not run_module("sysext_merge", root=host.root)["changed"]


def test_what_cannot_be_done_is_a_warning(host, extensions, served):
    image = {**served("a"), "restart_units": ["a.service"]}
    extensions.directory("b")
    result = run_module("sysext_configure", root=host.root, images=[image], restart_units=["any.service"])
    assert sorted(warning.split(",")[0].split(":")[0] for warning in result["warnings"]) == [
        f"no service manager runs {host.root}",
        "the host has no systemd-sysext.service",
    ]


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ([{"name": "../x", "state": "absent"}], "not the name of an extension"),
        ([{"name": "a", "url": "http://127.0.0.1/a.raw"}], "no checksum"),
        ([{"name": "a", "state": "masked"}, {"name": "a"}], "listed twice"),
        ([{"name": "a"}], "is not installed"),
        ([{"name": "a", "state": "masked", "restart_units": ["--force"]}], "not the name of a unit"),
        ([{"name": "vendor", "kind": "confext", "state": "absent"}], "state: masked"),
        ([{"name": "top", "state": "masked"}], "nothing takes precedence"),
    ],
)
def test_bad_image_specs_are_refused(host, extensions, configure, images, message):
    extensions.directory("vendor", kind="confext", at="/usr/lib/confexts/vendor")
    host.write("/etc/extensions/top.raw")
    result = configure(images=images, fails=True)
    assert result["error"] == "invalid_option" and message in result["msg"]


def test_the_role_takes_images_from_the_controller_and_a_url(host, configure, served, tmp_path):
    make_image(tmp_path / "files/local.raw", "local")
    variables = {
        "sysupdate_root": host.root,
        "sysext_images": [{"name": "local", "src": "local.raw"}, served("remote")],
        "sysext_mutable": True,
        "sysext_download": {"download_retries": 0},
    }
    hosts = {"one": variables, "idle": {}}
    before = host.snapshot()
    preview = run_playbook(tmp_path, ROLE, hosts, "--check", "--diff")
    assert "+install /var/lib/extensions/local.raw" in preview.stdout and host.snapshot() == before

    assert run_playbook(tmp_path, ROLE, hosts).recap["one"]["changed"] == 1
    assert host.names("/usr/share") == ["local", "remote"] and host.write("/usr/share/writable")
    assert os.listdir(tmp_path / "ansible-tmp") == []

    again = run_playbook(tmp_path, ROLE, hosts, "-vvv")
    assert again.recap["one"]["changed"] == 0 and again.stdout.count("Using module file") == 1


def test_the_role_refuses_a_wrong_controller_file_and_a_misspelt_option(host, configure, tmp_path):
    make_image(tmp_path / "a.raw", "a")
    hosts = {
        "missing": {"sysext_images": [{"name": "a", "src": "nowhere.raw"}]},
        "mismatch": {"sysext_images": [{"name": "a", "src": "a.raw", "checksum": "0" * 64}]},
        "misspelt": {"sysext_images": [], "sysext_download": {"proxi": "x"}},
    }
    hosts = {name: {**variables, "sysext_root": host.root} for name, variables in hosts.items()}
    output = run_playbook(tmp_path, ROLE, hosts, fails=True).stdout
    assert "no readable file on the controller" in output and "checksum_mismatch" in output and "proxi" in output
