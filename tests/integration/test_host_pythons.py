"""Modules on a Python that is too old, and under Mitogen, which runs them in a Python of its own making."""

import json
import re

import pytest

from support.ansible import run_playbook
from support.extensions import make_image
from support.interpreters import find_python, library, oldest_ansible
from support.tools import CHECKOUT, COLLECTIONS, require_root, run, thorough

HOST_MODULES = sorted(path for path in CHECKOUT.glob("plugins/modules/*.py") if "def main(" in path.read_text())


def run_on(minor, module, tmp_path, **options):
    (tmp_path / "ansible").symlink_to(next(oldest_ansible().parent.glob("lib/*/site-packages/ansible")))
    name = f"ansible_collections.imagefleet.linux.plugins.modules.{module}"
    environment = {"PYTHONPATH": f"{tmp_path}:{COLLECTIONS}", "LC_ALL": "C.UTF-8"}
    arguments = json.dumps({"ANSIBLE_MODULE_ARGS": options}, default=str)
    process = run(find_python(minor, minor), "-Bm", name, input=arguments, env=environment, check=False)
    assert not process.stderr
    return json.loads(process.stdout)


@pytest.mark.parametrize("module", [path.stem for path in HOST_MODULES if path.stem != "os_release_facts"])
def test_a_module_says_that_it_needs_a_newer_python(tmp_path, module):
    result = run_on(8, module, tmp_path, root=tmp_path)
    assert (result["failed"], result["error"]) == (True, "missing_program")
    assert re.search(r"needs Python 3\.9 .* is 3\.8\..*role imagefleet\.linux\.runtime", result["msg"])


def test_facts_with_their_warnings_come_from_python_3_8(tmp_path, host):
    host.write("/etc/os-release", "ID=a\nimage_id=b\nSUPPORT_END=soon\nHOME_URL=https://a.example/\n".encode("utf-16"))
    host.write("/run/host/os-release", b"NAME=caf\xe9\n")
    result = run_on(8, "os_release_facts", tmp_path, root=host.root)
    facts = result["ansible_facts"]["os_release"]
    assert (facts["id"], facts["host"]["name"], len(result["warnings"])) == ("a", "caf\ufffd", 4)


@pytest.mark.parametrize(("minor", "message"), [(8, "neither /etc/os-release"), (7, "needs Python 3.8")])
def test_facts_fail_with_the_cause_on_an_old_python(tmp_path, minor, message):
    assert message in run_on(minor, "os_release_facts", tmp_path, root=tmp_path)["msg"]


def test_each_module_has_what_mitogen_looks_for():
    assert [path.name for path in HOST_MODULES if "from ansible.module_utils." not in path.read_text()] == []


@thorough
def test_modules_configure_and_status_run_under_mitogen(tmp_path, host):
    require_root()
    mitogen = library(oldest_ansible(), "mitogen")
    environment = {
        "ANSIBLE_STRATEGY": "mitogen_linear",
        "ANSIBLE_STRATEGY_PLUGINS": str(mitogen / "ansible_mitogen/plugins/strategy"),
        "PYTHONPATH": str(mitogen),
    }
    images = [{"name": "tools", "src": make_image(tmp_path / "tools.raw", "tools")}]
    tasks = [
        {"imagefleet.linux.os_release_facts": {"root": host.root}},
        {"imagefleet.linux.sysext_info": {"root": host.root}, "register": "info"},
        {"assert": {"that": ["info.extensions == ['tools']", "ansible_facts.os_release.id == 'foobar'"]}},
    ]
    plays = [
        {"import_playbook": "imagefleet.linux.configure"},
        {"hosts": "all", "gather_facts": False, "tasks": tasks},
        {"import_playbook": "imagefleet.linux.status"},
    ]
    hosts = {"host1": {"sysupdate_root": host.root, "sysext_root": host.root, "sysext_images": images}}
    try:
        process = run_playbook(tmp_path, plays, hosts, program=oldest_ansible() / "ansible-playbook", env=environment)
        assert host.path("/usr/share/tools").read_text() == "tools"
    finally:
        run("umount", "--lazy", host.path("/usr"), check=False)
    assert re.search(r"^host1 +foobarOS .* tools", process.stdout, re.MULTILINE)
