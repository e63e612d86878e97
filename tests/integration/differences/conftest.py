"""The rows of docs/differences.md, in the order of that page. Only a thorough run has them.

A test is one row, and is run once for each column. It states the three outcomes with `tool.expects`.
"""

import os
import signal
import subprocess

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._configure.merge import merge
from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.options import MergeOptions
from support import engine
from support.extensions import mounts_below
from support.systemd import RELEASES, run_systemd, start_systemd
from support.tools import require_root, run, thorough

COLUMNS = (*RELEASES, "ours")


class Tool:
    """One release of systemd, or the collection. `said` is the log, warnings or error of its last run."""

    def __init__(self, column, host, keyring):
        self.column, self.host, self.keyring, self.said = column, host, keyring, ""
        self.is_ours = column == "ours"

    def expects(self, outcome, *by_column):
        assert outcome == by_column[COLUMNS.index(self.column)], self.said

    def update(self, version=None, *, verb="update"):
        """Returns whether it succeeded."""
        if not self.is_ours:
            return self.run("systemd-sysupdate", f"--root={self.host.root}", verb, *filter(None, [version]))
        state = {"vacuum": "vacuumed", "acquire": "staged", "update": "present" if version else "latest"}[verb]
        return self.call(lambda: engine.update(self.host, state=state, version=version)["warnings"])

    def hangs(self):
        """Whether an update has not ended after 30 seconds, where it usually takes less than one."""
        if self.is_ours:
            return not self.update()
        command = ("systemd-sysupdate", f"--root={self.host.root}", "update")
        process = start_systemd(*command, share=self.host.root.parent, keyring=self.keyring, release=self.column)
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
        return process.wait() == -signal.SIGKILL

    def merge(self, verb="refresh", *, env=None, **settings):
        if not self.is_ours:
            flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
            return self.run("systemd-sysext", f"--root={self.host.root}", verb, *flags, env=env)
        warnings, options = [], MergeOptions.from_params(settings)
        return self.call(lambda: merge(engine.machine_of(self.host, warnings), options, check_mode=False) and warnings)

    def run(self, *argv, env=None):
        environment = {"SYSTEMD_ESP_PATH": "/efi", "SYSTEMD_RELAX_ESP_CHECKS": "1", **(env or {})}
        places = {"share": self.host.root.parent, "keyring": self.keyring}
        process = run_systemd(*argv, **places, release=self.column, env=environment, check=False, errors="replace")
        self.said = process.stdout + process.stderr
        return process.returncode == 0

    def call(self, work):
        try:
            self.said = "\n".join(work())
        except FleetError as error:
            self.said = str(error)
            return False
        return True


@pytest.fixture(params=[pytest.param(column, marks=thorough) for column in COLUMNS])
def tool(request, host, signer, mount, tmp_path):
    require_root()
    # The mounts of systemd get out of its chroot through a shared mount.
    mount("--bind", "--make-shared", host.root, host.root)
    yield Tool(request.param, host, signer.keyring)
    for path in reversed(mounts_below(host.root)):
        run("umount", "--lazy", host.path(path), check=False)
