"""Builds real extensions: trees, file system images and GPT images, with verity and signatures."""

import base64
import json
import os
import shutil
import tempfile
import time
import uuid
from pathlib import Path

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.disk.partition_types import partition_type
from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import native_architecture
from support.host import MIB
from support.tools import require, run

RELEASE_DIRECTORIES = {"sysext": "usr/lib/extension-release.d", "confext": "etc/extension-release.d"}


def make_tree(path, name, *, release="ID=_any\n", files=None, kind="sysext"):
    """By default it has one file, usr/share/NAME or etc/NAME, that holds its name."""
    if files is None:
        files = {f"usr/share/{name}" if kind == "sysext" else f"etc/{name}": name}
    if release is not None:
        files = {**files, f"{RELEASE_DIRECTORIES[kind]}/extension-release.{name}": release}
    for file, content in files.items():
        Path(path, file).parent.mkdir(parents=True, exist_ok=True)
        Path(path, file).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(path)


def pack(tree, image, file_system="erofs"):
    Path(image).parent.mkdir(parents=True, exist_ok=True)
    Path(image).unlink(missing_ok=True)
    command = {
        "erofs": ("mkfs.erofs", image, tree),
        "squashfs": ("mksquashfs", tree, image, "-quiet"),
        "ext4": ("mkfs.ext4", "-q", "-b", "4096", "-d", tree, image, "2M"),
    }[file_system]
    require(command[0])
    run(*command)
    return Path(image)


def make_image(image, name, *, file_system="erofs", top="", **contents):
    """`top` is the directory of the tree that becomes the root of the file system."""
    with tempfile.TemporaryDirectory() as scratch:
        return pack(make_tree(Path(scratch, "tree"), name, **contents) / top, image, file_system)


def make_gpt(image, partitions, *, sector_size=512):
    """Each partition is a mapping with type and content, and optionally name, uuid and attrs as for sfdisk."""
    require("sfdisk")
    lines, offset = [], MIB
    Path(image).parent.mkdir(parents=True, exist_ok=True)
    with open(image, "wb") as file:
        for partition in partitions:
            size = (len(partition["content"]) // MIB + 1) * MIB
            os.pwrite(file.fileno(), partition["content"], offset)
            fields = {**partition, "type": partition_type(partition["type"], native_architecture())}
            fields |= {"start": offset // sector_size, "size": size // sector_size}
            lines.append(", ".join(f"{key}={value}" for key, value in fields.items() if key != "content"))
            offset += size
        file.truncate(offset + MIB)
    script = "label: gpt\n" + "\n".join(lines) + "\n"
    if sector_size == 512:
        run("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", image, input=script)
    else:
        device = run("losetup", "--find", "--show", "--sector-size", sector_size, image).stdout.strip()
        try:
            run("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", device, input=script)
        finally:
            run("losetup", "--detach", device)
    return Path(image)


def add_verity(image):
    """Writes NAME.verity and NAME.roothash beside NAME.raw, and returns the root hash."""
    require("veritysetup")
    root_hash = image.with_suffix(".roothash")
    run("veritysetup", "format", "--root-hash-file", root_hash, image, image.with_suffix(".verity"))
    return root_hash.read_text().strip()


class VerityKey:
    def __init__(self, directory, name):
        require("openssl")
        self.key, self.certificate = Path(directory, f"{name}.key"), Path(directory, f"{name}.crt")
        request = ("req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}")
        run("openssl", *request, "-keyout", self.key, "-out", self.certificate)

    def sign(self, root_hash):
        options = ("-noattr", "-binary", "-outform", "DER", "-inkey", self.key, "-signer", self.certificate)
        return run("openssl", "smime", "-sign", *options, input=root_hash.encode(), text=False).stdout


def make_verity_gpt(image, name, *, key=None, designator="root", **contents):
    with tempfile.TemporaryDirectory() as scratch:
        data = make_image(Path(scratch, "data.raw"), name, top="usr" if designator == "usr" else "", **contents)
        os.truncate(data, MIB)
        root_hash = add_verity(data)
        partitions = [
            {"type": designator, "content": data.read_bytes(), "uuid": uuid.UUID(root_hash[:32])},
            {
                "type": f"{designator}-verity",
                "content": data.with_suffix(".verity").read_bytes(),
                "uuid": uuid.UUID(root_hash[32:]),
            },
        ]
    if key:
        document = {"rootHash": root_hash, "signature": base64.b64encode(key.sign(root_hash)).decode()}
        partitions.append({"type": f"{designator}-verity-sig", "content": json.dumps(document).encode()})
    return make_gpt(image, partitions)


def mounts_below(path):
    targets = json.loads(run("findmnt", "--json", "--list", "--output", "TARGET").stdout)["filesystems"]
    return sorted(os.path.relpath(m["target"], path) for m in targets if m["target"].startswith(f"{path}/"))


def loop_devices(directory, *, expected=0):
    """How many have a file below `directory`. The kernel frees them a moment late, so this waits for `expected`."""
    deadline = time.monotonic() + 20
    # The kernel knows a file's path only up to its mount point, and a deleted file is not found by its inode.
    inodes = {str(path.lstat().st_ino) for path in Path(directory).rglob("*.raw")}
    while True:
        lines = run("losetup", "--list", "--noheadings", "--output", "BACK-INO,BACK-FILE").stdout.splitlines()
        count = sum(line.split()[0] in inodes or f"{directory}/" in line for line in lines if line.strip())
        if count == expected or time.monotonic() > deadline:
            return count
        time.sleep(0.05)


class Extensions:
    """The extensions of one scratch host."""

    def __init__(self, host):
        self.host = host

    def directory(self, name, *, at=None, **contents):
        return make_tree(self._place(at, name, contents), name, **contents)

    def image(self, name, *, at=None, **contents):
        return make_image(self._place(at, f"{name}.raw", contents), name, **contents)

    def remove(self, name):
        shutil.rmtree(self.host.path(f"/var/lib/extensions/{name}"))

    def _place(self, at, file_name, contents):
        directory = "confexts" if contents.get("kind") == "confext" else "extensions"
        return self.host.path(at or f"/var/lib/{directory}/{file_name}")
