"""Makes a runtime of an operator's own archive of Python, such as one of python-build-standalone's."""

from __future__ import annotations

import gzip
import io
import lzma
import posixpath
import re
import shlex
import tarfile

from ....module_utils._errors import ErrorCode, FleetError
from ....module_utils._payload.compression.libzstd import decompress_frame, load_libzstd
from ....module_utils._payload.compression.zstd import is_zstd
from ....module_utils._system.runtime import GPGV
from .packing import (
    DAMAGE,
    PYTHON,
    Archive,
    File,
    Link,
    Tree,
    as_archive,
    launcher,
    pack,
    read_tree,
    with_host_certificates,
)

ANY_ARCHITECTURE = "any"

_FOLDER = "own"
_ELF_MACHINES = {62: "x86-64", 183: "arm64", 3: "x86", 40: "arm", 243: "riscv64", 22: "s390x"}
# sha256sum cannot read back a name with these characters.
_UNSAFE_NAME = re.compile(r"^/|(^|/)\.{0,2}(/|$)|[\x00-\x1f\\\ud800-\udfff]")


def convert(content: bytes, origin: str) -> Archive:
    """One that the collection made is only checked, so it keeps its hash."""
    tree = _contained(_unpacked(content, origin), origin)
    if ours := as_archive(content, origin):
        return ours
    python = _shallowest(tree, r"bin/python3(\.\d+)?")
    if not python:
        hint = "Give an archive of an installed Python, such as python-build-standalone's install_only."
        raise FleetError(ErrorCode.INVALID_ARCHIVE, f"{origin} has no bin/python3", hint=hint)
    runtime = {f"{_FOLDER}/{name}": entry for name, entry in tree.items()}
    runtime[PYTHON] = launcher(f'"$TOP"/{_FOLDER}/{shlex.quote(python)} -Bs')
    if gpgv := _shallowest(tree, GPGV):
        runtime[GPGV] = launcher(f'"$TOP"/{_FOLDER}/{shlex.quote(gpgv)}')
    return pack(with_host_certificates(runtime), _architecture(tree), [])


def _unpacked(content: bytes, origin: str) -> Tree:
    try:
        if is_zstd(content[:4]):
            if not (library := load_libzstd()):
                hint = "Compress it with gzip or xz."
                raise FleetError(ErrorCode.MISSING_LIBRARY, f"the controller has no libzstd for {origin}", hint=hint)
            content = b"".join(decompress_frame(library, [content], window_log=30, piece_size=1 << 20))
        elif content.startswith(b"\x1f\x8b"):
            # tarfile stops before the checksum at the end.
            content = gzip.decompress(content)
        with tarfile.open(fileobj=io.BytesIO(content)) as tar:
            return read_tree(tar)
    except (*DAMAGE, lzma.LZMAError, OSError, ValueError):
        raise FleetError(ErrorCode.INVALID_ARCHIVE, f"{origin} is not a whole tar archive") from None


def _contained(tree: Tree, origin: str) -> Tree:
    """Root unpacks it, so nothing may lead out of it. Bytecode goes, since Python would write it anew."""
    kept: Tree = {}
    for name, entry in tree.items():
        parts = name.split("/")
        if _UNSAFE_NAME.search(name) or any("/".join(parts[:end]) in tree for end in range(1, len(parts))):
            raise FleetError(ErrorCode.INVALID_ARCHIVE, f"{origin} has the member {name!r}, which is not a safe path")
        if "__pycache__" not in parts and (isinstance(entry, File) or _stays_inside(name, entry)):
            kept[name] = entry
    return kept


def _stays_inside(name: str, link: Link) -> bool:
    """A .. after another name is refused too, because that name may be a link."""
    target = posixpath.normpath(posixpath.join(posixpath.dirname(name), link.destination))
    return target.split("/")[0] not in ("", "..") and not re.search(r"[^./][^/]*/\.\.(/|$)", link.destination)


def _shallowest(tree: Tree, pattern: str) -> str | None:
    names = (name for name in tree if re.fullmatch(f"(.*/)?{pattern}", name))
    return min(names, key=lambda name: (name.count("/"), name), default=None)


def _architecture(tree: Tree) -> str:
    """bin/python3 may be a script, so the largest program or library tells."""
    programs = (entry.content for entry in tree.values() if isinstance(entry, File) and entry.content[:4] == b"\x7fELF")
    header = max(programs, key=len, default=b"")[:20]
    return _ELF_MACHINES.get(int.from_bytes(header[18:], "big" if header[5:6] == b"\2" else "little"), ANY_ARCHITECTURE)
