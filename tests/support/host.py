"""Scratch hosts: a root directory and a real GPT image, made and read by sfdisk."""

import hashlib
import json
import os
import uuid
from pathlib import Path

from support.tools import require, run

MIB = 1 << 20
ROOT_TYPE = "4f68bce3-e8cd-4db1-96e7-fbcaf984b709"
VERITY_TYPE = "2c7357ed-ebd2-46d9-aec1-23d437ec2bf5"
SIGNATURE_TYPE = "41092b05-9fc8-4523-994f-2def0408b176"
GENERIC_TYPE = "0fc63daf-8483-4772-8e79-3d69d8477de4"


class Disk:
    def __init__(self, path):
        self.path = Path(path)

    def create(self, partitions):
        """`partitions` lists label, type and size in MiB."""
        require("sfdisk")
        with open(self.path, "wb") as file:
            file.truncate((sum(size for _, _, size in partitions) + 2) * MIB)
        lines = [f'size={size}MiB, type={kind}, name="{label}"\n' for label, kind, size in partitions]
        run("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", self.path, input="label: gpt\n" + "".join(lines))
        return self

    def report(self):
        return run("sfdisk", "--json", self.path)

    def partitions(self):
        return json.loads(self.report().stdout)["partitiontable"]["partitions"]

    def labels(self):
        return [partition.get("name", "") for partition in self.partitions()]

    def change(self, number, **fields):
        """The fields are label, type, uuid and attrs."""
        for field, value in fields.items():
            run("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", f"--part-{field}", self.path, number, value)

    def partition(self, label):
        """By its label or its number."""
        if isinstance(label, int):
            return self.partitions()[label - 1]
        return next(partition for partition in self.partitions() if partition.get("name") == label)

    def read(self, label, size):
        with open(self.path, "rb") as file:
            file.seek(self.partition(label)["start"] * 512)
            return file.read(size)

    def write(self, label, content):
        with open(self.path, "r+b") as file:
            file.seek(self.partition(label)["start"] * 512)
            file.write(content)

    def assert_sound(self):
        require("sgdisk")
        report = run("sgdisk", "-v", self.path)
        assert "No problems found" in report.stdout and not report.stderr, report.stdout + report.stderr


class Host:
    def __init__(self, root, *, version="1", keyring=None):
        self.root = Path(root)
        self.disk = Disk(self.root / "disk.img")
        if version:
            self.boot(version)
        if keyring:
            self.write("/etc/systemd/import-pubring.gpg", Path(keyring).read_bytes())

    def path(self, path):
        return self.root / str(path).lstrip("/")

    def write(self, path, content=""):
        file = self.path(path)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return file

    def names(self, path):
        return sorted(os.listdir(self.path(path))) if self.path(path).exists() else []

    def boot(self, version):
        self.write("/usr/lib/os-release", f"ID=foobar\nVERSION_ID=1\nIMAGE_ID=foobarOS\nIMAGE_VERSION={version}\n")

    def define(self, name, *, source, target, transfer=None, directory="/usr/lib/sysupdate.d"):
        """Writes NAME.transfer from one mapping of keys to values per section."""
        lines = []
        for section, settings in (("Transfer", transfer or {}), ("Source", source), ("Target", target)):
            lines += [f"[{section}]", *(f"{key}={value}" for key, value in settings.items())]
        return self.write(f"{directory}/{name}.transfer", "\n".join(lines) + "\n")

    def snapshot(self):
        """Every path below the root with its content's hash or its link's destination."""
        state = {}
        for directory, subdirectories, files in os.walk(self.root):
            for path in (Path(directory, name) for name in subdirectories + files):
                content = hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None
                state[str(path.relative_to(self.root))] = os.readlink(path) if path.is_symlink() else content
        return state

    def install_foobar(self, url, *, version="1", slots=2, slot_mib=2):
        """The first example of sysupdate.d(5) on a disk image: verity, root and kernel, with `version` installed."""
        spare = ["_empty"] * (slots - 1)
        self.disk.create(
            [(label, VERITY_TYPE, 1) for label in (f"foobarOS_{version}_verity", *spare)]
            + [(label, ROOT_TYPE, slot_mib) for label in (f"foobarOS_{version}", *spare)]
        )
        self.disk.write(f"foobarOS_{version}_verity", foobar_content("verity", version))
        self.disk.write(f"foobarOS_{version}", foobar_content("root", version))
        self.write(f"/efi/EFI/Linux/foobarOS_{version}.efi", foobar_content("kernel", version))
        protect = {"ProtectVersion": "%A"}
        for name, part, label, kind in (
            ("50-verity", "verity", "foobarOS_@v_verity", "root-x86-64-verity"),
            ("60-root", "root", "foobarOS_@v", "root-x86-64"),
        ):
            source = {"Type": "url-file", "Path": url, "MatchPattern": f"foobarOS_@v_@u.{part}.xz"}
            target = {"Type": "partition", "Path": "/disk.img", "MatchPattern": label, "MatchPartitionType": kind}
            self.define(name, transfer=protect, source=source, target={**target, "PartitionFlags": 0, "ReadOnly": 1})
        self.define(
            "70-kernel",
            transfer=protect,
            source={"Type": "url-file", "Path": url, "MatchPattern": "foobarOS_@v.efi"},
            target={
                "Type": "regular-file",
                "Path": "/EFI/Linux",
                "PathRelativeTo": "boot",
                "MatchPattern": "foobarOS_@v+@l-@d.efi \\\n  foobarOS_@v+@l.efi \\\n  foobarOS_@v.efi",
                "Mode": "0644",
                "TriesLeft": 3,
                "TriesDone": 0,
                "InstancesMax": 2,
            },
        )
        return self


def foobar_content(part, version):
    return hashlib.shake_128(f"{part} {version}".encode()).digest(20_000)


def foobar_uuid(part, version):
    return uuid.uuid5(uuid.NAMESPACE_OID, f"{part} {version}")


def foobar_release(version):
    """The files of one release, for `Repository.publish`."""
    files = {f"foobarOS_{version}.efi": foobar_content("kernel", version)}
    for part in ("verity", "root"):
        files[f"foobarOS_{version}_{foobar_uuid(part, version)}.{part}.xz"] = foobar_content(part, version)
    return files
