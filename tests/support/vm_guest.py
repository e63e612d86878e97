"""A UEFI machine under QEMU. Its only ways in and out are SSH and the repository, both on loopback."""

import json
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path
from urllib.parse import urlsplit

from support.ansible import playbook_command, run_playbook
from support.host import ROOT_TYPE, VERITY_TYPE, Disk
from support.tools import missing, require, run
from support.vm_image import INSTALLED, boot_loader

BOOT_TIMEOUT = 400

_FIRMWARE = Path("/usr/share/OVMF")
_ESP_TYPE = "c12a7328-f81f-11d2-ba4b-00a0c93ec93b"
_VAR_TYPE = "4d21b016-b534-45c2-a9fb-5c16e091fd2d"


class Guest:
    def __init__(self, directory, release, repository):
        require("qemu-system-x86_64", "ssh", "socat", "mkfs.vfat", "mcopy")
        if not _FIRMWARE.exists():
            missing("OVMF is not installed")
        self.directory = Path(directory)
        self.disk = Disk(self.directory / "disk.img")
        self._repository_port = urlsplit(repository.url).port
        self._qemu = None
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self._port = probe.getsockname()[1]
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.directory / "key")
        self._ssh_options = [
            *("-F", "none", "-o", f"Port={self._port}", "-o", f"IdentityFile={self.directory}/key"),
            *("-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=/dev/null", "-o", "LogLevel=ERROR"),
            *("-o", "BatchMode=yes", "-o", "ServerAliveInterval=5", "-o", "ServerAliveCountMax=6"),
        ]
        shutil.copy(_FIRMWARE / "OVMF_VARS_4M.fd", self.directory / "efi-variables")
        self._install(release, repository.signer.keyring)

    def power_on(self, *, write_log=None):
        """`write_log` is a file that gets every write to the disk, in the format of dm-log-writes."""
        # QEMU's own address for the repository is wired to socat; restrict=on drops everything else.
        network = (
            f"user,model=virtio-net-pci,restrict=on,ipv6=off,hostfwd=tcp:127.0.0.1:{self._port}-:22,"
            f"guestfwd=tcp:10.0.2.100:80-cmd:socat -t 600 - TCP:127.0.0.1:{self._repository_port}"
        )
        command = ["qemu-system-x86_64", "-nodefaults", "-display", "none", "-m", "1024", "-nic", network]
        command += ["-machine", "q35,accel=tcg"]
        command += ["-drive", f"if=pflash,format=raw,readonly=on,file={_FIRMWARE}/OVMF_CODE_4M.fd"]
        command += ["-drive", "if=pflash,format=raw,file=efi-variables"]
        disk = "driver=raw"
        if write_log:
            write_log.touch()
            disk = f"driver=blklogwrites,log.driver=file,log.filename={write_log},log-super-update-interval=1"
        command += ["-blockdev", f"node-name=disk,file.driver=file,file.filename=disk.img,{disk}"]
        # A merged request can have more pieces than the log takes.
        command += ["-device", "virtio-blk-pci,drive=disk,bootindex=0,request-merging=off", "-device", "virtio-rng-pci"]
        command += ["-chardev", "file,id=console,path=console.log,append=on", "-serial", "chardev:console"]
        self._qemu = subprocess.Popen(command, cwd=self.directory, stdin=subprocess.DEVNULL)
        self._wait_for_boot()

    def power_off(self):
        """Pulls the plug: whatever the guest has not sent to its disk is lost."""
        if self._qemu:
            self._qemu.kill()
            self._qemu.wait()

    def reboot(self):
        before = self.boot_id()
        self.run("systemctl reboot", check=False)
        self._wait_for_boot(other_than=before)

    def run(self, command, **options):
        """Runs a shell command as root, and returns the finished process."""
        return run("ssh", *self._ssh_options, "-o", "ConnectTimeout=30", "root@127.0.0.1", command, **options)

    def output(self, command):
        return self.run(command).stdout.strip()

    def put(self, source, destination):
        directory = os.path.dirname(destination)
        self.run(f"mkdir -p '{directory}' && cat >'{destination}'", input=Path(source).read_bytes(), text=False)

    def playbook(self, playbook, *arguments, fails=False, **variables):
        hosts = self._inventory(variables)
        return run_playbook(self.directory, playbook, hosts, *arguments, fails=fails, timeout=1500)

    def start_module(self, module, **options):
        """Starts a task without waiting for it."""
        plays = self._plays(module, options)
        command, environment = playbook_command(self.directory, plays, self._inventory({}))
        return subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL)

    def module(self, module, *, fails=False, check_mode=False, **options):
        """Runs a module of the collection through ansible-playbook, and returns its result."""
        self.playbook(self._plays(module, options), *(["--check"] if check_mode else []))
        result = json.loads((self.directory / "result.json").read_text())
        assert result["failed"] == fails, result
        return result

    def boot_id(self):
        return self.output("cat /proc/sys/kernel/random/boot_id")

    def version(self):
        return self.output(". /usr/lib/os-release; echo $IMAGE_VERSION")

    def console(self):
        return (self.directory / "console.log").read_text(errors="replace")

    def entries(self):
        """The names in /EFI/Linux, read from outside the guest."""
        listing = run("mdir", "-b", "-i", self._esp(), "::/EFI/Linux").stdout
        return sorted(os.path.basename(line) for line in listing.splitlines())

    def entry(self, name):
        return run("mcopy", "-i", self._esp(), f"::/EFI/Linux/{name}", "-", text=False).stdout

    def _esp(self):
        return f"{self.disk.path}@@{self.disk.partition('esp')['start'] * 512}"

    def _inventory(self, variables):
        connection = {
            "ansible_connection": "ssh",
            "ansible_host": "127.0.0.1",
            "ansible_port": self._port,
            "ansible_user": "root",
            "ansible_ssh_common_args": " ".join(self._ssh_options),
            "ansible_ssh_timeout": 30,
            "ansible_remote_tmp": "/tmp/ansible",
            "ansible_python_interpreter": "/usr/bin/python3",
        }
        return {"guest": {**connection, **variables}}

    def _plays(self, module, options):
        task = {f"imagefleet.linux.{module}": options, "register": "result", "ignore_errors": True}
        keep = {
            "ansible.builtin.copy": {"content": "{{ result | to_json }}", "dest": self.directory / "result.json"},
            "delegate_to": "localhost",
            "check_mode": False,
        }
        return [{"hosts": "guest", "gather_facts": False, "tasks": [task, keep]}]

    def _wait_for_boot(self, other_than=""):
        deadline = time.monotonic() + BOOT_TIMEOUT
        while time.monotonic() < deadline and self._qemu.poll() is None:
            answer = self.run("systemctl is-system-running --wait -q; cat /proc/sys/kernel/random/boot_id", check=False)
            if answer.returncode == 0 and answer.stdout.strip() != other_than:
                return
            time.sleep(1)
        raise AssertionError(f"the guest did not come up:\n{self.console()[-4000:]}")

    def _install(self, release, keyring):
        self.disk.create(
            [("esp", _ESP_TYPE, 128), ("var", _VAR_TYPE, 256)]
            + [(label, VERITY_TYPE, 4) for label in (f"benchOS_{INSTALLED}_verity", "_empty")]
            + [(label, ROOT_TYPE, 160) for label in (f"benchOS_{INSTALLED}", "_empty")]
        )
        run("sfdisk", "--part-uuid", self.disk.path, 3, release.verity_uuid)
        run("sfdisk", "--part-uuid", self.disk.path, 5, release.root_uuid)
        self.disk.write(f"benchOS_{INSTALLED}_verity", release.verity.read_bytes())
        self.disk.write(f"benchOS_{INSTALLED}", release.root.read_bytes())

        esp, var = self.disk.partition("esp"), self.disk.partition("var")
        run("mkfs.vfat", "-F32", "-s1", f"--offset={esp['start']}", self.disk.path, esp["size"] // 2)
        run("mmd", "-i", self._esp(), "::/EFI", "::/EFI/BOOT", "::/EFI/Linux", "::/loader")
        run("mcopy", "-i", self._esp(), boot_loader(), "::/EFI/BOOT/BOOTX64.EFI")
        run("mcopy", "-i", self._esp(), release.kernel, f"::/EFI/Linux/benchOS_{INSTALLED}.efi")

        state = self.directory / "var"
        for name in ("lib/bench", "log/journal", "tmp"):
            (state / name).mkdir(parents=True)
        shutil.copy(keyring, state / "lib/bench/keyring.gpg")
        shutil.copy(self.directory / "key.pub", state / "lib/bench/authorized_keys")
        extent = f"offset={var['start'] * 512},nodiscard"
        run("mkfs.ext4", "-qF", "-d", state, "-E", extent, self.disk.path, f"{var['size'] // 2}k")
