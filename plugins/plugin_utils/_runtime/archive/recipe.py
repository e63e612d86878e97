"""Which of Debian's files make the runtime, and how they are started on a host with any C library or none."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ....module_utils._system.runtime import GPGV
from .debian import Deb
from .packing import PYTHON, Archive, File, Link, Package, Tree, launcher, pack, with_host_certificates

# Part of the cached file's name. Raise it with every change to what it holds, and it is made again.
REVISION = 2


@dataclass(frozen=True)
class Port:
    name: str
    loader: str


PORTS = {"x86-64": Port("amd64", "ld-linux-x86-64.so.2"), "arm64": Port("arm64", "ld-linux-aarch64.so.1")}

_PYTHON = "python3.13"
PACKAGES = (
    *(f"{_PYTHON}-minimal", f"lib{_PYTHON}-minimal", f"lib{_PYTHON}-stdlib"),
    *("libbz2-1.0", "libc6", "libdb5.3t64", "libexpat1", "libffi8", "libgcc-s1", "liblzma5", "libncursesw6"),
    *("libreadline8t64", "libsqlite3-0", "libssl3t64", "libtinfo6", "libuuid1", "libzstd1", "zlib1g"),
    *("gpgv", "libgcrypt20", "libgpg-error0"),
    # These two give only the texts of licences.
    *("base-files", "gcc-14-base"),
)
# For the source packages whose copyright file is free text.
_MAIN_LICENCES = {_PYTHON: "PSF-2.0", "libgcrypt20": "LGPL-2.1+", "gcc-14": "GPL-3+ with the GCC runtime exception"}
_PLACES = (
    (rf"usr/bin/({re.escape(_PYTHON)}|gpgv)", r"libexec/\1"),
    (r"(?:usr/)?lib/\w+-linux-gnu/([^/]+\.so\.[^/]+)", r"lib/\1"),
    (rf"usr/(lib/{re.escape(_PYTHON)}/.+)", r"\1"),
    (r"usr/share/common-licenses/(.+)", r"licences/common/\1"),
)
# sitecustomize is a link into /etc, and EXTERNALLY-MANAGED advises apt.
_LEFT_OUT = re.compile(r"/(test/|sitecustomize|EXTERNALLY|lib-dynload/(_test|_ctypes_test|_?xx)|libmvec|libthread_db)")


def assemble(debs: Sequence[Deb], architecture: str) -> Archive:
    installed = {name: entry for deb in debs for name, entry in deb.tree.items()}
    tree: Tree = {}
    for name, entry in installed.items():
        for pattern, place in _PLACES:
            if (match := re.fullmatch(pattern, name)) and not _LEFT_OUT.search(name):
                tree[match.expand(place)] = entry
    # The loader is named on the command line, so the programs need nothing of the host but its kernel.
    loader = f'"$TOP/lib/{PORTS[architecture].loader}" --library-path "$TOP/lib" --argv0 "$0"'
    tree[PYTHON] = launcher(f'{loader} "$TOP/libexec/{_PYTHON}" -Bs')
    tree[GPGV] = launcher(f'{loader} "$TOP/libexec/gpgv"')
    packages = []
    for deb in sorted(debs, key=lambda deb: deb.name):
        tree[f"licences/{deb.name}"] = text = _copyright(installed, deb.name)
        licences = _licences(text.content.decode(errors="replace")) or [_MAIN_LICENCES.get(deb.source, "see its text")]
        packages.append(Package(deb.name, deb.version, deb.source, licences, deb.sha256))
    return pack(with_host_certificates(tree), architecture, packages)


def _copyright(installed: Tree, package: str) -> File:
    """Packages from one source often share a folder of documents."""
    link = installed.get(f"usr/share/doc/{package}")
    owner = posixpath.basename(link.destination) if isinstance(link, Link) else package
    file = installed.get(f"usr/share/doc/{owner}/copyright")
    return file if isinstance(file, File) else File(f"See the Debian package {owner}.\n".encode())


def _licences(text: str) -> list[str]:
    """The names in a machine-readable copyright file, which cover the whole source package."""
    is_machine_readable = text.startswith("Format:")
    return sorted(set(re.findall(r"^License: *(\S.*?) *$", text, re.MULTILINE))) if is_machine_readable else []
