"""What the simulation cannot show: real signals, shells and connections, and the state that 1.1.0 left."""

import contextlib
import functools
import json
import os
import signal
import subprocess
import sys
import time

import pytest

from support.boot import variables
from support.fleet import ROLE, STAND_IN, events, kill_tree, note, reboot
from support.interpreters import ansible_programs, find_python, library, oldest_ansible
from support.tools import CHECKOUT, run, thorough

RELEASE_1_1_0 = "e5e5cd1"
PAYLOAD_LIMIT = 2_000_000
# It runs the command here. The answer to a reboot is lost, so Ansible sends that again.
SSH = """#!/bin/sh
for command; do :; done
case "$command" in *SKIP_AUTO_KEXEC*) sh -c "$command" >/dev/null; exit 255;; esac
case " $* " in *" -O "*) exit 0;; esac
exec sh -c "$command"
"""
SUDO = r"""#!/bin/sh
echo "$*" >> "$0.log"
while [ "$1" != -u ]; do shift; done; shift 2
case "$*" in *boot_id*) ;; *) exec "$@";; esac
printf '\033]3008;start=%s;type=elevate\033\\' $$; "$@"; status=$?; printf '\033]3008;end=%s\033\\' $$; exit $status
"""
MEASURING_PYTHON = f"""#!/bin/sh
[ $# = 0 ] || exec {sys.executable} "$@"
cat > "$0.input"; gzip < "$0.input" | wc -c >> "$0.sizes"; exec {sys.executable} < "$0.input"
"""
# The claim hangs before it has done anything. The check after the reboot is taken, but its reply is lost.
UNRELIABLE_PYTHON = f"""#!/bin/sh
[ $# = 0 ] || exec {sys.executable} "$@"
cat > "$0.input"; module=$(grep -ao -m1 'modules\\.rollout_[a-z]*' "$0.input" | head -n1 | cut -d_ -f2)
echo $module >> "$0.sent"
case "$module $(grep -c $module "$0.sent")" in
  "mark 1") echo $$ > "$0.hanging"; exec sleep 600;;
  "check 2") {sys.executable} < "$0.input" > /dev/null; exit 255;;
esac
exec {sys.executable} < "$0.input"
"""
LIKE_A_MAC = """import os, resource, runpy, shutil
del os.O_PATH, os.sched_getaffinity, os.pidfd_open
resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
held = [os.open(os.devnull, os.O_RDONLY) for _ in range(1100)]
runpy.run_path(shutil.which("ansible-playbook"), run_name="__main__")
"""


