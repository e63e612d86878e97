"""Starts a scratch host's systemd-sysext.service or systemd-confext.service, as a real release of systemd loads it."""

import os
import re
import shlex
import stat
from pathlib import Path

from support.systemd import run_systemd, systemd_tree

VENDOR_UNITS = "/usr/lib/systemd/system"
ADMIN_UNITS = "/etc/systemd/system"


def install_systemd(host, release):
    """The host gets that release's own units, and the file that tells which release it has."""
    host.write(f"/usr/lib/systemd/libsystemd-shared-{release}.so")
    for kind in ("sysext", "confext"):
        unit = f"{VENDOR_UNITS}/systemd-{kind}.service"
        host.write(unit, Path(f"{systemd_tree(release)}{unit}").read_text())


def drop_in(host, *lines, name="vendor.conf", kind="sysext", directory=VENDOR_UNITS):
    return host.write(f"{directory}/systemd-{kind}.service.d/{name}", "\n".join(["[Service]", *lines, ""]))


class BootService:
    """systemd-analyze loads the unit with its drop-ins. What the manager does with the result is done here."""

    def __init__(self, host, kind, release):
        self._host, self._release = host, release
        command = ("systemd-analyze", "verify", "--man=no", "--generators=no", "--recursive-errors=no")
        self._dump = self._run(*command, f"systemd-{kind}.service", env={"SYSTEMD_LOG_LEVEL": "debug"}).stdout
        assert "Unit Load State: loaded" in self._dump

    def conditions_hold(self):
        triggers = [text.split()[0][1:] for text in self._values("ConditionDirectoryNotEmpty")]
        forbidden = [text.split()[0][1:] for text in self._values("ConditionPathExists")]
        return any(map(self._host.names, triggers)) and not any(self._host.path(path).exists() for path in forbidden)

    def start(self):
        """Returns the finished process of the last command, or of the first that failed."""
        environment = self._environment()
        section = re.search(r"→ ExecStart:\n((?:\s*Command Line: .*\n)+)", self._dump)[1]
        for line in re.findall("Command Line: (.*)", section):
            argv = [word for each in shlex.split(line.replace("\\$", "$")) for word in _expand(each, environment)]
            if (process := self._run(*argv, env=environment)).returncode:
                break
        return process

    def _environment(self):
        assignments = self._values("Environment")
        for name in self._values("EnvironmentFile"):
            if (file := self._host.path(name.removeprefix("-"))).exists():
                assignments += shlex.split(file.read_text(), comments=True)
        unset = self._values("UnsetEnvironment")
        return {name: value for name, value in (each.split("=", 1) for each in assignments) if name not in unset}

    def _values(self, key):
        return re.findall(rf"^\s*{key}: (.*)$", self._dump, re.MULTILINE)

    def _run(self, *argv, env):
        root = self._host.root
        return run_systemd(*argv, f"--root={root}", share=root, release=self._release, env=env, check=False)


def _expand(word, environment):
    if re.fullmatch(r"\$\w+", word):
        return environment.get(word[1:], "").split()
    return [re.sub(r"\$\{(\w+)\}", lambda found: environment.get(found[1], ""), word)]


def visible_state(host):
    """The files with their modes, and the mounts with their flags. The bookkeeping of a merge is left out."""
    files = {
        path: (content, stat.filemode(host.path(path).lstat().st_mode))
        for path, content in host.snapshot().items()
        if ".systemd-" not in path and not path.startswith(("tmp", "var"))
    }
    mounts = []
    for fields in map(str.split, Path("/proc/self/mountinfo").read_text().splitlines()):
        if fields[4].startswith(f"{host.root}/") and "/.systemd-" not in fields[4]:
            options = [each for each in fields[-1].split(",") if not re.match(r"(lower|upper|work)dir|uuid=", each)]
            mounts.append((os.path.relpath(fields[4], host.root), fields[5], *options))
    return files, sorted(mounts)
