"""Measures what idle runs cost a host, beside an earlier commit. Each module is the very file that Ansible sends."""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from support.ansible import run_playbook
from support.host import Host, foobar_release
from support.interpreters import bare_python
from support.repository import Repository, Signer
from support.tools import CHECKOUT, COLLECTIONS, run

_MODULES: dict[str, dict] = {
    "sysupdate_transfer": {},
    "sysupdate_info": {},
    "sysupdate_configure": {"features": []},
    "sysext_merge": {},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--runs", type=int, default=15, help="how many pairs each median is of")
    options = parser.parse_args()
    python = bare_python(Path(sys.executable))
    with contextlib.ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        signer = stack.enter_context(contextlib.closing(Signer()))
        repository = stack.enter_context(contextlib.closing(Repository(work / "repository", signer)))
        repository.publish(foobar_release("1"))
        host = Host(work / "host", keyring=signer.keyring).install_foobar(repository.url)
        prefix = "--prefix=earlier/ansible_collections/imagefleet/linux/"
        run("git", "-C", CHECKOUT, "archive", prefix, f"--output={work}/earlier.tar", options.commit)
        run("tar", "-C", work, "-xf", work / "earlier.tar")
        sides = [_sent(work / "then", work / "earlier", host), _sent(work / "now", COLLECTIONS, host)]
        print("| module | CPU time then | now | ratio | sent then | now |", "| --- " * 6 + "|", sep="\n")
        for name in _MODULES:
            pairs = [[_cpu_seconds(python, side[name]) for side in sides] for _ in range(options.runs)]
            times = (f"{statistics.median(seconds):.2f} s" for seconds in zip(*pairs))
            ratio = statistics.median(now / then for then, now in pairs)
            sizes = (f"{side[name].stat().st_size / 1e3:.0f} kB" for side in sides)
            print(f"| `{name}`", *times, f"{ratio:.2f}", *sizes, sep=" | ", end=" |\n", flush=True)


def _sent(directory: Path, collections: Path, host: Host) -> dict[str, Path]:
    directory.mkdir()
    tasks = [{f"imagefleet.linux.{name}": {"root": host.root, **options}} for name, options in _MODULES.items()]
    keep = {"ANSIBLE_KEEP_REMOTE_FILES": "1", "ANSIBLE_PIPELINING": "0", "ANSIBLE_COLLECTIONS_PATH": str(collections)}
    run_playbook(directory, [{"hosts": "all", "gather_facts": False, "tasks": tasks}], {"host": {}}, env=keep)
    return {name: next(directory.glob(f"ansible-tmp/*/AnsiballZ_{name}.py")) for name in _MODULES}


def _cpu_seconds(python: Path, module: Path) -> float:
    before = os.times()
    output = subprocess.run([python, module], capture_output=True, check=True).stdout
    after = os.times()
    if json.loads(output)["changed"]:
        raise SystemExit(f"{module.name} was not idle.")
    return after.children_user + after.children_system - before.children_user - before.children_system


if __name__ == "__main__":
    main()
