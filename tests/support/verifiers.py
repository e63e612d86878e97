"""The programs that a host may have as its gpgv: this machine's, and those of Debian 13 from GnuPG and Sequoia."""

import shlex
import shutil

from ansible_collections.imagefleet.linux.plugins.module_utils._system.openpgp import signature
from support.tools import BUILD, exclusively, require, require_root, run

VERIFIERS = ("gpgv", "gpg", "debian-13", "sequoia")
_IN_DEBIAN = {"debian-13": "gpgv", "sequoia": "gpgv-sq"}


def use_only(name, monkeypatch):
    """For the code in this process."""
    program = verifier(name)
    monkeypatch.setattr(signature, "find_program", lambda wanted: program if program.endswith(f"/{wanted}") else None)


def verifier(name):
    """The path of a program that is called gpgv or gpg."""
    if name not in _IN_DEBIAN:
        require(name)
        return shutil.which(name)
    tree = _unpacked()
    (loader,) = tree.glob("usr/lib/*-linux-gnu*/ld-linux*.so.*")
    command = shlex.join(map(str, (loader, "--library-path", loader.parent, tree / "usr/bin" / _IN_DEBIAN[name])))
    program = tree / name / "gpgv"
    with exclusively("verifiers"):
        if not program.exists():
            program.parent.mkdir()
            program.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
            program.chmod(0o755)
    return str(program)


def _unpacked():
    """Only the two programs and their libraries, which takes seconds."""
    require_root()
    require("mmdebstrap")
    tree = BUILD / "verifiers"
    with exclusively("verifiers"):
        if not tree.exists():
            unfinished = tree.with_suffix(".partial")
            shutil.rmtree(unfinished, ignore_errors=True)
            validity = run("apt-config", "dump", "Acquire::Check-Valid-Until").stdout.splitlines()
            options = ["--variant=extract", "--include=gpgv,gpgv-sq", *(f"--aptopt={one}" for one in validity)]
            run("unshare", "-m", "mmdebstrap", *options, "trixie", unfinished, timeout=580)
            unfinished.rename(tree)
    return tree
