"""Roots that hold next to nothing, each behind a real sshd on loopback."""

import hashlib
import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import CommandResult
from ansible_collections.imagefleet.linux.plugins.module_utils._system.runtime import DESCRIPTION
from ansible_collections.imagefleet.linux.plugins.plugin_utils._runtime.archive import debian, packing
from ansible_collections.imagefleet.linux.plugins.plugin_utils._runtime.archive.apt_settings import read_apt_settings
from ansible_collections.imagefleet.linux.plugins.plugin_utils._runtime.archive.cache import archive_for
from ansible_collections.imagefleet.linux.plugins.plugin_utils._runtime.host.shell import source_of
from ansible_collections.imagefleet.linux.plugins.plugin_utils._runtime.settings import Source
from support.ansible import run_playbook
from support.host import Host
from support.servers import free_port
from support.tools import BUILD, exclusively, require, require_root, run

CACHE = BUILD / "runtime"
PASSWORD = "open sesame"
BUSYBOX = ("busybox-static",)
MINIMAL_PYTHON = (
    *BUSYBOX,
    *("dash", "python3-minimal", "python3.13-minimal", "libpython3.13-minimal"),
    *("libc6", "libexpat1", "libssl3t64", "libzstd1", "zlib1g"),
    *("sudo", "libpam0g", "libpam-modules", "libaudit1", "libcap-ng0", "libselinux1", "libpcre2-8-0", "libapparmor1"),
)

_PASSWD = "root:*:0:0::/root:/bin/sh\nadmin:*:1000:1000::/home/admin:/bin/sh\nsshd:*:900:900::/:/bin/false\n"
# sshd changes only into a root whose parents are root's alone, which /tmp is not.
_INSIDE = "/run/host"
_START = f"""
mount -t tmpfs -o mode=755 tmpfs /run
mkdir /run/sshd {_INSIDE}
mount --bind "$1/passwd" /etc/passwd
mount --bind "$1/root" {_INSIDE}
mount -t proc proc {_INSIDE}/proc
for tree in dev sys; do mount --rbind /$tree {_INSIDE}/$tree; done
cp "$1/key.pub" /run/keys
mount -t tmpfs -o mode=755 tmpfs {_INSIDE}/run
exec /usr/sbin/sshd -D -f /dev/null -h "$1/key" -E "$1/log" -o ListenAddress=127.0.0.1:$2 -o PidFile="$1/pid" \
    -o AuthorizedKeysFile=/run/keys -o StrictModes=no -o ChrootDirectory={_INSIDE} -o LogLevel=VERBOSE \
    ${{3:+-o "Subsystem sftp internal-sftp"}}
"""
# A user namespace has a table of binary formats of its own, so the machine's stays as it is.
_EMULATE_ARM64 = r"""
mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
printf '%s' ':arm64:M:18:\xb7\x00::/usr/bin/qemu-aarch64-static:FP' >/proc/sys/fs/binfmt_misc/register
"""


def unpacked(packages, architecture="amd64"):
    """A folder with the files of these Debian packages, and of none that they depend on."""
    folder = CACHE / f"root-{architecture}-{hashlib.sha256(repr(packages).encode()).hexdigest()[:8]}"
    with exclusively("runtime-roots"):
        if not folder.exists():
            apt, unfinished = read_apt_settings(), folder.with_suffix(".partial")
            mirror = [*apt.mirrors(), debian.PUBLIC_MIRROR][0]
            shutil.rmtree(unfinished, ignore_errors=True)
            for deb in debian.fetch_packages(mirror, apt.proxy(mirror), architecture, packages):
                write_tree(unfinished, {name: e for name, e in deb.tree.items() if not name.startswith("usr/share/")})
            unfinished.rename(folder)
    return folder


def debian_runtime():
    with tempfile.TemporaryDirectory() as notes:
        return archive_for("x86-64", Source((), None, str(CACHE)), notes)


