"""The world that the examples in the docs speak of: a throw-away Debian host, and updates.example.com."""

import os
import re
import shutil
import stat
import uuid
from pathlib import Path

import gnupg

from support.ansible import run_playbook
from support.extensions import make_image
from support.fleet import EFI_VARIABLES
from support.host import Host, foobar_release
from support.repository import Repository
from support.systemd import systemd_tree
from support.tools import CHECKOUT, run

_DEVICES = {"null": (1, 3), "zero": (1, 5), "random": (1, 8), "urandom": (1, 9), "loop-control": (10, 237)}
_FEATURES = ("devel", "debug")


def publish_examples(directory, signer):
    """Returns the server, which has the folders foobarOS and k3s."""

    def extension(name, version):
        release = f"ID=_any\nSYSEXT_VERSION_ID={version}\n"
        return make_image(directory / "extension.raw", name, release=release).read_bytes()

    image = {f"{name}_{version}.raw": extension(name, version) for name in _FEATURES for version in "123"}
    for version in "123":
        image |= foobar_release(version)
    k3s = {f"k3s_{version}.raw": extension("k3s", version) for version in ("1.30", "1.31")}
    for name, files in (("foobarOS", image), ("k3s", k3s)):
        folder = Repository(directory / "served" / name, signer)
        folder.publish(files)
        folder.close()
    return Repository(directory / "served", signer)


class Scene:
    """Examples run unchanged as root, so the host is a chroot that sees no disk and no firmware of this machine."""

    def __init__(self, directory, server, mount):
        self.project = directory / "project"
        self.server = server
        self.host = Host(_mount_root(directory, mount), keyring=server.signer.keyring)
        self.host.install_foobar(f"{server.url}foobarOS/")
        for name in _FEATURES:
            self.host.write(f"/usr/lib/sysupdate.d/{name}.feature", f"[Feature]\nDescription=The {name} tools\n")
            self.host.define(
                f"65-{name}",
                transfer={"Features": name, "ProtectVersion": "%A"},
                source={"Type": "url-file", "Path": f"{server.url}foobarOS/", "MatchPattern": f"{name}_@v.raw"},
                target={"Type": "regular-file", "Path": "/var/lib/extensions", "MatchPattern": f"{name}_@v.raw"},
            )
        for name, content in foobar_release("4").items():
            self.host.write(f"/srv/www/foobarOS/{name}", content)
        self.host.write("/usr/lib/python3/dist-packages/gnupg.py", Path(gnupg.__file__).read_bytes())
        shutil.copytree(server.signer.home, self.host.path("/root/.gnupg"), ignore=shutil.ignore_patterns("S.*"))
        self.host.path(EFI_VARIABLES).mkdir(parents=True)
        shutil.copy(CHECKOUT / "demo/stand_in_reboot.py", self.host.path("/root"))
        (self.project / "files").mkdir(parents=True)
        server.signer.gpg("--armor", "--output", self.project / "files/release.asc", "--export")
        shutil.copy(server.path / "k3s/k3s_1.31.raw", self.project / "files/k3s.raw")

    def localize(self, text):
        """Points an example at the scene's server, key and disk."""
        text = re.sub(r"https?://[\w.-]*example\.(com|net|org)(:\d+)?/", self.server.url, text)
        text = re.sub(r"""(path: |Path=)(["']?)auto\b""", r"\1\2/disk.img", text)
        text = text.replace("release@example.com", self.server.signer.key_id)
        assert set(re.findall(r"https?://([\w.-]+)", text)) <= {"127.0.0.1", "localhost"}, "use example.com"
        return text

    def as_in_the_docs(self, output):
        return output.replace(self.server.url, "https://updates.example.com/")

    def save(self, name, text):
        path = self.project / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(self.localize(text))

    def run(self, playbook, variables, *flags):
        # Extra variables also hold for localhost, and against `connection: local`.
        inside = ["-e", "ansible_connection=scene", "-e", "ansible_python_interpreter=/usr/bin/python3"]
        inside += ["-e", "rollout_reboot_command='python3 /root/stand_in_reboot.py /'"]
        environment = {
            "SCENE_ROOT": str(self.host.root),
            "ANSIBLE_CONNECTION_PLUGINS": str(Path(__file__).with_name("connection_plugins")),
            "ANSIBLE_REMOTE_TMP": "/tmp/ansible",
        }
        return run_playbook(self.project, playbook, {"host1": variables}, *inside, *flags, env=environment)

    def close(self):
        run("chroot", self.host.root, "gpgconf", "--homedir", "/root/.gnupg", "--kill", "all")


def _mount_root(directory, mount):
    layers = mount("-t", "tmpfs", "tmpfs", directory / "layers")
    for name in ("upper", "work"):
        (layers / name).mkdir()
    options = f"lowerdir={systemd_tree()},upperdir={layers}/upper,workdir={layers}/work"
    root = mount("-t", "overlay", "-o", options, "overlay", directory / "host")
    mount("-t", "proc", "-o", "ro", "proc", root / "proc")
    mount("-t", "sysfs", "-o", "ro", "sysfs", root / "sys")
    for name in ("dev", "run", "proc/sys/kernel/random", "sys/firmware", "var/lib"):
        mount("-t", "tmpfs", "-o", "mode=755", "tmpfs", root / name)
    (root / "proc/sys/kernel/random/boot_id").write_text(f"{uuid.uuid4()}\n")
    for name, numbers in _DEVICES.items():
        os.mknod(root / "dev" / name, stat.S_IFCHR | 0o666, os.makedev(*numbers))
    for number in range(256):
        os.mknod(root / f"dev/loop{number}", stat.S_IFBLK | 0o600, os.makedev(7, number))
    return root
