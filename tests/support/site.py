"""A site that lets SSH in and nothing out: a real sshd in a network namespace that has only its own loopback."""

import contextlib
import ctypes
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support.tools import require, require_root, run

_CLONE_NEWNET = 0x40000000
_PASSWD = "root:*:0:0::{home}:/bin/sh\nsshd:*:900:900::/:/bin/false\n"
# Port 22 leads to the hosts. Port 2222 is a jump host, which may lead only there.
_START = """
ip link set lo up
mount -t tmpfs -o mode=755 tmpfs /run
mkdir /run/sshd
mount --bind "$1/passwd" /etc/passwd
d=$1
serve() {
  port=$1; shift
  /usr/sbin/sshd -f /dev/null -h "$d/key" -E "$d/log" -o ListenAddress=127.0.0.1:$port -o PidFile="$d/pid-$port" \
    -o AuthorizedKeysFile="$d/key.pub" -o StrictModes=no -o LogLevel=VERBOSE "$@"
}
serve 2222 -o PermitOpen=127.0.0.1:22 -o MaxSessions=0
serve 22 -D -o DisableForwarding=yes -o "Subsystem sftp internal-sftp"
"""


class Site:
    """Its hosts are scratch roots. The only way in is the line, whose bytes are counted in `sent` and `received`."""

    def __init__(self, directory):
        require_root()
        require("sshd", "ssh", "ip")
        self.directory = Path(directory)
        self.directory.mkdir()
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.directory / "key")
        (self.directory / "known_hosts").write_text("* " + (self.directory / "key.pub").read_text())
        (self.directory / "passwd").write_text(_PASSWD.format(home=self.directory))
        namespaces = ["unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
        self._sshd = subprocess.Popen([*namespaces, "sh", "-ec", _START, "sh", self.directory])
        while not all((self.directory / f"pid-{port}").exists() for port in (22, 2222)):
            assert self._sshd.poll() is None
            time.sleep(0.01)
        self.network = f"/proc/{self._sshd.pid}/ns/net"
        self.sent = self.received = 0
        self._fault, self._connections = None, []
        self._entrances = {port: socket.create_server(("127.0.0.1", 0)) for port in (22, 2222)}
        for port in self._entrances:
            threading.Thread(target=self._accept, args=(port,), daemon=True).start()

    def ssh_options(self, *, by_jump_host=False):
        config = self.directory / ("jump.conf" if by_jump_host else "ssh.conf")
        ports = {port: entrance.getsockname()[1] for port, entrance in self._entrances.items()}
        config.write_text(
            f"Host jump\n Port {ports[2222]}\n ControlMaster no\n"
            + ("Host site\n ProxyJump jump\n" if by_jump_host else f"Host site\n Port {ports[22]}\n")
            + f"Host *\n HostName 127.0.0.1\n User root\n IdentityFile {self.directory}/key\n"
            + f" UserKnownHostsFile {self.directory}/known_hosts\n ControlMaster auto\n ControlPersist 60\n"
        )
        return ["-F", str(config), "-o", f"ControlPath={self.directory}/ssh-{by_jump_host:d}"]

    def variables(self, *, by_jump_host=False):
        return {
            "ansible_connection": "ssh",
            "ansible_host": "site",
            "ansible_ssh_args": " ".join(self.ssh_options(by_jump_host=by_jump_host)),
            "ansible_ssh_timeout": 60,
            "imagefleet_relay": "controller",
            "imagefleet_relay_cache": self.directory / "cache",
        }

    def run(self, command, **options):
        return run("ssh", *self.ssh_options(), "site", command, **options)

    def inside(self, call, *arguments):
        """Calls it on a thread that is in the site's network, as are the sockets and processes that it makes."""
        with ThreadPoolExecutor(1, initializer=self._enter) as thread:
            return thread.submit(call, *arguments).result()

    def after(self, size, fault):
        """Calls `fault` once, when that many more bytes have gone to the site."""
        self._fault = self.sent + size, fault

    def cut(self):
        for connection in self._connections:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def leftovers(self):
        """Of the relay, once the site has had some time to end what ran there: pipes, and processes."""
        for _look in range(300):
            found = self.run(
                "ls -d /run/imagefleet-*; grep -ls 'imagefleet-rela[y]' /proc/*/cmdline", check=False
            ).stdout
            if not found:
                break
            time.sleep(0.1)
        return found.split()

    def close(self):
        self.cut()
        for entrance in self._entrances.values():
            entrance.shutdown(socket.SHUT_RDWR)
            entrance.close()
        self._sshd.send_signal(signal.SIGKILL)
        self._sshd.wait()

    def _accept(self, port):
        with contextlib.suppress(OSError):
            while True:
                outside = self._entrances[port].accept()[0]
                inside = self.inside(socket.create_connection, ("127.0.0.1", port))
                self._connections += [outside, inside]
                for ends in ((outside, inside, True), (inside, outside, False)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _enter(self):
        with open(self.network) as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET) == 0

    def _carry(self, source, destination, is_inward):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 18):
                destination.sendall(data)
                if not is_inward:
                    self.received += len(data)
                    continue
                self.sent += len(data)
                if self._fault and self.sent >= self._fault[0]:
                    fault, self._fault = self._fault[1], None
                    fault()
            destination.shutdown(socket.SHUT_WR)
