"""The shipped playbooks over real SSH, on hosts that lack Python and gpgv."""

import hashlib
import json

import pytest

from support.bare_host import BUSYBOX, MINIMAL_PYTHON
from support.host import Host
from support.repository import Signer
from support.tools import THOROUGH, require, run, thorough

PAYLOAD = hashlib.shake_128(b"payload").digest(300_000)


def publish_tool(repository, version):
    """Returns the image, which is served as zstd."""
    require("mkfs.erofs")
    tree = Host(repository.path.parent / f"tool-{version}", version=None)
    tree.write("/usr/lib/extension-release.d/extension-release.tool", "ID=_any\n")
    tree.write("/usr/share/tool", version)
    tree.write("/usr/share/payload", PAYLOAD)
    image = tree.root.with_suffix(".raw")
    run("mkfs.erofs", image, tree.root)
    repository.publish({f"tool_{version}.raw.zst": image.read_bytes()})
    return image.read_bytes()


def define_tool(host, url):
    source = {"Type": "url-file", "Path": url, "MatchPattern": "tool_@v.raw.zst"}
    target = {"Type": "regular-file", "Path": "/var/lib/extensions/tool.raw.v", "MatchPattern": "tool_@v.raw"}
    host.define("tool", source=source, target=target, directory="/etc/sysupdate.tool.d")


def outcome(host):
    return json.loads((host.directory / "rollout-reports/latest.json").read_text())["hosts"][0]


@pytest.mark.parametrize(
    ("packages", "ca_store", "login"),
    [
        (BUSYBOX, "/etc/pki/tls/certs/ca-bundle.crt", {}),
        pytest.param(
            MINIMAL_PYTHON,
            "/etc/ssl/certs/ca-certificates.crt",
            {"ansible_user": "admin", "ansible_become": True},
            marks=thorough,
        ),
    ],
    ids=["busybox", "python3-minimal"],
)
def test_the_playbooks_need_no_setting(bare_host, repository, https, signer, packages, ca_store, login):
    host = bare_host(packages)
    host.write(ca_store, https.ca)
    host.path("/etc/systemd/import-pubring.gpg").unlink()
    define_tool(host, https.url)
    image = publish_tool(repository, "2")
    # The health check fails if any setting of the runtime's reaches a program of the host.
    check = "! env | grep -E '^(LD_|PYTHON|SSL_)' && grep 2 /usr/share/tool"
    variables = {
        **login,
        "sysupdate_keys": [str(signer.keyring)],
        "rollout_component": "tool",
        "rollout_health_checks": [{"command": check}, {"url": f"{https.url}SHA256SUMS"}],
        "rollout_health_retries": 0,
    }

    untouched = host.files()
    status = host.play("status", variables=variables)
    assert "foobarOS" in status.stdout and status.recap["bare"]["changed"] == 0
    assert host.files() == untouched

    both = [{"import_playbook": f"imagefleet.linux.{name}"} for name in ("configure", "rollout")]
    host.play(both, variables=variables)
    (runtime,) = host.runtimes()
    assert runtime.startswith("/var/lib/imagefleet-runtime/") and outcome(host)["outcome"] == "updated"
    assert host.path("/var/lib/extensions/tool.raw.v/tool_2.raw").read_bytes() == image
    assert host.path("/usr/share/payload").read_bytes() == PAYLOAD
    # What follows runs in the runtime that is now there, and so is the same on both hosts.
    if packages != BUSYBOX and not THOROUGH:
        return

    def kept():
        return {name: stamp for name, stamp in host.files().items() if "runtime" in name or "extensions" in name}

    before = kept()
    assert host.play(both, variables=variables).recap["bare"]["changed"] == 0
    assert outcome(host)["outcome"] == "already_current" and kept() == before

    repository.signer = stranger = Signer("stranger")
    publish_tool(repository, "3")
    stranger.close()
    host.play("rollout", variables=variables, fails=True)
    assert "not in the keyring" in outcome(host)["reason"] and kept() == before


