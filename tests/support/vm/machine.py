"""An emulated UEFI machine. Its only ways in and out are SSH and the repository, both on loopback."""

import json
import os
import socket
import subprocess
import time
from contextlib import closing
from pathlib import Path

from support.host import Disk
from support.tools import run
from support.vm.toolbox import SHARED, toolbox, toolbox_command

_DISK_SIZE = 4 << 30
# With these the guest's hashes and ciphers run as QEMU's own compiled code.
_PROCESSOR = "qemu64,+ssse3,+sse4.1,+popcnt,+aes,+pclmulqdq,+sha-ni,+rdrand"
_TPM = f"swtpm socket --tpm2 --tpmstate dir={SHARED}/tpm --ctrl type=unixio,path=/run/tpm --terminate --daemon"


class Machine:
    """All of its state is the files in `directory`, so a copy of a suspended machine goes on where that one stood."""

    def __init__(self, directory, *, secure):
        self.directory = Path(directory)
        self.disk = Disk(self.directory / "disk.img")
        self.ssh_port = None
        self._secure = secure
        self._qemu = None

    def install(self, disk_image):
        run("cp", "--sparse=always", disk_image, self.disk.path)
        os.truncate(self.disk.path, _DISK_SIZE)
        run("cp", toolbox() / "usr/share/OVMF/OVMF_VARS_4M.fd", self.directory / "efi-variables")
        if self._secure:
            (self.directory / "tpm").mkdir()
            # The firmware hashes the whole UKI once for each bank.
            run(*toolbox_command(self.directory, "swtpm_setup", "--tpm2", "--tpmstate=tpm", "--pcr-banks=sha256"))

    def start(self, repository_port, *, write_log=None):
        """Resumes if there is a saved memory. `write_log` names a file for all writes, as dm-log-writes has them."""
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.ssh_port = probe.getsockname()[1]
        command = ["qemu-system-x86_64", "-nodefaults", "-display", "none", "-m", "768", "-cpu", _PROCESSOR]
        command += ["-chardev", "file,id=console,path=console.log,append=on", "-serial", "chardev:console"]
        command += ["-qmp", "unix:control,server=on,wait=off", "-device", "virtio-rng-pci"]
        command += [*self._firmware(), *self._storage(write_log), *self._network(repository_port)]
        memory = self.directory / "memory"
        if memory.exists():
            command += ["-incoming", "file:memory"]
        if self._secure:
            command = ["sh", "-ec", f'{_TPM}; exec "$@"', "sh", *command]
        (self.directory / "control").unlink(missing_ok=True)
        self._qemu = subprocess.Popen(toolbox_command(self.directory, *command), stdin=subprocess.DEVNULL)
        self._wait_while("inmigrate")
        self._ask("cont")
        memory.unlink(missing_ok=True)

    def suspend(self):
        self._ask("stop")
        self._ask("migrate-set-parameters", **{"max-bandwidth": 1 << 40})
        self._ask("migrate", uri="file:memory")
        self._wait_while("paused", "finish-migrate")
        assert self._ask("query-migrate")["status"] == "completed"
        self.power_off()
        (self.directory / "control").unlink()

    def power_off(self):
        """Pulls the plug: whatever the guest has not sent to its disk is lost."""
        if self._qemu:
            self._qemu.kill()
            self._qemu.wait()

    def is_on(self):
        return self._qemu.poll() is None

    def console(self):
        return (self.directory / "console.log").read_text(errors="replace")

    def _firmware(self):
        code = "OVMF_CODE_4M.secboot.fd" if self._secure else "OVMF_CODE_4M.fd"
        options = ["-machine", "q35,accel=tcg,sata=off,smbus=off", "-global", "ICH9-LPC.disable_s3=1"]
        options += ["-drive", f"if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/{code}"]
        options += ["-drive", "if=pflash,format=raw,file=efi-variables"]
        if self._secure:
            options += ["-global", "driver=cfi.pflash01,property=secure,value=on"]
            options += ["-chardev", "socket,id=tpm,path=/run/tpm", "-tpmdev", "emulator,id=tpm,chardev=tpm"]
            options += ["-device", "tpm-crb,tpmdev=tpm"]
        return options

    def _storage(self, write_log):
        disk = "driver=raw,discard=unmap,detect-zeroes=unmap"
        if write_log:
            (self.directory / write_log).touch()
            disk = f"driver=blklogwrites,log.driver=file,log.filename={write_log},log-super-update-interval=1"
        # QEMU is killed, never this machine, so nothing is lost by leaving the guest's writes in the page cache.
        file = "file.driver=file,file.filename=disk.img,file.cache.no-flush=on,file.discard=unmap"
        # A merged request can have more pieces than the log takes.
        device = "virtio-blk-pci,drive=disk,bootindex=0,request-merging=off"
        return ["-blockdev", f"node-name=disk,{file},{disk}", "-device", device]

    def _network(self, repository_port):
        # QEMU's own address for the repository is wired to socat; restrict=on drops everything else.
        network = (
            f"user,id=net,restrict=on,ipv6=off,hostfwd=tcp:127.0.0.1:{self.ssh_port}-:22,"
            f"guestfwd=tcp:10.0.2.100:80-cmd:socat -t 600 - TCP:127.0.0.1:{repository_port}"
        )
        return ["-netdev", network, "-device", "virtio-net-pci,netdev=net,romfile="]

    def _wait_while(self, *states):
        deadline = time.monotonic() + 120
        while not (self.directory / "control").exists() or self._ask("query-status")["status"] in states:
            assert self.is_on() and time.monotonic() < deadline, f"QEMU ended, or stayed in {states}"
            time.sleep(0.2)

    def _ask(self, command, **arguments):
        """Runs one command of QEMU's machine protocol."""
        with closing(socket.socket(socket.AF_UNIX)) as connection:
            connection.settimeout(120)
            # The path of a socket has a short limit, which pytest's directories can pass.
            directory = os.open(self.directory, os.O_PATH)
            try:
                connection.connect(f"/proc/self/fd/{directory}/control")
            finally:
                os.close(directory)
            with connection.makefile("rw") as stream:
                for request in ({"execute": "qmp_capabilities"}, {"execute": command, "arguments": arguments}):
                    print(json.dumps(request), file=stream, flush=True)
                    reply = next(line for line in map(json.loads, stream) if "return" in line or "error" in line)
                    assert "error" not in reply, reply
        return reply["return"]
