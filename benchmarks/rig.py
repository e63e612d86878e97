"""A host, a repository behind nginx, and a stopwatch.

The module, systemd 257 and the floor run in one Debian 13 chroot, and so share their libraries. systemd 262 has a
chroot of its own. Python has only the standard library, and the module is the very file that Ansible sends to a host.
"""

from __future__ import annotations

import hashlib
import json
import os
import shlex
import shutil
import statistics
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from images import CACHE

from support.ansible import run_module, run_playbook
from support.host import MIB, ROOT_TYPE, Host
from support.repository import Signer
from support.servers import Nginx
from support.systemd import run_systemd, systemd_command
from support.tools import run

SERVED = CACHE / "served"
_STOPWATCH = """
import json, os, sys, time
started = time.monotonic()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
with open(sys.argv[1], "w") as file:
    json.dump([time.monotonic() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6], file)
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Timing:
    seconds: float
    cpu_seconds: float
    megabytes: float
    output: str = ""

    @property
    def result(self) -> dict:
        return json.loads(self.output)


@dataclass(frozen=True)
class Packed:
    """A module with its options, as the file that Ansible sends to a host. Calling it times a run."""

    path: Path
    run: Callable[[], Timing]

    def __call__(self) -> Timing:
        return self.run()


def typical(timings: Sequence[Timing]) -> Timing:
    """The median times, and the highest memory."""
    return Timing(
        statistics.median(timing.seconds for timing in timings),
        statistics.median(timing.cpu_seconds for timing in timings),
        max(timing.megabytes for timing in timings),
        timings[-1].output,
    )


def chunks_of(path: Path, offset: int = 0, size: int | None = None) -> Iterable[bytes]:
    remaining = path.stat().st_size if size is None else size
    with open(path, "rb") as file:
        file.seek(offset)
        while chunk := file.read(min(MIB, remaining)):
            remaining -= len(chunk)
            yield chunk


def digest_of(chunks: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.hexdigest()


class Rig:
    def __init__(self) -> None:
        self.work = CACHE / "work"
        shutil.rmtree(self.work, ignore_errors=True)
        SERVED.mkdir(parents=True, exist_ok=True)
        self.signer = Signer()
        self.nginx = Nginx(SERVED)
        self.host = Host(self.work / "host", keyring=self.signer.keyring)
        self.memory = self.work / "memory"
        self.memory.mkdir()
        run("mount", "-t", "tmpfs", "tmpfs", self.memory)
        self.signing = {"signing_key": self.signer.key_id, "gnupg_home": self.signer.home}
        self._stopwatch = ("python3", "-c", _STOPWATCH, self.work / "timing")

    def close(self) -> None:
        self.nginx.close()
        self.signer.close()
        run("umount", "--lazy", self.memory)
        shutil.rmtree(self.work)

    def publish(self, folder: str, payload: Path, *, delta: bool = False) -> None:
        """Serves `payload` as version 2."""
        link = SERVED / folder / "os_2.img"
        link.parent.mkdir(exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(payload)
        run_module("sysupdate_publish", path=link.parent, delta=delta, replace=["2"], **self.signing)

    def reset(self, folder: str, *, installed: Iterable[bytes] = (), gibibytes: int = 1) -> None:
        """A new disk with version 1 and a spare slot, on a host that updates from `folder`."""
        disk = self.host.disk.create([(label, ROOT_TYPE, gibibytes * 1024) for label in ("os_1", "_empty")])
        with open(disk.path, "r+b") as file:
            file.seek(disk.partition("os_1")["start"] * 512)
            file.writelines(installed)
        self.point_at(folder)
        os.sync()

    def point_at(self, folder: str, server: str = "") -> None:
        source = {"Type": "url-file", "Path": (server or self.nginx.url) + folder, "MatchPattern": "os_@v.img"}
        for directory, path in (("/usr/lib/sysupdate.d", "/disk.img"), ("/for-systemd", self.host.disk.path)):
            target = {"Type": "partition", "Path": path, "MatchPattern": "os_@v", "MatchPartitionType": ROOT_TYPE}
            self.host.define("root", source=source, target=target, directory=directory)

    def check_slot(self, size: int, sha256: str) -> None:
        start = self.host.disk.partition("os_2")["start"] * 512
        if digest_of(chunks_of(self.host.disk.path, start, size)) != sha256:
            raise SystemExit("The slot does not hold the image.")

    def playbook(self) -> Timing:
        """Gathers facts and updates the host. Ansible leaves both modules behind, for `module` to run again."""
        interpreter = self.work / "python3"
        command = systemd_command(*self._stopwatch, "python3", share=self.work)
        interpreter.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
        interpreter.chmod(0o755)
        play = {"hosts": "all", "tasks": [{"imagefleet.linux.sysupdate_transfer": {"root": self.host.root}}]}
        keep = {"ANSIBLE_KEEP_REMOTE_FILES": "1", "ANSIBLE_PIPELINING": "0"}
        run_playbook(self.work, [play], {"host": {"ansible_python_interpreter": interpreter}}, env=keep)
        return self._last_timing("")

    def module(self, name: str = "sysupdate_transfer") -> Timing:
        return self.timed("python3", next(self.work.glob(f"ansible-tmp/*/AnsiballZ_{name}.py")))

    def packed(self, module: str, **options: object) -> Packed:
        """Nothing is run yet. One that signs runs outside the chroot, where the key is."""
        path = self.work / f"packed-{len(list(self.work.glob('packed-*')))}.py"
        keeper = self.work / "keeper"
        keeper.write_text(f'#!/bin/sh\ncp "$1" {shlex.quote(str(path))}; echo {{}}\n')
        keeper.chmod(0o755)
        play = {"hosts": "all", "gather_facts": False, "tasks": [{module: options}]}
        hosts = {"host": {"ansible_python_interpreter": keeper}}
        run_playbook(self.work, [play], hosts, env={"ANSIBLE_PIPELINING": "0"})
        if "signing_key" in options:
            return Packed(path, lambda: self.timed(sys.executable, path, release=None))
        return Packed(path, lambda: self.timed("python3", path))

    def systemd(self, release: int) -> Timing:
        definitions = f"--definitions={self.host.path('/for-systemd')}"
        return self.timed("systemd-sysupdate", definitions, "update", release=release)

    def floor(self, command: list[str], payload: Path) -> Timing:
        program = shutil.copy(shutil.which(command[0]), self.work)
        return self.timed(
            "sh", "-c", f"exec {shlex.join([program, *command[1:]])} < {shlex.quote(str(payload))} > /dev/null"
        )

    def timed(self, *argv: object, release: int | None = 257, env: dict[str, str] | None = None) -> Timing:
        """With no `release`, outside the chroots and in the environment `env`."""
        if release is None:
            return self._last_timing(run(*self._stopwatch, *argv, timeout=3600, env=env).stdout)
        chroot = {"share": CACHE, "keyring": self.signer.keyring, "release": release}
        process = run_systemd(*self._stopwatch, *argv, timeout=3600, **chroot)
        return self._last_timing(process.stdout)

    def _last_timing(self, output: str) -> Timing:
        return Timing(*json.loads((self.work / "timing").read_text()), output)