@thorough
@pytest.mark.timeout(900)
def test_the_arm64_runtime_does_a_signed_update(bare_host, repository):
    host = bare_host(MINIMAL_PYTHON, architecture="arm64")
    define_tool(host, repository.url)
    image = publish_tool(repository, "2")
    update = {"imagefleet.linux.sysupdate_transfer": {"component": "tool"}}
    host.play(
        [{"hosts": "all", "gather_facts": False, "roles": ["imagefleet.linux.runtime"], "tasks": [update]}], timeout=800
    )
    assert host.path("/var/lib/extensions/tool.raw.v/tool_2.raw").read_bytes() == image
    assert ("GET", "/SHA256SUMS.gpg") in repository.requests
    assert host.path(f"{host.runtimes()[0]}/lib/ld-linux-aarch64.so.1").exists()


@thorough
@pytest.mark.parametrize("pin", ["auto", "/usr/bin/python3"])
def test_a_host_with_its_own_python_costs_at_most_one_more_command(bare_host, repository, pin):
    host = bare_host()
    host.install_python()
    define_tool(host, repository.url)
    publish_tool(repository, "2")
    play = {"hosts": "all", "gather_facts": False, "roles": ["imagefleet.linux.runtime", "imagefleet.linux.sysupdate"]}
    counts = []
    for mode in ("never", "auto"):
        before = host.ssh_commands()
        variables = {"imagefleet_runtime": mode, "ansible_python_interpreter": pin, "rollout_component": "tool"}
        host.play([play, {"import_playbook": "imagefleet.linux.stage"}], "--check", variables=variables)
        counts.append(host.ssh_commands() - before)
    assert 0 < counts[1] <= counts[0] + 1 and not host.runtimes()


@thorough
@pytest.mark.parametrize(
    ("has_python", "pin", "at_boot"),
    [
        (True, "auto", "rm /usr/bin/python3 /usr/bin/gpgv"),
        (True, "/usr/bin/python3", "rm /usr/bin/python3"),
        (False, "auto", "rm -r /var/lib/imagefleet-runtime"),
    ],
    ids=["python-is-dropped", "pinned-python-is-dropped", "var-is-lost"],
)
def test_a_rollout_goes_on_without_the_python_that_it_began_with(bare_host, repository, has_python, pin, at_boot):
    host = bare_host()
    if has_python:
        host.install_python()
    source = {"Type": "url-file", "Path": repository.url, "MatchPattern": "os_@v.raw"}
    host.define("os", source=source, target={**source, "Type": "regular-file", "Path": "/images"})
    host.write("/images/os_1.raw", "one")
    repository.publish({"os_2.raw": b"two"})
    boot_id = "/proc/sys/kernel/random/boot_id"
    boot = f"sed -i s/IMAGE_VERSION=1/IMAGE_VERSION=2/ /usr/lib/os-release && mount --bind /etc/next-boot {boot_id}"
    host.write("/etc/next-boot", "0e3cfb5e-5d0c-4d0b-9f0a-3d1b6f1b7c11\n")
    (host.directory / "undrain.yml").write_text("- ansible.builtin.ping:\n")
    variables = {
        "ansible_python_interpreter": pin,
        "rollout_tolerate": ["no_fallback", "no_guard"],
        "rollout_reboot_command": f"{at_boot} && {boot}",
        "rollout_health_checks": [{"command": "true"}],
        **({"rollout_undrain_tasks": host.directory / "undrain.yml"} if pin == "auto" else {}),
    }
    host.play("rollout", variables=variables)
    assert outcome(host)["outcome"] == "updated" and len(host.runtimes()) == 1
    assert host.path(boot_id).read_text() == host.path("/etc/next-boot").read_text()


