"""The world that the examples in the docs speak of: a throw-away Debian host, and updates.example.com."""

import functools
import json
import os
import re
import shutil
import stat
import uuid
from pathlib import Path

import gnupg

from support.ansible import cached_bytecode, run_playbook
from support.boot import EFI_VARIABLES, LOADERS, set_variables, unified_kernel
from support.extensions import make_image
from support.host import Host, foobar_release
from support.repository import Repository
from support.systemd import systemd_tree
from support.tools import CHECKOUT, run

STAND_IN_REBOOT = "python3 /root/stand_in_reboot.py /"

_DEVICES = {"null": (1, 3), "zero": (1, 5), "random": (1, 8), "urandom": (1, 9), "loop-control": (10, 237)}
_FEATURES = ("devel", "debug")


def example_release(version):
    """Its kernel is a UKI, since systemd-boot orders the menu by the version that is inside each one."""
    kernel = unified_kernel(f"IMAGE_ID=foobarOS\nIMAGE_VERSION={version}\n", f"root=PARTLABEL=foobarOS_{version}")
    return foobar_release(version) | {f"foobarOS_{version}.efi": kernel}


def publish_examples(directory, signer):
    """Returns the server, which has the folders foobarOS and k3s."""

    def extension(name, version):
        release = f"ID=_any\nSYSEXT_VERSION_ID={version}\n"
        files = {f"usr/share/{name}": name, f"usr/lib/systemd/system/{name}.service": "[Service]\nExecStart=true\n"}
        return make_image(directory / "extension.raw", name, release=release, files=files).read_bytes()

    image = {f"{name}_{version}.raw": extension(name, version) for name in _FEATURES for version in "123"}
    for version in "123":
        image |= example_release(version)
    k3s = {f"k3s_{version}.raw": extension("k3s", version) for version in ("1.30", "1.31")}
    for name, files in (("foobarOS", image), ("k3s", k3s)):
        folder = Repository(directory / "served" / name, signer)
        folder.publish(files)
        folder.close()
    return Repository(directory / "served", signer)


def localize(text, server):
    """Points an example at the test's server and at the host's disk image."""
    text = re.sub(r"https?://[\w.-]*example\.(com|net|org)(:\d+)?/", server.url, text)
    text = text.replace("http://localhost:8080/", server.url)
    text = re.sub(r"""(path: |Path=)(["']?)auto\b""", r"\1\2/disk.img", text)
    assert set(re.findall(r"https?://([\w.:-]+)", text)) <= {server.url.split("/")[2]}, "use example.com"
    return text


def connection_to(root):
    """What the connection `scene` needs. In `root`, {host} stands for the name of the host."""
    return {
        "SCENE_ROOT": str(root),
        "ANSIBLE_CONNECTION_PLUGINS": str(Path(__file__).with_name("connection_plugins")),
        "ANSIBLE_REMOTE_TMP": "/tmp/ansible",
    }


def chroot_host(directory, mount, url, keyring=None):
    """Examples run unchanged as root, so a host is a chroot that sees no disk and no firmware of this machine."""
    host = Host(_mount_root(directory, mount), keyring=keyring).install_foobar(url)
    host.write("/efi/EFI/Linux/foobarOS_1.efi", example_release("1")["foobarOS_1.efi"])
    host.path(EFI_VARIABLES).mkdir(parents=True)
    set_variables(host, LoaderInfo=LOADERS[257])
    shutil.copy(CHECKOUT / "demo/stand_in_reboot.py", host.path("/root"))
    return host


