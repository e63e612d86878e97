from functools import partial

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.merge import merge as merge_core
from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import CommandResult, Machine
from ansible_collections.imagefleet.linux.plugins.module_utils._system.root import Root
from support.ansible import run_module
from support.extensions import Extensions, mounts_below
from support.tools import require_root, run


@pytest.fixture
def extensions(host, tmp_path):
    require_root()
    yield Extensions(host)
    for path in reversed(mounts_below(tmp_path)):
        run("umount", "--lazy", tmp_path / path, check=False)


@pytest.fixture
def merge(host, extensions):
    """Calls the core in this process, which is many times quicker than the module."""

    def run_program(argv, stdin=None):
        process = run(*argv, input=stdin or b"", text=False, check=False)
        return CommandResult(process.returncode, process.stdout, process.stderr.decode())

    def merge(*, check_mode=False, **options):
        warned = []
        machine = Machine(Root(str(host.root)), run_program, warned.append)
        result = merge_core(machine, options, check_mode=check_mode)
        reasons = {skipped["name"]: skipped["reason"] for skipped in result["skipped_extensions"]}
        return {**result, "warnings": warned, "reasons": reasons}

    return merge


@pytest.fixture
def info(host, extensions):
    return partial(run_module, "sysext_info", root=host.root)
