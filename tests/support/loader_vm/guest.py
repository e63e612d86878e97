"""An emulated machine that GRUB or U-Boot starts. Its only ways in and out are SSH and the repository, on loopback."""

import socket
import subprocess
import tempfile
import threading
import time
from pathlib import Path
from urllib.parse import urlsplit

from support.ansible import run_playbook
from support.loader_vm.trees import tools
from support.repository import Repository
from support.systemd import tree_command
from support.tools import run

_BOOT_TIMEOUT = 600
_PC = "qemu-system-x86_64 -machine q35,accel=tcg,sata=off,smbus=off -cpu qemu64,+ssse3,+sse4.1,+popcnt,+sha-ni,+rdrand"
_ARM = "qemu-system-aarch64 -machine virt,accel=tcg -cpu cortex-a57 -bios /usr/lib/u-boot/qemu_arm64/u-boot.bin"


class LoaderGuest:
    def __init__(self, directory, board, signer):
        self.directory, self.board = Path(directory), board
        run("cp", "-a", "--sparse=always", f"{board.first_disk()}/.", self.directory)
        self.repository = Repository(self.directory / "repository", signer)
        self.boot_loader = {"type": board.loader, "entry": "os_@v", "shared_directory": "/boot/imagefleet"}
        self._sockets = tempfile.TemporaryDirectory(prefix="guest-")
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self._port = probe.getsockname()[1]
        self._power, self._qemu, self._is_on, self._thread = threading.Lock(), None, False, None

    def power_on(self):
        self._is_on = True
        self._thread = threading.Thread(target=self._keep_running, daemon=True)
        self._thread.start()
        deadline = time.monotonic() + _BOOT_TIMEOUT
        while self.run("systemctl is-system-running --wait", check=False).returncode:
            assert self._thread.is_alive() and time.monotonic() < deadline, self.console()[-4000:]
            time.sleep(2)

    def power_off(self):
        """Pulls the plug."""
        with self._power:
            self._is_on = False
            if self._qemu:
                self._qemu.kill()
        if self._thread:
            self._thread.join()

    def close(self):
        self.power_off()
        self.repository.close()
        self._sockets.cleanup()

    def publish(self, version):
        self.repository.publish({path.name: path.read_bytes() for path in self.board.release(version).iterdir()})

    def console(self):
        return (self.directory / "console.log").read_text(errors="replace")

    def run(self, command, **options):
        return run("ssh", *self._ssh_options(), "-o", "ConnectTimeout=20", "root@127.0.0.1", command, **options)

    def playbook(self, playbook, *, fails=False, **variables):
        host = {
            "ansible_connection": "ssh",
            "ansible_host": "127.0.0.1",
            "ansible_user": "root",
            "ansible_port": self._port,
            "ansible_ssh_common_args": " ".join(self._ssh_options()),
            "ansible_ssh_timeout": 20,
            "ansible_remote_tmp": "/tmp/ansible",
            "ansible_python_interpreter": "/usr/bin/python3",
            "sysupdate_boot_loader": self.boot_loader,
            "rollout_transfer_options": {"keyring": "/var/release.gpg"},
        }
        hosts, env = {"guest": {**host, **variables}}, {"ANSIBLE_SSH_CONTROL_PATH_DIR": self._sockets.name}
        return run_playbook(self.directory, playbook, hosts, fails=fails, env=env, timeout=2000)

    def _keep_running(self):
        """Each reset is a new QEMU, as one that went on would not see what Linux wrote to the flash's file."""
        while True:
            with self._power:
                if not self._is_on:
                    return
                self._qemu = subprocess.Popen(self._command(), stdin=subprocess.DEVNULL)
            if self._qemu.wait():
                return

    def _command(self):
        def drive(name, options):
            file = f"file.filename={self.directory / name},file.locking=off,cache=unsafe"
            return "-drive", f"format=raw,{file},{options}"

        network = (
            f"user,id=net,restrict=on,ipv6=off,hostfwd=tcp:127.0.0.1:{self._port}-:22,"
            f"guestfwd=tcp:10.0.2.100:80-cmd:socat -t 600 - TCP:127.0.0.1:{urlsplit(self.repository.url).port}"
        )
        command = (_PC if self.board.loader == "grub" else _ARM).split()
        command += ["-nodefaults", "-no-reboot", "-display", "none", "-m", "512", "-device", "virtio-rng-pci"]
        command += ["-chardev", f"file,id=log,path={self.directory}/console.log,append=on", "-serial", "chardev:log"]
        command += ["-netdev", network, "-device", "virtio-net-pci,netdev=net,romfile="]
        command += drive("disk.img", "if=virtio")
        if self.board.loader == "u-boot":
            # Debian's kernel has no driver for this flash, so Linux gets the same file as a second disk.
            command += [*drive("flash.img", "if=pflash,index=1"), *drive("flash.img", "if=virtio")]
        return tree_command(tools(), *command, share=self.directory)

    def _ssh_options(self):
        return [
            *("-F", "none", "-o", f"Port={self._port}", "-o", f"IdentityFile={self.directory}/key"),
            *("-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=/dev/null", "-o", "LogLevel=ERROR"),
            *("-o", "BatchMode=yes", "-o", "ServerAliveInterval=5", "-o", "ServerAliveCountMax=6"),
        ]
