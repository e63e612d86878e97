"""Where things are, and what to do when a tool is missing."""

import fcntl
import math
import os
import random
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
BUILD = CHECKOUT / ".build"
COLLECTIONS = BUILD / "collections"
CORPUS = (CHECKOUT.parent / "shared" / "corpus").resolve()

THOROUGH = bool(os.environ.get("THOROUGH"))
thorough = pytest.mark.skipif(not THOROUGH, reason="slow; run make test-thorough")


def sample(cases, one_in):
    """All the cases in a thorough run. Otherwise a part of them, which is the same each time."""
    cases = list(cases)
    if THOROUGH:
        return cases
    chosen = random.Random(0).sample(range(len(cases)), math.ceil(len(cases) / one_in))
    return [cases[index] for index in sorted(chosen)]


def missing(reason):
    """Skips the test on a developer's machine, and fails it in CI."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            missing(f"{program} is not installed")


def require_root():
    if os.geteuid() != 0:
        missing("needs root")


def run(*argv, check=True, timeout=300, **options):
    """Runs a program and returns the finished process, with its output as text."""
    options.setdefault("text", True)
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    process = subprocess.run([str(word) for word in argv], capture_output=True, timeout=timeout, **options)
    assert not check or process.returncode == 0, f"{argv} exited {process.returncode}\n{process.stdout}{process.stderr}"
    return process


@contextmanager
def exclusively(name):
    """Lets one test process at a time build something below the build directory."""
    with open(BUILD / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
