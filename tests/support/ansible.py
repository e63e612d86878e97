"""Runs modules and playbooks as real processes."""

import atexit
import functools
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import yaml

from support.tools import BUILD, CHECKOUT, COLLECTIONS, THOROUGH, run

_NETWORK = os.readlink("/proc/self/ns/net")
_LOADER = (
    # As on a host, the garbage collector rests until the module starts its work.
    "import gc, runpy, sys; gc.disable(); "
    "runpy.run_module('ansible_collections.imagefleet.linux.plugins.modules.' + sys.argv.pop(1), run_name='__main__')"
)


def _module_input(*, check_mode=False, diff=False, **options):
    arguments = {**options, "_ansible_check_mode": check_mode, "_ansible_diff": diff}
    return json.dumps({"ANSIBLE_MODULE_ARGS": arguments}, default=str)


def start_module(module, *, env=None, prefix=(), **options):
    """Starts a module without the controller, which saves a second a call. `prefix` is a wrapper command."""
    with tempfile.TemporaryFile("w+") as stdin:
        stdin.write(_module_input(**options))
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
    return _result(*process.communicate(timeout=300))


def _result(stdout, stderr):
    assert stdout.strip().startswith("{") and "Traceback" not in stderr, stdout + stderr
    result = json.loads(stdout)
    result["warnings"] = [w if isinstance(w, str) else w["event"]["msg"] for w in result.get("warnings", [])]
    return result


@functools.cache
def _module_server():
    server = subprocess.Popen(
        [sys.executable, "-m", "support.module_server"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, "PYTHONPATH": f"{COLLECTIONS}:{CHECKOUT / 'tests'}"},
    )
    atexit.register(server.communicate)
    return server


def _may_fork():
    """The server does one run at a time, and stays in the network namespace that the tests began in."""
    is_quick_test = "PYTEST_CURRENT_TEST" in os.environ and not THOROUGH
    is_main = threading.current_thread() is threading.main_thread()
    return is_quick_test and is_main and os.readlink("/proc/self/ns/net") == _NETWORK


def _run_forked(module, options):
    server = _module_server()
    umask = re.search(r"Umask:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "stdin").write_text(_module_input(**options))
        inherited = {"environment": dict(os.environ), "directory": os.getcwd(), "umask": int(umask, 8)}
        print(json.dumps({"module": module, "folder": folder, **inherited}), file=server.stdin, flush=True)
        try:
            assert server.stdout.readline(), "the module server has ended"
        except BaseException:
            # Its late answer must not be taken for that of the next run.
            _module_server.cache_clear()
            raise
        return _result(Path(folder, "stdout").read_text(), Path(folder, "stderr").read_text())


def run_module(module, *, fails=False, env=None, prefix=(), **options):
    """The module has a process of its own. A thorough run and a benchmark also start a new Python for it."""
    if _may_fork() and not (env or prefix):
        result = _run_forked(module, options)
    else:
        result = module_result(start_module(module, env=env, prefix=prefix, **options))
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
