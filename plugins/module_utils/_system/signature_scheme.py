"""What a way of signing manifests must offer. OpenPGP is the one that systemd knows."""

from __future__ import annotations

from typing import ClassVar, Protocol

from .._errors import FleetError
from .machine import Machine

MAX_SIGNATURE_SIZE = 256 << 10


class SignatureMismatchError(FleetError):
    """A trusted key signed something else, as happens for a moment while a repository is published."""


class SignatureScheme(Protocol):
    """A host's side. A signature is named like its file plus one of `suffixes`, which are tried in order."""

    suffixes: ClassVar[tuple[str, ...]]

    def __init__(self, machine: Machine, keyring: str | None) -> None: ...

    def verify(self, data: bytes, signature: bytes, origin: str) -> None:
        """Raises FleetError unless a trusted key vouches for `data`."""


class SigningKey(Protocol):
    """A publisher's side. Its signature is named like the file plus `suffix`."""

    suffix: str
    fingerprint: str
    public_key: str

    def sign(self, data: bytes, name: str) -> bytes:
        """`name` is that of the signature's file, which may call for another encoding."""

    def is_signature(self, content: bytes) -> bool:
        """Whether it is one of this scheme, by any key."""

    def has_signed(self, data: bytes, signature: bytes) -> bool: ...
