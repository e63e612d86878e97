"""The update engine in this process, for tests that make many runs. The modules have tests of their own."""

import re
from pathlib import Path

import pytest
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._system.boot.options import LoaderOptions
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.root import Root
from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import Machine
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.info import InfoOptions, describe
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.update import UpdateOptions
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.update import update as _update
from ansible_collections.imagefleet.linux.plugins.module_utils._values import plain
from ansible_collections.imagefleet.linux.plugins.modules import sysupdate_boot, sysupdate_configure
from support.downloads import run_program
from support.systemd import run_systemd, start_systemd

QUICK = {"download_retries": 0, "http_backend": "builtin"}
_ESP = {"SYSTEMD_ESP_PATH": "/efi", "SYSTEMD_RELAX_ESP_CHECKS": "1"}


def machine_of(host, warnings=None):
    loader = LoaderOptions.from_params(host.boot_loader) if getattr(host, "boot_loader", None) else None
    warn = (warnings if warnings is not None else []).append
    return Machine(Root(str(host.root)), run_program, warn, boot_loader=loader)


def update(host, *, check_mode=False, **options):
    warnings = []
    options = {name: str(value) if isinstance(value, Path) else value for name, value in options.items()}
    result = _update(machine_of(host, warnings), UpdateOptions.from_params({**QUICK, **options}), check_mode=check_mode)
    return {**plain(result), "warnings": warnings}


def info(host, **options):
    warnings = []
    result = describe(machine_of(host, warnings), InfoOptions.from_params({**QUICK, **options}))
    return {**plain(result), "warnings": warnings}


def configure(host, *, check_mode=False, module=sysupdate_configure, **options):
    """Any module that is an entry to the one plan."""
    warnings = []
    checked = ArgumentSpecValidator(module.ARGUMENTS).validate({**QUICK, "lock_timeout": 0, **options})
    assert not checked.error_messages
    result = module.run(machine_of(host, warnings), checked.validated_parameters, check_mode=check_mode)
    return {**plain(result), "warnings": warnings}


def boot(host, *, check_mode=False, **options):
    return plain(sysupdate_boot.run(machine_of(host), options, check_mode=check_mode))


def refused(host, code, *, call=update, unchanged=True, **options):
    """Returns the message. Unless told otherwise, no file of the host may have changed."""
    before = host.snapshot()
    with pytest.raises(FleetError) as caught:
        call(host, **options)
    assert caught.value.code == code, caught.value
    if unchanged:
        assert _files(host.snapshot()) == _files(before)
    return str(caught.value)


def steps(result):
    return [f"{action['action']} {action['name']}" for action in result["actions"]]


def define_file(host, url, name="50-a", *, pattern="a_@v.raw", source=None, transfer=None, directory=None, **target):
    """A transfer from `url` to files in /srv."""
    return host.define(
        name,
        transfer=transfer,
        source={"Type": "url-file", "Path": url, "MatchPattern": source or pattern},
        target={"Type": "regular-file", "Path": "/srv", "MatchPattern": pattern, **target},
        **({"directory": directory} if directory else {}),
    )


def define_slots(host, url, name="50-os", *, source="os_@v.raw", transfer=None, **target):
    """A transfer from `url` to partitions of the type linux-generic."""
    defaults = {
        "Type": "partition",
        "Path": "/disk.img",
        "MatchPattern": "os_@v",
        "MatchPartitionType": "linux-generic",
    }
    source = {"Type": "url-file", "Path": url, "MatchPattern": source}
    return host.define(name, transfer=transfer, source=source, target={**defaults, **target})


def sysupdate(host, *arguments, keyring="", release=257, check=True):
    """Real systemd-sysupdate on the same host."""
    command = ("systemd-sysupdate", f"--root={host.root}", *arguments)
    return run_systemd(*command, share=host.root.parent, keyring=keyring, release=release, env=_ESP, check=check)


def sysupdate_process(host, *arguments, keyring, release):
    """The same, left running as the leader of a process group of its own."""
    command = ("systemd-sysupdate", f"--root={host.root}", *arguments)
    return start_systemd(*command, share=host.root.parent, keyring=keyring, release=release, env=_ESP)


def sysupdate_lists(host, keyring):
    """The assessment of each version, as systemd-sysupdate prints it."""
    lines = sysupdate(host, "list", "--no-legend", keyring=keyring).stdout.splitlines()
    return dict(re.search(r"([\w.]+) .* (\S+)$", line.rstrip()).groups() for line in lines)


def _files(snapshot):
    return {path: content for path, content in snapshot.items() if content is not None}
