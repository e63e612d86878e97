"""fleetOS on an emulated machine, as a test sees it: over SSH, through Ansible, and from outside its disk."""

import hashlib
import json
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from urllib.parse import urlsplit

from support.ansible import playbook_command, run_playbook
from support.repository import Repository
from support.tools import BUILD, CHECKOUT, exclusively, require, run
from support.vm import machine
from support.vm.images import EXAMPLE, INSTALLED, SIGNING_KEY, keys

BOOT_TIMEOUT = 900

_BYTECODE = "/var/cache/bytecode"
_LOADER_VARIABLES = "4a67b082-0a4c-41cf-b6c7-440b29bb8c4f"


class Guest:
    def __init__(self, directory, image):
        require("ssh", "mcopy")
        self.directory = Path(directory)
        self.image = image
        self.machine = machine.Machine(self.directory, secure=image.secure)
        self.disk = self.machine.disk
        self.repository = Repository(self.directory / "repository", signer=None)
        # Holds sockets, whose paths have a short limit.
        self._sockets = tempfile.TemporaryDirectory(prefix="guest-")

    def resume_first_boot(self):
        """Becomes a copy of a machine that was installed with version 1 and has just booted for the first time."""
        run("cp", "-a", "--sparse=always", f"{_first_boot(self.image)}/.", self.directory)
        self.power_on()
        self.run(f"date --set=@{int(time.time())}")
        if self.image.has_python:
            self._keep_bytecode()

    def power_on(self, **options):
        self.machine.start(urlsplit(self.repository.url).port, **options)
        self.wait_for_boot()
        # A power cut may have left files empty there.
        self.run(f"rm -f {_BYTECODE}/*")

    def power_off(self):
        self.machine.power_off()

    def reboot(self):
        before = self.boot_id()
        self.run("systemctl reboot", check=False)
        self.wait_for_boot(other_than=before)

    def close(self):
        self.power_off()
        self.repository.close()
        self._sockets.cleanup()

    def publish(self, version):
        """Adds a release to the guest's repository with the manual's own playbook."""
        release = self.image.release(version)
        project = self.directory / f"project-{version}"
        project.mkdir()
        shutil.copy(EXAMPLE / "publish.yml", project)
        (project / "mkosi.output").symlink_to(release.directory)
        variables = {"version": version, "repository": self.repository.path, "signing_key": SIGNING_KEY}
        with tempfile.TemporaryDirectory(prefix="gnupg-") as home:
            try:
                run("gpg", "--homedir", home, "--batch", "--import", keys() / "release.secret")
                process = run_playbook(project, "publish.yml", {"localhost": variables}, env={"GNUPGHOME": home})
            finally:
                run("gpgconf", "--homedir", home, "--kill", "all")
        assert "WARNING" not in process.stderr, process.stderr
        return release

    def run(self, command, **options):
        """Runs a shell command as root, and returns the finished process."""
        shared = ("-o", "ControlMaster=auto", "-o", "ControlPersist=60", "-o", f"ControlPath={self._sockets.name}/%p")
        return run(
            "ssh", *self._ssh_options(), *shared, "-o", "ConnectTimeout=60", "root@127.0.0.1", command, **options
        )

    def disconnect(self):
        """Ends the SSH connections that are kept open between commands, Ansible's too."""
        for path in Path(self._sockets.name).iterdir():
            run("ssh", "-F", "none", "-O", "exit", "-S", path, "127.0.0.1", check=False)

    def output(self, command):
        return self.run(command).stdout.strip()

    def put(self, source, destination):
        directory = os.path.dirname(destination)
        self.run(f"mkdir -p '{directory}' && cat >'{destination}'", input=Path(source).read_bytes(), text=False)

    def playbook(self, playbook, *arguments, fails=False, **variables):
        hosts, env = self._inventory(variables), self._environment()
        return run_playbook(self.directory, playbook, hosts, *arguments, fails=fails, env=env, timeout=2000)

    def start_module(self, module, **options):
        """Starts a task without waiting for it."""
        return self.start_playbook(self._plays(module, options))

    def start_playbook(self, playbook, **variables):
        hosts = self._inventory(variables)
        command, environment = playbook_command(self.directory, playbook, hosts, env=self._environment())
        return subprocess.Popen(command, env=environment, cwd=self.directory, stdin=subprocess.DEVNULL)

    def module(self, module, *, fails=False, **options):
        """Runs a module of the collection through ansible-playbook, and returns its result."""
        self.playbook(self._plays(module, options))
        result = json.loads((self.directory / "result.json").read_text())
        assert result["failed"] == fails, result
        return result

    def boot_id(self):
        return self.output("cat /proc/sys/kernel/random/boot_id")

    def version(self):
        return self.output(". /usr/lib/os-release; echo $IMAGE_VERSION")

    def loader_variable(self, name):
        content = self.run(f"cat /sys/firmware/efi/efivars/{name}-{_LOADER_VARIABLES}", text=False).stdout
        return content[4:].decode("utf-16-le").rstrip("\0")

    def entries(self):
        """The names in /EFI/Linux, read from outside the guest."""
        listing = run("mdir", "-a", "-b", "-i", self._esp(), "::/EFI/Linux").stdout
        return sorted(os.path.basename(line) for line in listing.splitlines())

    def entry(self, name):
        return run("mcopy", "-i", self._esp(), f"::/EFI/Linux/{name}", "-", text=False).stdout

    def _keep_bytecode(self):
        """To compile the same files for each step would take most of the emulated processor's time."""
        source = (CHECKOUT / "tests/support/caches/sitecustomize.py").read_text()
        self.run(
            f"site=$(python3 -m site --user-site); mkdir -p $site {_BYTECODE} && cat >$site/usercustomize.py && sync",
            input=f"import os\nos.environ['BYTECODE_CACHE'] = '{_BYTECODE}'\n{source}",
        )

    def _esp(self):
        return f"{self.disk.path}@@{self.disk.partition('esp')['start'] * 512}"

    def _ssh_options(self):
        return [
            *("-F", "none", "-o", f"Port={self.machine.ssh_port}", "-o", f"IdentityFile={keys()}/ansible"),
            *("-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=/dev/null", "-o", "LogLevel=ERROR"),
            *("-o", "BatchMode=yes", "-o", "ServerAliveInterval=5", "-o", "ServerAliveCountMax=12"),
        ]

    def _inventory(self, variables):
        connection = {
            "ansible_connection": "ssh",
            "ansible_host": "127.0.0.1",
            "ansible_port": self.machine.ssh_port,
            "ansible_user": "ansible" if self.image.secure else "root",
            "ansible_ssh_common_args": " ".join(self._ssh_options()),
            "ansible_ssh_timeout": 60,
            "ansible_remote_tmp": "~/.ansible/tmp",
            "ansible_python_interpreter": "auto_silent",
            "imagefleet_runtime_cache": BUILD / "runtime",
        }
        become = {"ansible_become": True} if self.image.secure else {}
        return {"guest": {**connection, **become, **variables}}

    def _environment(self):
        return {"ANSIBLE_SSH_CONTROL_PATH_DIR": self._sockets.name}

    def _plays(self, module, options):
        task = {f"imagefleet.linux.{module}": options, "register": "result", "ignore_errors": True}
        keep = {
            "ansible.builtin.copy": {"content": "{{ result | to_json }}", "dest": self.directory / "result.json"},
            "delegate_to": "localhost",
        }
        return [{"hosts": "guest", "gather_facts": False, "tasks": [task, keep]}]

    def wait_for_boot(self, other_than=""):
        deadline = time.monotonic() + BOOT_TIMEOUT
        while time.monotonic() < deadline and self.machine.is_on():
            script = "systemctl is-system-running --wait -q; cat /proc/sys/kernel/random/boot_id"
            answer = self.run(script, check=False, timeout=BOOT_TIMEOUT)
            if answer.returncode == 0 and answer.stdout.strip() != other_than:
                return
            time.sleep(2)
        raise AssertionError(f"the guest did not come up:\n{self.machine.console()[-4000:]}")


def _first_boot(image):
    """A suspended machine, kept beside the image. Resuming a copy takes seconds, where a boot takes a minute."""
    disk = image.release(INSTALLED).disk
    saved = image.directory / f"first-boot-{hashlib.sha256(Path(machine.__file__).read_bytes()).hexdigest()[:12]}"
    with exclusively(f"vm-{image.name}-boot"):
        if not saved.exists():
            for stale in image.directory.glob("first-boot-*"):
                shutil.rmtree(stale)
            guest = Guest(saved.with_suffix(".partial"), image)
            try:
                guest.machine.install(disk)
                guest.power_on()
                guest.run("sync")
                guest.disconnect()
                guest.machine.suspend()
            finally:
                guest.close()
            guest.directory.rename(saved)
    return saved
