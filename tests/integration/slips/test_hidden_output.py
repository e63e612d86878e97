"""What an operator has hidden stays hidden, and a copy of a log is never more open than the log."""

import re
import shlex
import stat

import pytest

from support.fleet import Fleet, reboot
from support.interpreters import ansible_programs, find_python
from support.tools import run, thorough
from support.trial import step

MARK = "MARKED"
# The mark is in no file of tasks, as Ansible may quote those.
FAIL = {"name": "Use the token", "fail": {"msg": "{{ 'MAR' ~ 'KED' }}"}}
ON_THE_NEW_VERSION = "'IMAGE_VERSION=2' in lookup('file', sysupdate_root ~ '/usr/lib/os-release')"
HIDDEN = {
    "templated": {**FAIL, "no_log": "{{ hide }}", "vars": {"hide": True}, "when": ON_THE_NEW_VERSION},
    "inherited": {"block": [FAIL], "no_log": True},
    "stderr": {"name": "Use the token", "raw": "echo MAR''KED >&2; false", "no_log": True},
}


@pytest.mark.parametrize("core", [pytest.param("oldest", marks=thorough), "newest"])
def test_no_log_holds_in_each_hook_and_a_log_stays_private(tmp_path, repository, monkeypatch, core):
    monkeypatch.setenv("ANSIBLE_STDOUT_CALLBACK", "imagefleet.linux.rollout")
    fleet = Fleet(tmp_path, repository)
    programs = ansible_programs(find_python(10, 12), "2.17") if core == "oldest" else ansible_programs(find_python(11))
    fleet.program = programs / "ansible-playbook"
    fleet.publish("2")
    hidden = {name: fleet.tasks(f"{name}.yml", task) for name, task in HIDDEN.items()}
    fleet.add("drain", rollout_drain_tasks=hidden["stderr"])
    fleet.add("shown", rollout_drain_tasks=fleet.tasks("shown.yml", {"fail": {"msg": "the pool is busy"}}))
    fleet.add("check", rollout_health_checks=[{"tasks": hidden["templated"]}], rollout_log_command="echo LOG''GED")

    result = fleet.run(
        "rollout", "-v", fails=True, max_failures=4, waves=["100%"], max_down=4, notify_tasks=hidden["inherited"]
    )

    assert MARK not in result.stdout + result.stderr
    assert all("Use the token" in result.hosts[name]["reason"] for name in ("drain", "check"))
    assert "the pool is busy" in result.hosts["shown"]["reason"]
    files = [path for path in (fleet.directory / "rollout-reports").rglob("*") if path.is_file()]
    assert [path.name for path in files if MARK in path.read_text()] == []
    assert {stat.S_IMODE(path.stat().st_mode) for path in files if "LOGGED" in path.read_text()} == {0o600}


@pytest.mark.parametrize(
    ("sign", "content", "is_encrypted"),
    [
        ("/sys/block/dm-0/dm/uuid", "CRYPT-LUKS2-0123-root\n", True),
        ("/etc/crypttab", "# name device\nvar PARTLABEL=var\n", True),
        ("/sys/block/dm-0/dm/uuid", "CRYPT-VERITY-0123-usr\n", False),
    ],
)
def test_the_guard_keeps_the_journal_of_an_encrypted_host_off_the_esp(
    tmp_path, repository, sign, content, is_encrypted
):
    fleet = Fleet(tmp_path, repository)
    fleet.publish("2")
    host = fleet.add("host")
    host.write(sign, content)
    step(host, "apply", version="2", guard="etc")
    assert reboot(host) == "2"

    # The guard's command, with its paths moved below the scratch root and a journalctl that prints the mark.
    unit = host.path("/etc/systemd/system/imagefleet-guard.service").read_text()
    words = shlex.split(re.search("ExecStart=-(.*)", unit)[1].replace("\\x22", '\\"').replace("$$", "$"))
    script = f"journalctl() {{ echo {MARK}; }}; sync() {{ :; }}; {words[2]}"
    run("sh", "-c", script, words[3], *(host.path(word) for word in words[4:]))

    (copy,) = (path for path in host.path("/").rglob("*.log") if MARK in path.read_text())
    assert (copy.is_relative_to(host.path("/efi")), stat.S_IMODE(copy.stat().st_mode)) == (not is_encrypted, 0o600)
    assert step(host, "revert", version="2", previous="1")["log"] == f"{MARK}\n"
    assert not copy.exists()