class Scene:
    """One host that has its definitions and its key, and plays both host1 and localhost."""

    def __init__(self, directory, server, mount):
        self.project = directory / "project"
        self.server, self.first_plays = server, []
        self._ordinary_root = functools.cache(lambda: _mount_root(directory / "debian1", mount))
        self.host = chroot_host(directory / "host1", mount, f"{server.url}foobarOS/", keyring=server.signer.keyring)
        for name in _FEATURES:
            self.host.write(f"/usr/lib/sysupdate.d/{name}.feature", f"[Feature]\nDescription=The {name} tools\n")
            self.host.define(
                f"65-{name}",
                transfer={"Features": name, "ProtectVersion": "%A"},
                source={"Type": "url-file", "Path": f"{server.url}foobarOS/", "MatchPattern": f"{name}_@v.raw"},
                target={"Type": "regular-file", "Path": "/var/lib/extensions", "MatchPattern": f"{name}_@v.raw"},
            )
        for folder, version in (("/srv/www/testing", "4"), ("/build/output", "5")):
            for name, content in foobar_release(version).items():
                self.host.write(f"{folder}/{name}", content)
        self.host.write("/usr/lib/python3/dist-packages/gnupg.py", Path(gnupg.__file__).read_bytes())
        shutil.copytree(server.signer.home, self.host.path("/root/.gnupg"), ignore=shutil.ignore_patterns("S.*"))
        (self.project / "files").mkdir(parents=True)
        server.signer.gpg("--armor", "--output", self.project / "files/release.asc", "--export")
        secret_key = server.signer.gpg("--armor", "--export-secret-keys").stdout
        self.save("vault.yml", json.dumps({"vault_release_key": secret_key}))
        shutil.copy(server.path / "k3s/k3s_1.31.raw", self.project / "files/k3s.raw")

    def localize(self, text):
        return localize(text, self.server).replace("release@example.com", self.server.signer.key_id)

    def as_in_the_docs(self, output):
        return output.replace(self.server.url, "https://updates.example.com/")

    def save(self, name, text):
        path = self.project / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(self.localize(text))

    def run(self, playbook, variables, *flags, is_mixed=False):
        """With `is_mixed` the inventory also has debian1, which is not image-based."""
        # Extra variables also hold for localhost, and against `connection: local`.
        inside = ["-e", "ansible_connection=scene", "-e", "ansible_python_interpreter=/usr/bin/python3"]
        inside += ["-e", f"rollout_reboot_command='{STAND_IN_REBOOT}'"]
        environment, hosts = connection_to(self.host.root), {"host1": variables}
        if is_mixed:
            environment["SCENE_ROOT_debian1"], hosts["debian1"] = str(self._ordinary_root()), variables
        return run_playbook(self.project, playbook, hosts, *inside, *flags, env=environment)

    def close(self):
        run("chroot", self.host.root, "gpgconf", "--homedir", "/root/.gnupg", "--kill", "all")


def _mount_root(directory, mount):
    layers = mount("-t", "tmpfs", "tmpfs", directory / "layers")
    for name in ("upper", "work"):
        (layers / name).mkdir()
    options = f"lowerdir={systemd_tree()},upperdir={layers}/upper,workdir={layers}/work"
    root = mount("-t", "overlay", "-o", options, "overlay", directory / "root")
    mount("-t", "proc", "-o", "ro", "proc", root / "proc")
    mount("-t", "sysfs", "-o", "ro", "sysfs", root / "sys")
    for name in ("dev", "run", "proc/sys/kernel/random", "sys/firmware", "var/lib"):
        mount("-t", "tmpfs", "-o", "mode=755", "tmpfs", root / name)
    (root / "proc/sys/kernel/random/boot_id").write_text(f"{uuid.uuid4()}\n")
    for name, numbers in _DEVICES.items():
        os.mknod(root / "dev" / name, stat.S_IFCHR | 0o666, os.makedev(*numbers))
    for number in range(256):
        os.mknod(root / f"dev/loop{number}", stat.S_IFBLK | 0o600, os.makedev(7, number))
    cache = cached_bytecode()
    shutil.copy(Path(cache["PYTHONPATH"], "sitecustomize.py"), root / "root")
    mount("--bind", cache["BYTECODE_CACHE"], root / "root/bytecode")
    return root
