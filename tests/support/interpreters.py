"""Other versions of Python and of ansible-core than the ones that run the tests."""

import functools
import os
import re
import sys
from pathlib import Path

from support.tools import BUILD, CHECKOUT, exclusively, missing, run


@functools.cache
def _pythons():
    """The working interpreters on PATH and in pyenv, by minor version."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = {}
    for directory in (*pyenv.glob("versions/*/bin"), *map(Path, os.get_exec_path())):
        for path in directory.glob("python3.*"):
            name = re.fullmatch(r"python3\.(\d+)", path.name)
            if name and int(name[1]) not in found and run(path, "-c", "", check=False).returncode == 0:
                found[int(name[1])] = path
    return found


def find_python(oldest, newest=99):
    """The newest Python at hand from 3.`oldest` to 3.`newest`."""
    fitting = [minor for minor in _pythons() if oldest <= minor <= newest]
    if not fitting:
        missing(f"no Python from 3.{oldest} to 3.{newest} is installed")
    return _pythons()[max(fitting)]


def bare_python(python):
    """An interpreter that sees only the standard library, like that of an image-based host."""
    return _environment(f"bare-{python.name}", python) / "bin/python"


def ansible_programs(python, series="*"):
    """The bin directory of the newest ansible-core of `series` that runs on `python`."""
    requirement = "ansible-core" if series == "*" else f"ansible-core=={series}.*"
    name = f"ansible-{series.replace('*', 'newest')}-{python.name}"
    return _environment(name, python, requirement, "-r", CHECKOUT / "requirements.txt") / "bin"


def oldest_ansible():
    return ansible_programs(find_python(10, 12), "2.17")


def library(programs, requirement):
    """A folder for PYTHONPATH, with a package that the Ansible in `programs` may use but does not bring."""
    directory = BUILD / f"{programs.parent.name}-{requirement}"
    with exclusively(directory.name):
        if not (directory / "ready").exists():
            _install(programs / "python", "--upgrade", "--target", directory, requirement)
            (directory / "ready").touch()
    return directory


def _install(python, *arguments):
    """With our own pip and no bytecode, which halves the time. Python compiles the few files that it loads."""
    run(sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile", *arguments)


def _environment(name, python, *packages):
    directory = BUILD / name
    with exclusively(name):
        if not (directory / "ready").exists():
            run(python, "-m", "venv", "--clear", "--without-pip", directory)
            if packages:
                _install(directory / "bin/python", *packages)
            (directory / "ready").touch()
    return directory
