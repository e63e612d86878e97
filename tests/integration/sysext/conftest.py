from functools import partial

import pytest
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ansible_collections.imagefleet.linux.plugins.module_utils._configure.merge import merge as merge_core
from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.options import MergeOptions
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.root import Root
from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import CommandResult, Machine
from ansible_collections.imagefleet.linux.plugins.module_utils._values import plain
from ansible_collections.imagefleet.linux.plugins.modules import sysext_configure
from support.ansible import run_module
from support.extensions import Extensions, mounts_below
from support.features import Vendor
from support.systemd import RELEASES, run_systemd
from support.tools import require_root, run


@pytest.fixture
def extensions(host, tmp_path):
    require_root()
    yield Extensions(host)
    for path in reversed(mounts_below(tmp_path)):
        run("umount", "--lazy", tmp_path / path, check=False)


def run_program(argv, stdin=None):
    process = run(*argv, input=stdin or b"", text=False, check=False)
    return CommandResult(process.returncode, process.stdout, process.stderr.decode())


@pytest.fixture
def machine(host, extensions):
    """For calls that have nothing to warn of."""
    return Machine(Root(str(host.root)), run_program, pytest.fail)


@pytest.fixture(params=RELEASES)
def release(request, host):
    """The host looks as if it had that release of systemd."""
    host.write(f"/usr/lib/systemd/libsystemd-shared-{request.param}.so")
    return request.param


@pytest.fixture
def systemd(host, extensions, mount, release):
    # Its mounts get out of the chroot through a shared mount.
    mount("--bind", "--make-shared", host.root, host.root)

    def systemd(*arguments, kind="sysext", prefix=(), release=release, **options):
        command = (*prefix, f"systemd-{kind}", f"--root={host.root}", *arguments)
        return run_systemd(*command, share=host.root, release=release, **options)

    return systemd


@pytest.fixture
def merge(host, extensions):
    """Calls the core in this process, which is many times quicker than the module."""

    def merge(*, check_mode=False, **options):
        warned = []
        machine = Machine(Root(str(host.root)), run_program, warned.append)
        result = plain(merge_core(machine, MergeOptions.from_params(options), check_mode=check_mode))
        reasons = {skipped["name"]: skipped["reason"] for skipped in result["skipped_extensions"]}
        return {**result, "warnings": warned, "reasons": reasons}

    return merge


@pytest.fixture
def configure_here(host, extensions):
    """sysext_configure in this process. `run` stands in for the host's programs."""

    def configure(*, check_mode=False, run=run_program, **options):
        warned = []
        params = ArgumentSpecValidator(sysext_configure.ARGUMENTS).validate(options).validated_parameters
        machine = Machine(Root(str(host.root)), run, warned.append)
        result = sysext_configure.run(machine, params, check_mode=check_mode)
        return {**plain(result), "warnings": warned}

    return configure


@pytest.fixture
def info(host, extensions):
    return partial(run_module, "sysext_info", root=host.root)


@pytest.fixture
def vendor(host, extensions, repository, tmp_path):
    """The host has both boot services, and neither is enabled."""
    for kind in ("sysext", "confext"):
        host.write(f"/usr/lib/systemd/system/systemd-{kind}.service", f"[Service]\nExecStart=systemd-{kind} refresh\n")
    return Vendor(host, repository, tmp_path)