@thorough
@pytest.mark.parametrize("pin", ["auto", "/usr/bin/python3"])
def test_a_run_may_remove_the_extension_that_holds_python(bare_host, pin):
    host = bare_host()
    extension = "/var/lib/extensions/python"
    host.install_python(extension)
    host.write(f"{extension}/usr/lib/extension-release.d/extension-release.python", "ID=_any\n")
    roles = [{"role": "imagefleet.linux.sysext", "sysext_state": "merged", "sysext_persist": False}]
    host.play([{"hosts": "all", "gather_facts": False, "roles": roles}])
    assert host.run("python3 -c pass && rm -r /var/lib/imagefleet-runtime").status == 0

    roles = [{**roles[0], "sysext_images": [{"name": "python", "state": "absent"}]}, "imagefleet.linux.sysupdate"]
    play = {"hosts": "all", "gather_facts": False, "roles": roles}
    if pin == "auto":
        variables = {"imagefleet_runtime_mirror": "file:///nowhere", "imagefleet_runtime_cache": host.directory}
        refusal = host.play([play], variables=variables, fails=True).stdout
        assert "lives in a system extension" in refusal and "imagefleet_runtime_archive" in refusal
        assert host.path("/usr/bin/python3").exists()
    host.play([play], variables={"ansible_python_interpreter": pin})
    assert not host.path("/usr/bin/python3").exists() and len(host.runtimes()) == 1


@thorough
def test_an_archive_made_ahead_serves_an_air_gap_and_the_role_removes_it(bare_host, tmp_path):
    host = bare_host()
    ahead = {"imagefleet_runtime_architectures": ["x86-64"], "imagefleet_runtime_cache": str(tmp_path / "online")}
    host.play("make_runtime", "-e", json.dumps(ahead))
    listing = json.loads((host.directory / "imagefleet-runtime-x86-64.json").read_text())
    assert {"gpgv", "libzstd1"} <= {package["name"] for package in listing["packages"]}
    assert all(package["version"] and package["licences"] for package in listing["packages"])

    variables = {
        "imagefleet_runtime_archive": "imagefleet-runtime-x86-64.tar.gz",
        "imagefleet_runtime_mirror": "file:///nowhere",
        "imagefleet_runtime_cache": tmp_path / "offline",
    }
    play = {"hosts": "all", "gather_facts": False, "roles": ["imagefleet.linux.runtime"]}
    host.play([{**play, "tasks": [{"setup": None}]}], variables=variables)
    assert host.runtimes() == [f"/var/lib/imagefleet-runtime/{listing['sha256'][:32]}"]
    assert host.play([play], variables={"imagefleet_runtime_state": "absent"}).recap["bare"]["changed"] == 1
    assert not host.runtimes()


@thorough
def test_an_own_python_and_the_hosts_gpgv_do_a_signed_update_over_https(bare_host, repository, https):
    """The archive is laid out as python-build-standalone's are, and has no gpgv."""
    host = bare_host()
    host.install_python()
    host.path("/usr/bin/python3").unlink()
    archive = host.directory / "python.tar.zst"
    layout = ["--transform=s/^own/python/", "--exclude=gpgv", "--exclude=SHA256SUMS"]
    run("tar", "-caf", archive, *layout, "-C", host.path("/usr/lib"), "own")
    host.write("/etc/ssl/cert.pem", https.ca)
    define_tool(host, https.url)
    image = publish_tool(repository, "2")
    update = {"imagefleet.linux.sysupdate_transfer": {"component": "tool"}}
    play = {"hosts": "all", "gather_facts": False, "roles": ["imagefleet.linux.runtime"], "tasks": [update]}
    host.play([play], variables={"imagefleet_runtime_archive": archive})
    assert host.path("/var/lib/extensions/tool.raw.v/tool_2.raw").read_bytes() == image
    assert host.path(f"{host.runtimes()[0]}/own/python/bin/python3").exists()


@thorough
def test_status_gives_the_cause_and_the_way_out_in_its_table(bare_host):
    host = bare_host()
    variables = {"imagefleet_runtime_mirror": "file:///nowhere", "imagefleet_runtime_cache": host.directory}
    table = host.play("status", variables=variables).stdout.partition("SUPPORT ENDS")[2]
    assert "bare: the host has no Python" in table and "imagefleet_runtime_archive" in table
