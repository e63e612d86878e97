"""The certificates in verity.d, which vouch for a verity root hash where the kernel's keyring does not."""

from __future__ import annotations

import contextlib
import os

from ..._errors import FleetError
from ..files.root import Root, read_file
from .libcrypto import is_signed_by

_DIRECTORIES = ("/etc/verity.d", "/run/verity.d", "/usr/local/lib/verity.d", "/usr/lib/verity.d")


def is_certified(root: Root, root_hash: str, signature: bytes, *, at_boot: bool = False) -> bool:
    """Raises FleetError if there are certificates, but the signature cannot be held against them."""
    certificates = _certificates(root, at_boot=at_boot)
    return bool(certificates) and is_signed_by(certificates, content=root_hash.encode(), signature=signature)


def _certificates(root: Root, *, at_boot: bool) -> list[bytes]:
    found: dict[str, bytes] = {}
    for directory in _DIRECTORIES:
        for name in root.names(directory):
            if name in found or name.startswith(".") or not name.endswith(".crt"):
                continue
            # As in systemd, what cannot be read is passed over.
            with contextlib.suppress(FleetError, OSError):
                path = root.resolve(f"{directory}/{name}")
                if at_boot and (root.is_volatile(root.resolve(directory)) or root.is_volatile(path)):
                    continue
                if path == root.resolve("/dev/null"):
                    found[name] = b""
                elif os.path.isfile(path):
                    found[name] = read_file(path) or b""
    # An empty file or a link to /dev/null masks the certificates of that name.
    return [content for content in found.values() if content]