def program(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return path


def boots(host):
    return host.path("/var/log/boots").read_text().count("\n")


def latest(fleet):
    return json.loads((fleet.directory / "rollout-reports/latest.json").read_text())


def wait_for(controller, *paths):
    while not all(path.exists() for path in paths):
        assert controller.poll() is None
        time.sleep(0.2)


@contextlib.contextmanager
def started(fleet, env=(), **role_variables):
    command, environment = fleet.command(**role_variables)
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    controller = subprocess.Popen(command, env={**environment, **dict(env)}, cwd=fleet.directory, **quiet)
    try:
        yield controller
    finally:
        if controller.poll() is None:
            kill_tree(controller.pid)
        controller.wait()


def test_odd_connections_and_an_odd_controller(fleet, tmp_path, monkeypatch):
    monkeypatch.setenv("ANSIBLE_BECOME_ALLOW_SAME_USER", "1")
    fleet.program = program(tmp_path / "playbook", f"#!{sys.executable}\n{LIKE_A_MAC}")
    sudo, python = program(tmp_path / "sudo", SUDO), program(tmp_path / "python", MEASURING_PYTHON)
    full_reboot = f'[ "$SYSTEMCTL_SKIP_AUTO_KEXEC" = 1 ] && {STAND_IN} {{{{ rollout_root }}}}'
    host = fleet.add(
        "host",
        ansible_connection="ssh",
        ansible_ssh_executable=str(program(tmp_path / "ssh", SSH)),
        ansible_ssh_retries=2,
        ansible_python_interpreter=str(python),
        rollout_reboot_command=full_reboot,
    )
    fleet.inventory["other-name"] = {"sysupdate_root": host.root, "rollout_reboot_command": full_reboot}

    (tmp_path / "group_vars").mkdir()
    (tmp_path / "group_vars/all.yml").write_text(f"ansible_become: true\nansible_become_exe: {sudo}\n")
    hooks = {f"{name}_tasks": fleet.tasks(f"{name}.yml", note(name)) for name in ("drain", "undrain")}
    gate = fleet.tasks("gate.yml", note("gate"), {"raw": "true asked-for-it", "become": True})
    result = fleet.run(fails=True, max_failures=1, gate_tasks=gate, **hooks)

    assert result.outcomes == {"host": "updated", "other-name": "failed"} and boots(host) == 1
    assert "host and other-name are one machine" in result.hosts["other-name"]["reason"]
    assert events(fleet) == ["host gate", "host drain", "host undrain"]
    as_root = (tmp_path / "sudo.log").read_text()
    assert "host drain" in as_root and "asked-for-it" in as_root and "host gate" not in as_root
    sizes = [int(size) for size in (tmp_path / "python.sizes").read_text().split()]
    assert sum(sizes) <= PAYLOAD_LIMIT, sizes


@thorough
def test_a_trial_that_release_1_1_0_left_in_mid_air_is_finished(fleet, tmp_path):
    archive, old = tmp_path / "old.tar", tmp_path / "old/ansible_collections/imagefleet/linux"
    if run("git", "-C", CHECKOUT, "archive", f"--output={archive}", RELEASE_1_1_0, check=False).returncode:
        pytest.skip("the checkout does not have release 1.1.0")
    old.mkdir(parents=True)
    run("tar", "-xf", archive, "-C", old)
    hang, stand_in = "touch {{ rollout_root }}/hanging; sleep 300", STAND_IN + " {{ rollout_root }}"
    fleet.add("armed", rollout_reboot_command=hang)
    for name in ("booted", "emptied"):
        fleet.add(name, rollout_reboot_command=f"{stand_in}; {hang}")
    hooks = {f"{name}_tasks": fleet.tasks(f"{name}.yml", note(name)) for name in ("drain", "undrain")}
    with started(fleet, {"ANSIBLE_COLLECTIONS_PATH": str(tmp_path / "old")}, waves=["100%"], **hooks) as controller:
        wait_for(controller, *(host.path("/hanging") for host in fleet.hosts.values()))
    fleet.hosts["emptied"].write("/efi/loader/imagefleet/rollout.json", "")

    result = fleet.run(reboot_command=stand_in, waves=["100%"], **hooks)

    assert set(result.outcomes.values()) == {"updated"}
    for name, host in fleet.hosts.items():
        assert [line for line in events(fleet) if line.startswith(name)][-1] == f"{name} undrain"
        assert (boots(host), variables(host), reboot(host)) == (1, {}, "2")


@thorough
def test_a_host_beyond_the_limit_is_looked_at_and_never_changed(fleet):
    shared = {"rack": "a", "rollout_failure_domain": "rack"}
    fleet.add("inside", **shared)
    outside = fleet.add(
        "outside", rollout_health_checks=[{"name": "pulse", "url": f"{fleet.repository.url}/pulse"}], **shared
    )
    before = outside.snapshot()

    result = fleet.run("rollout", "--limit=inside", fails=True)
    assert result.outcomes == {"inside": "not_attempted"}
    assert all(word in result.hosts["inside"]["reason"] for word in ("outside", "rollout_look_beyond_limit"))

    fleet.repository.publish({"pulse": b"ok"})
    assert fleet.run("rollout", "--limit=inside").outcomes == {"inside": "updated"}
    assert outside.snapshot() == before


@thorough
def test_a_suspended_run_starts_no_host_and_a_terminated_one_has_a_report(fleet):
    held = "touch {{ rollout_root }}/held; until [ -e {{ rollout_root }}/go ]; do sleep 0.2; done"
    first, second = fleet.add("first"), fleet.add("second")
    command = f"{held}; {STAND_IN} {{{{ rollout_root }}}}"
    with started(fleet, waves=["100%"], max_down=1, reboot_command=command) as controller:
        wait_for(controller, first.path("/held"))
        os.kill(controller.pid, signal.SIGSTOP)
        first.write("/go")
        while variables(first) or not first.path("/var/log/boots").exists():
            time.sleep(0.2)
        time.sleep(10)
        assert not variables(second)
        os.kill(controller.pid, signal.SIGCONT)
        wait_for(controller, second.path("/held"))
        controller.terminate()
        controller.wait()
    report = latest(fleet)
    assert not report["clean"] and (report["hosts"][1]["running_version"], report["hosts"][1]["down"]) == (None, True)


def test_a_variable_that_is_refused_leaves_a_report(fleet):
    fleet.add("host")
    report = fleet.run(fails=True, waves="[1, half]").report
    assert not report["clean"] and "rollout_waves" in report["halted"]


@thorough
def test_a_lost_reply_a_hang_and_a_vanished_stage_are_outlasted(fleet, tmp_path):
    python = program(tmp_path / "python", UNRELIABLE_PYTHON)
    host = fleet.add("host", ansible_python_interpreter=str(python))
    unstage = {"raw": "rm {{ rollout_root }}/efi/EFI/Linux/.#sysupdate.pending.*"}
    result = fleet.run(drain_tasks=fleet.tasks("drain.yml", unstage), reboot_timeout=90)
    assert (result.outcomes, result.hosts["host"]["verdict"], boots(host)) == ({"host": "updated"}, "good", 1)
    sent = (tmp_path / "python.sent").read_text().split()
    assert sent[:7] == ["survey", "stage", "mark", "check", "mark", "switch", "stage"], sent
    hanging = int((tmp_path / "python.hanging").read_text())
    assert not os.path.exists(f"/proc/{hanging}/exe")


@thorough
@pytest.mark.parametrize(("pythons", "series"), [((10, 12), "2.17"), ((11,), "*")], ids=["oldest", "newest"])
def test_each_host_has_its_own_connection_and_environment_on_any_ansible(fleet, tmp_path, pythons, series):
    fleet.program = ansible_programs(find_python(*pythons), series) / "ansible-playbook"
    for name in ("a", "b"):
        python = program(tmp_path / f"python-{name}", f'#!/bin/sh\nexport PYTHON_OF={name}\nexec {sys.executable} "$@"')
        check = {"command": f'test "$PYTHON_OF $OWNER" = "{name} {name}"'}
        fleet.add(name, ansible_python_interpreter=str(python), rollout_health_checks=[check])
    tasks = [{"import_role": {"name": ROLE}}, {"assert": {"that": "ansible_facts.os_release.image_version == '2'"}}]
    play = {"hosts": "all", "gather_facts": False, "environment": {"OWNER": "{{ inventory_hostname }}"}, "tasks": tasks}
    assert fleet.run([play], waves=["100%"]).outcomes == {"a": "updated", "b": "updated"}


@thorough
def test_under_mitogen_the_playbook_uses_its_own_strategy_and_the_role_is_refused(fleet, monkeypatch):
    mitogen, fleet.program = library(oldest_ansible(), "mitogen"), oldest_ansible() / "ansible-playbook"
    monkeypatch.setenv("ANSIBLE_STRATEGY", "mitogen_linear")
    monkeypatch.setenv("ANSIBLE_STRATEGY_PLUGINS", str(mitogen / "ansible_mitogen/plugins/strategy"))
    before = fleet.add("host").snapshot()
    halted = fleet.run([{"hosts": "all", "gather_facts": False, "roles": [ROLE]}], fails=True).report["halted"]
    assert "mitogen_linear" in halted and "Use linear" in halted and fleet.hosts["host"].snapshot() == before
    assert fleet.run().outcomes == {"host": "updated"}


@thorough
def test_ctrl_c_through_tee_in_a_reboot_leaves_a_report_of_what_is_known(fleet):
    command = f"{STAND_IN} {{{{ rollout_root }}}}; touch {{{{ rollout_root }}}}/hanging; sleep 300"
    host = fleet.add("host")
    argv, environment = fleet.command(reboot_command=command)
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(argv, env=environment, cwd=fleet.directory, preexec_fn=listen, **options) as controller:
        wait_for(controller, host.path("/hanging"))
        # tee gets the signal too, and goes first.
        controller.stdout.close()
        controller.send_signal(signal.SIGINT)
    report = latest(fleet)
    assert not report["clean"] and (report["hosts"][0]["running_version"], report["hosts"][0]["down"]) == (None, True)
