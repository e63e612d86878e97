"""The shipped playbooks over real SSH, on hosts that lack Python and gpgv."""

import hashlib
import json
import os

import pytest

from support.bare_host import BUSYBOX, MINIMAL_PYTHON, PASSWORD
from support.host import Host
from support.interpreters import ansible_programs, find_python
from support.repository import Signer
from support.servers import Certificates, Nginx
from support.tools import require, run

PAYLOAD = hashlib.shake_128(b"payload").digest(300_000)


@pytest.fixture
def https(tmp_path, repository):
    certificates = Certificates(tmp_path)
    server = Nginx(repository.path, tls=certificates)
    server.ca = certificates.ca.read_bytes()
    yield server
    server.close()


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
        (MINIMAL_PYTHON, "/etc/ssl/certs/ca-certificates.crt", {"ansible_user": "admin", "ansible_become": True}),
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
        "rollout_health_checks": [{"command": check}],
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


@pytest.mark.parametrize("series", ["2.17", "*"])
def test_check_mode_leaves_nothing_though_the_play_fails(bare_host, series):
    """su reads its password from a terminal, so nothing can be piped to it. The cleaning up has to answer it too."""
    programs = ansible_programs(find_python(10, 12) if series == "2.17" else find_python(12), series)
    host = bare_host()
    host.path("/bin/busybox").chmod(0o4755)
    play = {
        "hosts": "all",
        "gather_facts": False,
        "become": True,
        "pre_tasks": [{"import_role": {"name": "imagefleet.linux.runtime"}}],
        "post_tasks": [{"ping": None}, {"fail": {"msg": "by {{ ansible_facts.discovered_interpreter_python }}"}}],
    }
    login = {"ansible_user": "admin", "ansible_become_method": "su", "ansible_become_password": PASSWORD}
    before = host.files()
    options = {"program": programs / "ansible-playbook", "env": {"ANSIBLE_PIPELINING": "0"}}
    result = host.play([play], "--check", variables=login, fails=True, **options)
    assert "by /run/imagefleet-runtime/" in result.stdout, result.stdout + result.stderr
    assert host.files() == before, result.stderr


@pytest.mark.skipif(not os.environ.get("ARM64"), reason="emulation is slow; run make test-arm64")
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
