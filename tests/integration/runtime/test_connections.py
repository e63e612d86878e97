"""The runtime over each kind of connection, and what a dry run leaves in a fact cache. One run has a host for each."""

import json

import pytest

from support.ansible import playbook_command, run_playbook
from support.bare_host import MINIMAL_PYTHON, PASSWORD
from support.interpreters import ansible_programs, find_python, library, oldest_ansible
from support.tools import run, thorough

# pam_systemd prints the same around each session of sudo, from systemd 258.
SUDO_WITH_OSC_3008 = r"""#!/bin/sh
printf '\033]3008;start=4f;user=admin;type=elevate\033\\'
sudo "$@"
status=$?
printf '\033]3008;end=4f\033\\'
exit $status
"""
PARAMIKO = {
    "ansible_connection": "paramiko_ssh",
    "ansible_host_key_checking": False,
    "ansible_paramiko_timeout": 60,
}
PYTHON = "discovered_interpreter_python"


@pytest.fixture
def small(tmp_path):
    """Variables for an archive that is quick to send. A terminal would garble it, but its programs do nothing."""
    (tmp_path / "small/bin").mkdir(parents=True)
    for name in ("python3", "gpgv"):
        (tmp_path / "small/bin" / name).write_text("#!/bin/sh\n")
        (tmp_path / "small/bin" / name).chmod(0o755)
    run("tar", "-cf", tmp_path / "small.tar", "-C", tmp_path / "small", "bin")
    return {"imagefleet_runtime_archive": tmp_path / "small.tar", "imagefleet_runtime_cache": tmp_path / "cache"}


def fact_cache(directory):
    return {"ANSIBLE_CACHE_PLUGIN": "jsonfile", "ANSIBLE_CACHE_PLUGIN_CONNECTION": str(directory / "facts")}


def dry_run_that_fails(tmp_path, hosts, programs, environment):
    """Returns the Python that the fact cache then names for each host. That of `known` was /usr/bin/old before."""
    environment = {**fact_cache(tmp_path), "ANSIBLE_PIPELINING": "0", **environment}
    earlier = {"set_fact": {PYTHON: "/usr/bin/old", "cacheable": True}, "when": "inventory_hostname == 'known'"}
    play = {
        "hosts": "all",
        "gather_facts": False,
        "pre_tasks": [earlier],
        "roles": ["imagefleet.linux.runtime"],
        "post_tasks": [
            {"ping": None, "when": "imagefleet_runtime_archive is undefined"},
            {"fail": {"msg": f"{{{{ inventory_hostname }}}} ran by {{{{ ansible_facts.{PYTHON} }}}}"}},
        ],
    }
    options = {"program": programs / "ansible-playbook", "env": environment}
    result = run_playbook(tmp_path, [play], hosts, "--check", fails=True, timeout=120, **options)
    for name in hosts:
        assert f"{name} ran by /run/imagefleet-runtime/" in result.stdout, result.stdout + result.stderr
    assert "temporary" not in result.stderr and "Traceback" not in result.stderr, result.stderr

    listing = [programs / "ansible-inventory", "-i", tmp_path / "inventory.yml", "--list"]
    environment = playbook_command(tmp_path, "", hosts, env=environment)[1]
    listed = json.loads(run(*listing, env=environment).stdout, object_hook=lambda one: one.get("__ansible_unsafe", one))
    known = listed["_meta"]["hostvars"]
    return {name: known[name][PYTHON] for name in hosts if PYTHON in known[name]}


def test_a_dry_run_leaves_nothing_on_the_newest_ansible(tmp_path, bare_host, small):
    """su reads its password from a terminal, so nothing can be piped to it. The cleaning up has to answer it too."""
    su, known = bare_host(), bare_host()
    su.path("/bin/busybox").chmod(0o4755)
    login = {"ansible_user": "admin", "ansible_become_method": "su", "ansible_become_password": PASSWORD}
    hosts = {
        "su": su.variables(**login, ansible_become=True),
        "known": known.variables(**small, ansible_connection="ansible.builtin.ssh"),
    }
    before = su.files(), known.files()
    assert dry_run_that_fails(tmp_path, hosts, ansible_programs(find_python(12)), {}) == {"known": "/usr/bin/old"}
    assert (su.files(), known.files()) == before


def test_a_dry_run_leaves_nothing_on_the_oldest_ansible(tmp_path, bare_host, small):
    """Two names lead to one machine, so that one of them may find the runtime that was lent to the other."""
    host = bare_host(MINIMAL_PYTHON, has_sftp=True)
    host.write("/usr/bin/framed-sudo", SUDO_WITH_OSC_3008).chmod(0o755)
    framed = host.variables(**small, ansible_user="admin", ansible_become=True, ansible_become_exe="framed-sudo")
    framed |= {"ansible_connection": "ansible.builtin.ssh", "ansible_become_method": "ansible.builtin.sudo"}
    before = host.files()
    cached = dry_run_that_fails(tmp_path, {"known": framed, "alias": framed}, oldest_ansible(), {"ANSIBLE_FORKS": "1"})
    assert cached == {"known": "/usr/bin/old"} and host.files() == before


def test_the_runtime_reaches_root_over_connections_that_carry_no_input(tmp_path, bare_host, small):
    """The last host only runs `configure`, with nothing declared, and so needs none."""
    settings = {"paramiko": PARAMIKO, "terminal": {"ansible_ssh_extra_args": "-tt"}, "undeclared": {}}
    hosts = {name: bare_host(has_sftp=True) for name in settings}
    environment = {
        "PYTHONPATH": str(library(oldest_ansible(), "paramiko")),
        "ANSIBLE_PIPELINING": "0",
        "HOME": str(tmp_path),
    }
    plays = [
        {"import_playbook": "imagefleet.linux.configure"},
        {"hosts": "!undeclared", "gather_facts": False, "roles": ["imagefleet.linux.runtime"]},
    ]
    inventory = {name: host.variables(**small, **settings[name]) for name, host in hosts.items()}
    run_playbook(tmp_path, plays, inventory, program=oldest_ansible() / "ansible-playbook", env=environment)
    assert [len(host.runtimes()) for host in hosts.values()] == [1, 1, 0]


@thorough
@pytest.mark.parametrize("playbook", ["configure", "stage", "status"])
def test_ansible_finds_the_hosts_own_python_after_a_dry_run_on_a_lent_one(tmp_path, bare_host, repository, playbook):
    host = bare_host()
    host.install_python()
    host.write("/usr/lib/sysupdate.d/devel.feature", "[Feature]\n")
    source = {"Type": "url-file", "Path": repository.url, "MatchPattern": "os_@v.raw"}
    host.define("os", source=source, target={**source, "Type": "regular-file", "Path": "/images"})
    host.write("/images/os_1.raw", "one")
    repository.publish({"os_2.raw": b"two"})
    variables = {
        "imagefleet_runtime": "always",
        "sysupdate_features": ["devel"],
        "rollout_tolerate": ["no_fallback", "no_guard"],
    }
    host.play(playbook, "--check", variables=variables, env=fact_cache(tmp_path))
    host.play([{"hosts": "all", "gather_facts": False, "tasks": [{"ping": None}]}], env=fact_cache(tmp_path))
    assert not host.runtimes()
