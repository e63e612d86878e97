"""Packages from a Debian mirror. Debian's signature covers the index, and the index has the hash of each package."""

from __future__ import annotations

import base64
import contextlib
import hashlib
import io
import lzma
import re
import subprocess
import tarfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from ....module_utils._errors import ErrorCode, FleetError, os_errors_at
from ....module_utils._formats.openpgp import merge_keys
from ....module_utils._formats.urls import authorization_in, join_url, printable_url
from ....module_utils._system.files.root import Root
from ....module_utils._system.http.client import HttpClient
from ....module_utils._system.http.options import HttpBackend, HttpOptions
from ....module_utils._system.http.patience import Patience
from ....module_utils._system.http.transport import DownloadError
from ....module_utils._system.machine import CommandResult, Machine, find_program
from ....module_utils._system.openpgp.signature import verify_signature
from .packing import Tree, read_tree

SUITE = "trixie"
PUBLIC_MIRROR = "http://deb.debian.org/debian"

_KEYS = Path(__file__).with_name("debian-keys.asc")
_LARGEST_RELEASE = 4 << 20
_TIMEOUT = 20
_ATTEMPTS = 3
_SIGNED_TEXT = re.compile(
    rb"-----BEGIN PGP SIGNED MESSAGE-----\n(?:.+\n)*\n(?P<text>(?s:.*?))\n"
    rb"-----BEGIN PGP SIGNATURE-----\n(?:.+\n)*\n(?P<signature>(?:[A-Za-z0-9+/][A-Za-z0-9+/=]*\n)+)"
)


@dataclass(frozen=True)
class Deb:
    name: str
    version: str
    source: str
    sha256: str
    tree: Tree


def fetch_packages(mirror: str, proxy: str | None, architecture: str, names: Sequence[str]) -> list[Deb]:
    """`architecture` is Debian's name for it, and `proxy` is spelled as for apt."""
    with _downloads(mirror, proxy) as get:

        def checked(path: str, size: str, sha256: str) -> bytes:
            content = get(path, int(size))
            if hashlib.sha256(content).hexdigest() != sha256:
                where = printable_url(join_url(mirror, path))
                raise FleetError(ErrorCode.CHECKSUM_MISMATCH, f"{where} does not have the hash that Debian signed")
            return content

        origin = printable_url(join_url(mirror, f"dists/{SUITE}/InRelease"))
        release = _verified(get(f"dists/{SUITE}/InRelease", _LARGEST_RELEASE), origin)
        path = f"main/binary-{architecture}/Packages.xz"
        listed = re.search(rf"^ ([0-9a-f]{{64}}) +(\d+) {re.escape(path)}$", release, re.MULTILINE)
        if not listed or f"\nCodename: {SUITE}\n" not in release:
            raise FleetError(ErrorCode.INVALID_MANIFEST, f"{origin} is not that of Debian {SUITE} for {architecture}")
        index = b"\n" + lzma.decompress(checked(f"dists/{SUITE}/{path}", listed[2], listed[1]))
        debs = []
        for name in names:
            fields = _stanza(index, name, origin)
            content = checked(fields["Filename"], fields["Size"], fields["SHA256"])
            source = fields.get("Source", name).split()[0]
            debs.append(Deb(name, fields["Version"], source, fields["SHA256"], _data(content, name)))
        return debs


def _verified(in_release: bytes, origin: str) -> str:
    """The text is cut out first and then checked, so nothing is read that the signature does not cover."""
    if not (find_program("gpgv") or find_program("gpg")):
        raise FleetError(
            ErrorCode.MISSING_PROGRAM, "the controller has neither gpgv nor gpg to check Debian's signature"
        )
    try:
        parts = _SIGNED_TEXT.match(in_release)
        signature = base64.b64decode(parts["signature"]) if parts else b""
    except ValueError:
        parts = None
    if not parts:
        raise FleetError(ErrorCode.MISSING_SIGNATURE, f"{origin} is not a signed text")
    keyring = merge_keys({_KEYS.name: _KEYS.read_bytes()})
    controller = Machine(root=Root("/"), run=_run, warn=lambda text: None)
    try:
        verify_signature(controller, data=parts["text"], signature=signature, keyring=keyring, origin=origin)
    except FleetError as error:
        # Its hint speaks to someone who publishes images.
        raise FleetError(error.code, error.message) from None
    return parts["text"].decode()


def _run(argv: Sequence[str], stdin: bytes | None = None) -> CommandResult:
    process = subprocess.run(argv, input=stdin or b"", capture_output=True, check=False)
    return CommandResult(process.returncode, process.stdout, process.stderr.decode(errors="replace"))


def _stanza(index: bytes, name: str, origin: str) -> dict[str, str]:
    """The last one, because the index lists an older version first where it has two."""
    start = index.rfind(f"\nPackage: {name}\n".encode())
    if start < 0:
        raise FleetError(ErrorCode.INVALID_MANIFEST, f"the index of {origin} has no package {name}")
    end = index.find(b"\n\n", start)
    return dict(re.findall(r"^([\w-]+): (.*)", index[start : end if end > 0 else None].decode(), re.MULTILINE))


def _data(deb: bytes, name: str) -> Tree:
    """A package is an ar archive: each member has a header of 60 bytes and starts at an even offset."""
    position = len(b"!<arch>\n")
    while header := deb[position : position + 60]:
        start, size = position + 60, int(header[48:58])
        if header.startswith(b"data.tar"):
            with tarfile.open(fileobj=io.BytesIO(deb[start : start + size]), mode="r|*") as tar:
                return read_tree(tar)
        position = start + size + size % 2
    raise FleetError(ErrorCode.INVALID_ARCHIVE, f"the package {name} has no data")


@contextlib.contextmanager
def _downloads(mirror: str, proxy: str | None) -> Iterator[Callable[[str, int], bytes]]:
    """Gives a function that reads a file of the mirror, and stops soon after a size."""
    is_direct = proxy in ("DIRECT", "false")
    client = HttpClient(
        HttpOptions(
            backend=HttpBackend.AUTO,
            timeout=_TIMEOUT,
            proxy=None if is_direct else proxy,
            use_proxy=not is_direct,
            ca_path=None,
            client_cert=None,
            client_key=None,
        )
    )

    def download(url: str, size: int) -> bytes:
        content = bytearray()
        with contextlib.closing(client.request("GET", url, {}, authorization_in(url))) as response:
            patience, since = Patience(_TIMEOUT), time.monotonic()
            while len(content) <= size and (piece := response.read(1 << 20)):
                content += piece
                patience.note_read(time.monotonic() - since, len(piece), len(piece))
                patience.check()
                since = time.monotonic()
            if len(content) < min(size, int(response.headers.get("content-length") or 0)):
                raise DownloadError("the connection broke", is_transient=True)
        return bytes(content)

    def get(path: str, size: int) -> bytes:
        url, attempt = join_url(mirror, path), 1
        if url.startswith("file:"):
            with os_errors_at(url), open(unquote(urlsplit(url).path), "rb") as file:
                return file.read(size + 1)
        while True:
            try:
                return download(url, size)
            except DownloadError as error:
                if not error.is_transient or attempt == _ATTEMPTS:
                    raise FleetError(error.code, f"{printable_url(url)}: {error.message}") from None
            time.sleep(attempt / 2)
            attempt += 1

    with contextlib.closing(client):
        yield get
