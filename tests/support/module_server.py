"""Loads all host code once, and then forks for each module that a test runs. Loading is most of a short run's cost.

Each line on its input asks for one run, and is answered with an empty line when that has ended.
"""

import contextlib
import gc
import importlib
import json
import os
import runpy
import signal
import sys
from pathlib import Path

PLUGINS = Path(__file__).resolve().parents[2] / "plugins"
PACKAGE = "ansible_collections.imagefleet.linux.plugins"
TIMEOUT = 300


def serve():
    """Returns a request in each child, and None in the server when its input ends."""
    for line in sys.stdin:
        if not (child := os.fork()):
            return json.loads(line)
        os.waitpid(child, 0)
        print(flush=True)
    return None


def run(module, folder, environment, directory, umask):
    with contextlib.ExitStack() as stack:
        for number, (name, mode) in enumerate((("stdin", "r"), ("stdout", "w"), ("stderr", "w"))):
            os.dup2(stack.enter_context(Path(folder, name).open(mode)).fileno(), number)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(directory)
    os.umask(umask)
    signal.alarm(TIMEOUT)
    runpy.run_module(f"{PACKAGE}.modules.{module}", run_name="__main__")


if __name__ == "__main__":
    gc.disable()
    for path in sorted(PLUGINS.glob("module_utils/**/*.py")):
        importlib.import_module(".".join([PACKAGE, *path.relative_to(PLUGINS).with_suffix("").parts]))
    gc.freeze()
    if request := serve():
        run(**request)
