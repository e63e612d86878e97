"""Both ends of the relay in this process, with a local shell in place of a connection."""

import collections
import contextlib
import dataclasses
import subprocess

from ansible.errors import AnsibleConnectionFailure
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ansible_collections.imagefleet.linux.plugins.module_utils._publish.mirror import MirrorOptions, mirror
from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import CommandResult
from ansible_collections.imagefleet.linux.plugins.module_utils._system.relay_line import RelayLine
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.update import UpdateOptions, update
from ansible_collections.imagefleet.linux.plugins.module_utils._values import plain
from ansible_collections.imagefleet.linux.plugins.modules import sysupdate_configure
from ansible_collections.imagefleet.linux.plugins.plugin_utils._relay.line import Line
from ansible_collections.imagefleet.linux.plugins.plugin_utils._relay.server import Server
from ansible_collections.imagefleet.linux.plugins.plugin_utils._relay.settings import Settings
from ansible_collections.imagefleet.linux.plugins.plugin_utils._relay.sources import Sources, without_secrets
from support.engine import QUICK, machine_of
from support.host import ROOT_TYPE


def fetched(origin):
    """The bytes that the origin has sent of each file, but for manifests and signatures."""
    sizes = collections.Counter()
    for request in origin.requests():
        if request.status < 300 and "SHA256SUMS" not in request.path:
            sizes[request.path.rpartition("/")[2]] += request.size
    return +sizes


def slot_host(host, url, pattern, mebibytes):
    host.disk.create([(label, ROOT_TYPE, mebibytes) for label in ("os_1", "_empty")])
    target = {"Type": "partition", "Path": "/disk.img", "MatchPattern": "os_@v", "MatchPartitionType": ROOT_TYPE}
    host.define("os", source={"Type": "url-file", "Path": url, "MatchPattern": pattern}, target=target)
    return host


class Controller:
    """`sent` counts the bytes of commands, their input and their output. The line is cut when it reaches `cut_at`."""

    may_pipe = True

    def __init__(self, directory, sources, *, transfers=(), max_bandwidth=None):
        self.directory, self.cache = directory, directory / "cache"
        self._settings = Settings(list(sources), list(transfers), max_bandwidth, str(self.cache))
        self.sent, self.cut_at, self.largest_piece, self.signs_of_life = 0, None, 0, 0

    def server(self, name="host", **arguments):
        return Server(Sources(self._settings, {**QUICK, **arguments}), self._settings, str(self.directory), name)

    def update(self, host, *, check_mode=False, **options):
        with self._serving(host, options) as (machine, given, warnings):
            result = update(machine, UpdateOptions.from_params(given), check_mode=check_mode)
        return {**plain(result), "warnings": warnings}

    def configure(self, host, **options):
        with self._serving(host, options) as (machine, given, _warnings):
            checked = ArgumentSpecValidator(sysupdate_configure.ARGUMENTS).validate({**given, "lock_timeout": 0})
            return sysupdate_configure.run(machine, checked.validated_parameters, check_mode=False)

    def mirror(self, host, **options):
        with self._serving(host, options) as (machine, given, _warnings):
            lists = {name: [] for name in ("patterns", "versions", "include", "exclude")}
            given = {"verify": True, "prune": False, "lock_timeout": 0, **lists, **given}
            return mirror(machine, MirrorOptions.from_params(given), check_mode=False)

    @contextlib.contextmanager
    def _serving(self, host, options):
        warnings, server = [], self.server(host.root.name, **options)
        with Line(self, server) as line, contextlib.ExitStack() as stack:
            machine = dataclasses.replace(machine_of(host, warnings), relay=RelayLine(line.folder))
            machine.relay.connect(stack)
            yield machine, {**QUICK, **without_secrets(options)}, warnings
        server.finish_copies()

    def for_another_thread(self):
        return self

    def run_command(self, command, stdin=None):
        piece, is_cut = stdin or b"", bool(stdin and self.cut_at and self.sent + len(stdin) > self.cut_at)
        if is_cut:
            piece, self.cut_at = piece[: max(0, self.cut_at - self.sent)], None
            command = command.partition("\ntrap")[0]
        process = subprocess.run(["sh", "-c", command], input=piece, capture_output=True, timeout=60)
        self.sent += len(command) + len(piece) + len(process.stdout)
        self.largest_piece = max(self.largest_piece, len(piece))
        self.signs_of_life += "\necho >" in command
        if is_cut:
            raise AnsibleConnectionFailure("cut")
        return CommandResult(process.returncode, process.stdout, process.stderr.decode())
