"""Builds fleetOS, the manual's example image, with mkosi. Each version is kept until its sources change."""

import hashlib
import re
import shutil
import tempfile
import uuid
from dataclasses import dataclass
from pathlib import Path

from support.tools import CHECKOUT, exclusively, require, run
from support.vm.toolbox import CACHE, SHARED, apt_settings, toolbox_command

EXAMPLE = CHECKOUT / "docs/examples/image"
# tests/vm/image/prepare-for-tests breaks the last three.
INSTALLED, GOOD, UNHEALTHY, UNBOOTABLE, OFFLINE = "1", "2", "3", "4", "5"
SIGNING_KEY = "release@example.invalid"

_SOURCES = (EXAMPLE, CHECKOUT / "tests/vm/image")
# mkosi's own list has the debug archive too, which a mirror may lack.
_APT_SOURCES = """\
Types: deb
URIs: http://deb.debian.org/debian
Suites: {suite}
Components: main
Signed-By: /usr/share/keyrings/debian-archive-keyring.gpg
"""


@dataclass(frozen=True)
class Release:
    """What mkosi wrote for one version."""

    version: str
    directory: Path

    @property
    def name(self):
        return f"fleetOS_{self.version}_x86-64"

    @property
    def disk(self):
        return self.directory / f"{self.name}.raw"

    @property
    def uki(self):
        return self.directory / f"{self.name}.efi"

    @property
    def partitions(self):
        """The file of each partition, by the label that it gets."""
        kinds = {"_verity_sig": "-verity-sig", "_verity": "-verity", "": ""}
        return {
            f"fleetOS_{self.version}{label}": next(self.directory.glob(f"*.usr-x86-64{kind}.*.raw"))
            for label, kind in kinds.items()
        }

    @property
    def uuids(self):
        return {str(uuid.UUID(path.name.split(".")[-2])) for path in self.partitions.values()}

    @property
    def usr_hash(self):
        return re.search(rb"usrhash=([0-9a-f]{64})", self.uki.read_bytes())[1].decode()


@dataclass(frozen=True)
class Image:
    """One variant. Its mkosi profiles are folders of mkosi.profiles, in the example or in tests/vm/image."""

    name: str
    suite: str
    profiles: tuple[str, ...] = ()

    @property
    def secure(self):
        return "secure" in self.profiles

    @property
    def has_python(self):
        return "no-python" not in self.profiles

    @property
    def directory(self):
        """Holds all that is made from the present sources."""
        files = sorted(path for source in _SOURCES for path in source.rglob("*") if path.is_file())
        digest = hashlib.sha256((keys() / "mkosi.crt").read_bytes())
        for path in files:
            profile = re.search(r"/mkosi\.profiles/([^/]+)/", str(path))
            if path.name != "publish.yml" and (not profile or profile[1] in self.profiles):
                digest.update(bytes(path.relative_to(CHECKOUT)) + path.read_bytes())
        return self._home / f"built-{digest.hexdigest()[:12]}"

    def release(self, version):
        profiles = [f"--profile={profile}" for profile in self.profiles]
        options = [f"--image-version={version}", f"--cache-dir={SHARED}/cache-dir", *profiles]
        return Release(version, self._built(version, ".", *options))

    def extension(self):
        return self._built("extension", "extension") / "hello.raw"

    @property
    def _home(self):
        return CACHE / self.name

    def _built(self, name, folder, *options):
        result = self.directory / name
        if result.exists():
            return result
        with exclusively(f"vm-{self.name}"):
            if not result.exists():
                self._lay_out_project()
                places = [f"--{place}={SHARED}/{place}" for place in ("sandbox-tree", "workspace-dir")]
                command = ["mkosi", "-C", f"project/{folder}", f"--release={self.suite}", *places, *options, "build"]
                run(*toolbox_command(self._home, *command), timeout=2000)
                for stale in set(self._home.glob("built-*")) - {result.parent}:
                    shutil.rmtree(stale)
                result.parent.mkdir(exist_ok=True)
                (self._home / "project" / folder / "mkosi.output").rename(result)
        return result

    def _lay_out_project(self):
        project, apt = self._home / "project", self._home / "sandbox-tree/etc/apt"
        shutil.rmtree(project, ignore_errors=True)
        for source in (*_SOURCES, keys()):
            shutil.copytree(source, project, dirs_exist_ok=True)
        for path, text in {
            apt / "apt.conf.d/mirror": apt_settings(),
            apt / "sources.list.d/mkosi.sources": _APT_SOURCES.format(suite=self.suite),
        }.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)


STABLE = Image("stable", "trixie")
SECURE = Image("secure", "forky", ("secure",))
NO_PYTHON = Image("no-python", "trixie", ("no-python",))


def keys():
    """The folder of the keys that the guide has its reader make. The images hold their public halves."""
    require("gpg", "ssh-keygen")
    folder = CACHE / "keys"
    with exclusively("vm-keys"):
        if not folder.exists():
            unfinished = folder.with_suffix(".partial")
            shutil.rmtree(unfinished, ignore_errors=True)
            unfinished.mkdir(parents=True)
            run(*toolbox_command(unfinished, "mkosi", "genkey"))
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", unfinished / "ansible")
            with tempfile.TemporaryDirectory(prefix="gnupg-") as home:
                gpg = ("gpg", "--homedir", home, "--batch", "--passphrase=")
                run(*gpg, "--quick-generate-key", SIGNING_KEY, "ed25519", "sign", "never")
                run(*gpg, "--output", unfinished / "release.gpg", "--export")
                run(*gpg, "--output", unfinished / "release.secret", "--export-secret-keys")
                run("gpgconf", "--homedir", home, "--kill", "all")
            unfinished.rename(folder)
    return folder
