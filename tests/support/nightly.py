"""Fleets whose repositories the real publisher keeps, with channels, recalls and features."""

import json
import shutil

from support.ansible import run_module
from support.fleet import Fleet, make_bootable
from support.host import Host, foobar_release
from support.publishing import Site

PATTERNS = ["foobarOS_@v.efi", "foobarOS_@v_@u.root.xz", "foobarOS_@v_@u.verity.xz"]


class Channel(Site):
    """A folder of the served repository."""

    def __init__(self, repository, name, signer=None):
        super().__init__(repository.path / name, signer or repository.signer, patterns=PATTERNS)
        self.url = f"{repository.url}{name}/"

    def bring_out(self, *versions, **options):
        for version in versions:
            for name, content in foobar_release(version).items():
                self.add(name, content=content)
        self.publish(**options)
        return self


class NightlyFleet(Fleet):
    def join(self, name, channel, *, version="1", slots=2, efi_variables=False, **variables):
        shutil.rmtree(self.directory / name, ignore_errors=True)
        self.add(name, efi_variables=False, **{"rollout_channel": channel.path.name, **variables})
        root = self.hosts[name].root
        for kernel in self.hosts[name].path("/efi/EFI/Linux").iterdir():
            kernel.unlink()
        host = Host(root, version=version, keyring=channel.signer.keyring)
        self.hosts[name] = make_bootable(
            host.install_foobar(channel.url, version=version, slots=slots), efi_variables=efi_variables
        )
        return host

    def join_ordinary(self, name, **variables):
        host = Host(self.directory / name, version=None)
        host.write("/usr/lib/os-release", "ID=debian\nVERSION_ID=13\n")
        self.inventory[name] = {"sysupdate_root": host.root, **variables}
        return host

    def read(self, name):
        """A JSON file, with its hosts by name."""
        document = json.loads((self.directory / name).read_text())
        return {**document, "hosts": {host["name"]: host for host in document["hosts"]}}


def history(host, **options):
    """The versions and the verdict of each trial, and the whole entries."""
    entries = run_module("sysupdate_info", root=host.root, offline=True, **options)["history"]
    return [(one["from_version"], one["to_version"], one["verdict"]) for one in entries], entries


def with_feature(host, channel, name="devel"):
    host.write(f"/usr/lib/sysupdate.d/{name}.feature", "[Feature]\nEnabled=true\n")
    host.write(f"/var/lib/{name}/{name}_1.raw", "feature")
    source = {"Type": "url-file", "Path": channel.url, "MatchPattern": f"{name}_@v.raw"}
    target = {"Type": "regular-file", "Path": f"/var/lib/{name}", "MatchPattern": f"{name}_@v.raw"}
    host.define(f"65-{name}", transfer={"Features": name}, source=source, target=target)
