"""The archive that goes to a host: a .tar.gz with a description, a list of hashes, and bin/python3."""

from __future__ import annotations

import dataclasses
import gzip
import hashlib
import io
import json
import re
import tarfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ....module_utils._errors import ErrorCode, FleetError
from ....module_utils._system.runtime import DESCRIPTION, GPGV

PYTHON = "bin/python3"
DAMAGE = (tarfile.TarError, EOFError, zlib.error, gzip.BadGzipFile)

_FORMAT = 1
_SUMS = "SHA256SUMS"
_BLOCK = 4096
# Every file gets this time, so that the same packages make the same archive on every controller.
_TIME = 1_750_000_000
_SSL_ADDITION = b"""

# Added by imagefleet.linux.
import _host_certificates
_host_certificates.install(SSLContext)
"""


@dataclass(frozen=True)
class File:
    content: bytes
    is_executable: bool = False


@dataclass(frozen=True)
class Link:
    destination: str


Tree = dict[str, "File | Link"]


@dataclass(frozen=True)
class Package:
    name: str
    version: str
    source: str
    licences: list[str]
    sha256: str


@dataclass(frozen=True)
class Description:
    architecture: str
    has_gpgv: bool
    unpacked_size: int
    sums_sha256: str
    packages: list[Package]


@dataclass(frozen=True)
class Archive:
    content: bytes
    sha256: str
    description: Description

    @property
    def name(self) -> str:
        """That of its folder on a host."""
        return self.sha256[:32]


def launcher(command: str) -> File:
    """A script for bin/. It sets no variable of the environment, since the host's own programs would inherit that."""
    return File(f'#!/bin/sh\nexec {command} "$@"\n'.replace("$TOP", "${0%/bin/*}").encode(), is_executable=True)


def with_host_certificates(tree: Tree) -> Tree:
    """Makes its ssl module trust the host's CA store. That serves every module, and needs no SSL_CERT_FILE."""
    helper, changed = File(Path(__file__).with_name("host_certificates.py").read_bytes()), dict(tree)
    for name, entry in tree.items():
        if isinstance(entry, File) and (folder := re.fullmatch(r"(.*/python3\.\w+)/ssl\.py", name)):
            changed[name] = File(entry.content + _SSL_ADDITION)
            changed[f"{folder[1]}/_host_certificates.py"] = helper
    return changed


def pack(tree: Mapping[str, File | Link], architecture: str, packages: Sequence[Package]) -> Archive:
    files = {name: entry.content for name, entry in sorted(tree.items()) if isinstance(entry, File)}
    sums = "".join(f"{_sha256(content)}  {name}\n" for name, content in files.items()).encode()
    size = sum(len(content) + _BLOCK for content in files.values())
    description = Description(architecture, GPGV in tree, size, _sha256(sums), list(packages))
    text = json.dumps({"format": _FORMAT, **dataclasses.asdict(description)}, indent=2) + "\n"
    # The description comes first, so it can be read without unpacking the rest.
    entries = {DESCRIPTION: File(text.encode()), _SUMS: File(sums), **dict(sorted(tree.items()))}
    output = io.BytesIO()
    with (
        gzip.GzipFile(fileobj=output, mode="wb", compresslevel=6, mtime=0) as stream,
        tarfile.open(fileobj=stream, mode="w", format=tarfile.GNU_FORMAT) as tar,
    ):
        for name, entry in entries.items():
            member = tarfile.TarInfo(name)
            member.mtime = _TIME
            if isinstance(entry, Link):
                member.type, member.linkname, member.mode = tarfile.SYMTYPE, entry.destination, 0o777
                tar.addfile(member)
            else:
                member.size, member.mode = len(entry.content), 0o755 if entry.is_executable else 0o644
                tar.addfile(member, io.BytesIO(entry.content))
    return Archive(output.getvalue(), _sha256(output.getvalue()), description)


def as_archive(content: bytes, origin: str) -> Archive | None:
    """None if `pack` did not make it."""
    try:
        with tarfile.open(fileobj=io.BytesIO(content), mode="r|gz") as tar:
            first = tar.next()
            file = tar.extractfile(first) if first and first.name == DESCRIPTION and first.isreg() else None
            if not file:
                return None
            text = file.read()
    except DAMAGE:
        return None
    try:
        fields = json.loads(text)
        if fields.pop("format") != _FORMAT:
            raise ValueError
        description = Description(**{**fields, "packages": [Package(**package) for package in fields["packages"]]})
    except (ValueError, KeyError, TypeError, AttributeError):
        raise FleetError(
            ErrorCode.INVALID_ARCHIVE,
            f"{origin} has a {DESCRIPTION} that is not of format {_FORMAT}",
            hint="Make it again with this version of the collection.",
        ) from None
    return Archive(content, _sha256(content), description)


def read_tree(tar: tarfile.TarFile) -> Tree:
    """Its files and symbolic links, by their names without a leading ./ . A hard link becomes a copy."""
    tree: Tree = {}
    for member in tar:
        name = member.name.removeprefix("./")
        if member.issym():
            tree[name] = Link(member.linkname)
        elif member.islnk() and (original := tree.get(member.linkname.removeprefix("./"))):
            tree[name] = original
        elif member.isreg() and (file := tar.extractfile(member)):
            tree[name] = File(file.read(), is_executable=bool(member.mode & 0o100))
    return tree


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
