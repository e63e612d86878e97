"""Runs modules and playbooks as real processes."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

from support.tools import BUILD, CHECKOUT, COLLECTIONS, run

_LOADER = (
    # As on a host, the garbage collector rests until the module starts its work.
    "import gc, runpy, sys; gc.disable(); "
    "runpy.run_module('ansible_collections.imagefleet.linux.plugins.modules.' + sys.argv.pop(1), run_name='__main__')"
)


def start_module(module, *, check_mode=False, diff=False, env=None, prefix=(), **options):
    """Starts a module without the controller, which saves a second a call. `prefix` is a wrapper command."""
    arguments = {**options, "_ansible_check_mode": check_mode, "_ansible_diff": diff}
    with tempfile.TemporaryFile("w+") as stdin:
        json.dump({"ANSIBLE_MODULE_ARGS": arguments}, stdin, default=str)
        stdin.seek(0)
        return subprocess.Popen(
            [*map(str, prefix), sys.executable, "-c", _LOADER, module],
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env={**os.environ, "PYTHONPATH": str(COLLECTIONS), **(env or {})},
        )


def module_result(process):
    """The result of a started module, with `warnings` always there as a list of strings."""
    stdout, stderr = process.communicate(timeout=300)
    assert stdout.strip().startswith("{") and "Traceback" not in stderr, stdout + stderr
    result = json.loads(stdout)
    result["warnings"] = [w if isinstance(w, str) else w["event"]["msg"] for w in result.get("warnings", [])]
    return result


def run_module(module, *, fails=False, **options):
    result = module_result(start_module(module, **options))
    assert bool(result.get("failed")) == fails, result
    return result


def check_apply_twice(module, snapshot, **options):
    """Check, apply, check, apply, all with diff. Returns the result of the first apply."""
    before = snapshot()
    preview = run_module(module, check_mode=True, diff=True, **options)
    assert preview["changed"] and preview["diff"]
    assert snapshot() == before
    applied = run_module(module, diff=True, **options)
    assert applied["changed"] and applied["diff"] == preview["diff"]
    after = snapshot()
    assert after != before
    assert not run_module(module, check_mode=True, diff=True, **options)["changed"]
    assert not run_module(module, diff=True, **options)["changed"]
    assert snapshot() == after
    return applied


def cached_bytecode():
    """An environment that halves the cost of a module run over the local connection."""
    cache = BUILD / "bytecode"
    cache.mkdir(exist_ok=True)
    return {"PYTHONPATH": str(CHECKOUT / "tests/support/caches"), "BYTECODE_CACHE": str(cache)}


def playbook_command(directory, playbook, hosts, *arguments, env=None, program="ansible-playbook"):
    """Writes the inventory, and returns the command and its environment.

    `playbook` is a name, a path or a list of plays. `hosts` maps names to host variables.
    """
    directory = Path(directory)
    local = {"ansible_connection": "local", "ansible_python_interpreter": sys.executable}
    inventory = {"all": {"hosts": {name: {**local, **variables} for name, variables in hosts.items()}}}
    (directory / "inventory.yml").write_text(_as_yaml(inventory))
    if isinstance(playbook, list):
        (directory / "play.yml").write_text(_as_yaml(playbook))
        playbook = directory / "play.yml"
    environment = {
        **os.environ,
        "ANSIBLE_COLLECTIONS_PATH": str(COLLECTIONS),
        "ANSIBLE_HOME": str(directory / "ansible-home"),
        "ANSIBLE_REMOTE_TMP": str(directory / "ansible-tmp"),
        "ANSIBLE_NOCOLOR": "1",
        "ANSIBLE_PIPELINING": "1",
        "LC_ALL": "C.UTF-8",
        **cached_bytecode(),
        **(env or {}),
    }
    return [str(word) for word in (program, "-i", directory / "inventory.yml", playbook, *arguments)], environment


def run_playbook(directory, playbook, hosts, *arguments, fails=False, timeout=300, **options):
    """Returns the finished process, with `recap`: the counters of each host."""
    command, environment = playbook_command(directory, playbook, hosts, *arguments, **options)
    process = run(*command, check=False, env=environment, cwd=directory, timeout=timeout)
    assert (process.returncode != 0) == fails, process.stdout + process.stderr
    process.recap = {
        host: {name: int(count) for name, count in re.findall(r"(\w+)=(\d+)", counters)}
        for host, counters in re.findall(r"^(\S+)\s+: (ok=.*)$", process.stdout, re.MULTILINE)
    }
    return process


def _as_yaml(value):
    return yaml.safe_dump(json.loads(json.dumps(value, default=str)), sort_keys=False)