def _whole_python():
    """The runtime's files, without the one that marks them as a runtime."""
    archive = debian_runtime()
    folder = CACHE / f"python-{archive.name}"
    with exclusively("runtime-roots"):
        if not folder.exists():
            unfinished = folder.with_suffix(".partial")
            unfinished.mkdir(exist_ok=True)
            run("tar", "-xzC", unfinished, f"--exclude={DESCRIPTION}", input=archive.content, text=False)
            run(unfinished / "bin/python3", "-c", source_of("probe.py"), "python3", "compile")
            unfinished.rename(folder)
    return folder


def write_tree(folder, tree):
    for name, entry in tree.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(entry, packing.Link):
            path.symlink_to(entry.destination)
        else:
            path.write_bytes(entry.content)
            path.chmod(0o755 if entry.is_executable else 0o644)


class BareHost(Host):
    """It has no scp, and mostly no sftp. `root` shows it with the mounts that it has, and `run` makes it a Shell."""

    def __init__(self, directory, packages=BUSYBOX, *, architecture="amd64", keyring=None, has_sftp=False):
        require_root()
        require("sshd", "ssh", "nsenter", *(["qemu-aarch64-static"] if architecture == "arm64" else []))
        self.directory, self.commands, self.at_exit = Path(directory), [], []
        self.uid, self.wrapper = 0, []
        self.directory.mkdir()
        _furnish(self.directory / "root", unpacked(packages))
        if architecture != "amd64":
            # The other tools stay native, for speed. The root needs dash, since busybox's sh has a uname of its own.
            (self.directory / "root/bin/uname").unlink()
            shutil.copy(unpacked(BUSYBOX, architecture) / "usr/bin/busybox", self.directory / "root/bin/uname")
        self._start(is_emulated=architecture == "arm64", has_sftp=has_sftp)
        super().__init__(f"/proc/{self._sshd.pid}/root{_INSIDE}", keyring=keyring)

    def _start(self, *, is_emulated, has_sftp):
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.directory / "key")
        (self.directory / "known_hosts").write_text("* " + (self.directory / "key.pub").read_text())
        (self.directory / "passwd").write_text(_PASSWD)
        self._port = free_port()
        script = (_EMULATE_ARM64 if is_emulated else "") + _START
        # The second shell has root's powers in a user namespace, once that has its users.
        command = ["sh", "-c", 'echo; read -r _; exec sh -ec "$@"', "sh", script, "sh", self.directory, str(self._port)]
        command += ["sftp"] if has_sftp else []
        namespaces = ["--user", "--mount"] if is_emulated else ["--mount"]
        # With process IDs of its own, nothing that it runs outlives it or can signal the machine's init.
        unshare = ["unshare", *namespaces, "--pid", "--kill-child"]
        self._sshd = subprocess.Popen([*unshare, *command], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._sshd.stdout.readline()
        for kind in ("uid", "gid") if is_emulated else ():
            Path(f"/proc/{self._sshd.pid}/{kind}_map").write_text("0 0 65536")
        self._sshd.stdin.close()
        self._enter = ["nsenter", "-t", str(self._sshd.pid), *namespaces]
        self._enter.append(f"--pid=/proc/{self._sshd.pid}/ns/pid_for_children")
        while not (self.directory / "pid").exists():
            assert self._sshd.poll() is None
            time.sleep(0.01)

    def close(self):
        for socket in self.directory.glob("ssh-*"):
            run("ssh", "-F", "/dev/null", "-S", socket, "-O", "exit", "host", check=False)
        # In a user namespace, the child of unshare no longer dies with it.
        child = int(Path(f"/proc/{self._sshd.pid}/task/{self._sshd.pid}/children").read_text())
        self._sshd.send_signal(signal.SIGSTOP)
        os.kill(child, signal.SIGKILL)
        self._sshd.kill()
        self._sshd.wait()

    def mount(self, *arguments):
        """As mount(8), with the mount point last and as the host spells it."""
        self.path(arguments[-1]).mkdir(parents=True, exist_ok=True)
        run(*self._enter, "mount", *arguments[:-1], _INSIDE + arguments[-1])

    def run(self, command, stdin=None):
        self.commands.append((command, stdin))
        chroot = ["chroot", f"--userspec={self.uid}:{self.uid}", _INSIDE]
        shell = ["/bin/env", "-i", "PATH=/usr/bin:/bin", "HOME=/root", "/bin/sh", "-c", command]
        process = run(*self._enter, *self.wrapper, *chroot, *shell, input=stdin or b"", text=False, check=False)
        return CommandResult(process.returncode, process.stdout, process.stderr.decode())

    def install_python(self, top="/", *, gpgv=True):
        """A whole Python in /usr below `top`, as the host's own."""
        shutil.copytree(_whole_python(), self.path(f"{top}/usr/lib/own"), symlinks=True)
        for name in ("python3", "gpgv") if gpgv else ("python3",):
            self.write(f"{top}/usr/bin/{name}", f'#!/bin/sh\nexec /usr/lib/own/bin/{name} "$@"\n').chmod(0o755)

    def run_at_exit(self, command):
        self.at_exit.append(command)

    def files(self):
        """Every path on the host, with what would tell that it was written again."""
        state = {}
        for directory, folders, names in os.walk(self.root):
            if directory == str(self.root):
                folders[:] = set(folders) - {"dev", "proc", "sys"}
            for path in (Path(directory, name) for name in folders + names):
                status = path.lstat()
                state[str(path.relative_to(self.root))] = None if path.name in folders else status.st_ctime_ns
        return state

    def runtimes(self):
        return sorted(f"/{name}".rpartition("/")[0] for name in self.files() if name.endswith("-runtime.json"))

    def ssh_commands(self):
        return (self.directory / "log").read_text().count("Starting session:")

    def variables(self, **variables):
        options = f"-o ControlPath={self.directory}/ssh-%r -o UserKnownHostsFile={self.directory}/known_hosts"
        return {
            "ansible_connection": "ssh",
            "ansible_host": "127.0.0.1",
            "ansible_port": self._port,
            "ansible_user": "root",
            "ansible_python_interpreter": "auto",
            "ansible_ssh_private_key_file": self.directory / "key",
            "ansible_ssh_args": f"-F /dev/null -o ControlMaster=auto -o ControlPersist=60 {options}",
            "ansible_ssh_timeout": 60,
            "ansible_remote_tmp": "~/.ansible/tmp",
            "imagefleet_runtime_cache": CACHE,
            **variables,
        }

    def play(self, playbook, *arguments, variables=None, **options):
        playbook = f"imagefleet.linux.{playbook}" if isinstance(playbook, str) else playbook
        hosts = {"bare": self.variables(**variables or {})}
        return run_playbook(self.directory, playbook, hosts, *arguments, **options)


def _furnish(root, packages):
    shutil.copytree(packages, root, symlinks=True)
    for folder in ("bin", "dev", "etc/pam.d", "home/admin", "proc", "root", "run", "sys", "tmp", "var"):
        (root / folder).mkdir(parents=True, exist_ok=True)
    (root / "tmp").chmod(0o1777)
    os.chown(root / "home/admin", 1000, 1000)
    (root / "usr/bin/busybox").rename(root / "bin/busybox")
    for tool in set(run(unpacked(BUSYBOX) / "usr/bin/busybox", "--list").stdout.split()) - {"busybox"}:
        (root / "bin" / tool).symlink_to("busybox")
    if (root / "usr/bin/dash").exists():
        (root / "bin/sh").unlink()
        (root / "bin/sh").symlink_to("../usr/bin/dash")
    for folder in ("lib", "lib64"):
        (root / folder).symlink_to(f"usr/{folder}")
    hashed = run("openssl", "passwd", "-5", PASSWORD).stdout.strip()
    (root / "etc/passwd").write_text(_PASSWD.replace("*", hashed, 1))
    (root / "etc/group").write_text("root:x:0:\nadmin:x:1000:\n")
    (root / "etc/hosts").write_text(f"127.0.0.1 localhost {os.uname().nodename}\n")
    if (root / "usr/bin/sudo").exists():
        (root / "usr/bin/sudo").chmod(0o4755)
        (root / "etc/sudoers").write_text("Defaults !admin_flag\nadmin ALL=(ALL) NOPASSWD: ALL\n")
        kinds = ("auth", "account", "session")
        (root / "etc/pam.d/sudo").write_text("".join(f"{kind} required pam_permit.so\n" for kind in kinds))
