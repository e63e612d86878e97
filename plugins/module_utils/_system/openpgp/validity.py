"""What speaks against a signature today, whatever a gpgv says of it.

GnuPG judges a key as it is now. Sequoia judges it as it was at the time that the signature claims, which whoever has
stolen an old key is free to choose. The two also differ on weak algorithms and on the clock. So these rules are ours.
They can only refuse, and that is why they may believe what the host's keyring says without checking it.
"""

from __future__ import annotations

import math
import time
from collections.abc import Collection
from dataclasses import dataclass

from ..._formats.openpgp import (
    PUBLIC_SUBKEY,
    SUBKEY_REVOCATION,
    USER_ID,
    USER_REVOCATION,
    Field,
    Keyring,
    Packet,
    Signature,
)

_OF_A_FILE = (0x00, 0x01)
_WEAK_HASHES = {1: "MD5", 2: "SHA-1", 3: "RIPEMD-160"}
_RSA_AND_DSA = (b"\x01", b"\x03", b"\x11")
_FEWEST_BITS = 2048
# Sequoia's figure.
_CLOCK_TOLERANCE = 30 * 60
# Superseded, retired, and no longer the user's. Every gpgv checks a revocation for another reason, and heeds it.
_MILD_REASONS = (b"\x01", b"\x03", b"\x20")
_MAY_SIGN = 0x02


@dataclass(frozen=True)
class Signer:
    """`key` is the primary key itself, or one of its subkeys."""

    keyring: Keyring
    primary: Packet
    key: Packet

    def fault(self, checked_revokers: Collection[bytes]) -> str | None:
        """As the end of a sentence on the key. gpgv has judged the revocations by `checked_revokers`."""
        known = {primary.key_id: primary for primary in self.keyring.keys}
        for revocation in (*self.keyring.revocations_of(self.primary), *self._own(self.key, SUBKEY_REVOCATION)):
            if self.primary.key_id in revocation.issuers:
                if (revocation.field(Field.REASON) or b"")[:1] in _MILD_REASONS:
                    return "is revoked"
            elif revokers := [known[one] for one in revocation.issuers if one in known and one not in checked_revokers]:
                return f"is revoked by {revokers[0].fingerprint.hex().upper()}; this gpgv cannot check that revocation"
        if not (self._statements(self.primary) and self._statements(self.key)):
            return "lacks its own signature in the keyring"
        if self.end <= time.time():
            return "has expired"
        flags = next(filter(None, (one.field(Field.KEY_FLAGS) for one in self._statements(self.key))), None)
        if flags and not flags[0] & _MAY_SIGN:
            return "may not sign"
        if any(map(_is_weak, (self.primary, self.key))):
            return f"is too weak, with fewer than {_FEWEST_BITS} bits"
        return "is from the future; is the host's clock right?" if _created(self.key) > time.time() else None

    @property
    def end(self) -> float:
        """When it expires, with its primary key at the latest."""
        return min(map(self._end_of, (self.primary, self.key)))

    def _end_of(self, key: Packet) -> float:
        lifetime = next(filter(None, (one.number(Field.KEY_LIFETIME) for one in self._statements(key))), 0)
        return _created(key) + lifetime if lifetime else math.inf

    def _statements(self, key: Packet) -> list[Signature]:
        """The last word on a key, and for a primary key then that on each of its users. The newest comes first."""
        users = [] if key.tag == PUBLIC_SUBKEY else [one for one in self.keyring.keys[key] if one.tag == USER_ID]
        on_users = _newest_first([last for user in users for last in self._own(user)[:1]])
        on_key = [one for one in self._own(key) if one.type != SUBKEY_REVOCATION]
        return [*on_key[:1], *(one for one in on_users if one.type != USER_REVOCATION)]

    def _own(self, part: Packet, kind: int | None = None) -> list[Signature]:
        signatures = map(Signature.of, self.keyring.keys[self.primary][part])
        return _newest_first(
            [one for one in signatures if self.primary.key_id in one.issuers and kind in (None, one.type)]
        )


def signers_in(keyring: Keyring) -> list[Signer]:
    return [
        Signer(keyring, primary, part)
        for primary, key in keyring.keys.items()
        for part in key
        if part == primary or part.tag == PUBLIC_SUBKEY
    ]


def fault_of(signature: Signature) -> str | None:
    """As the end of a sentence on the signature."""
    made, lifetime = signature.number(Field.CREATED), signature.number(Field.LIFETIME)
    if signature.type not in _OF_A_FILE:
        return "is not that of a file"
    if weak := _WEAK_HASHES.get(signature.hash_algorithm):
        return f"rests on {weak}, which is too weak"
    if lifetime and made + lifetime <= time.time():
        return "has expired"
    return "is from the future; is the host's clock right?" if made > time.time() + _CLOCK_TOLERANCE else None


def _created(key: Packet) -> int:
    return int.from_bytes(key.body[1:5], "big")


def _is_weak(key: Packet) -> bool:
    start = 6 if key.body[:1] == b"\4" else 10
    # A modulus may be a few bits shorter than its nominal size.
    return key.body[5:6] in _RSA_AND_DSA and int.from_bytes(key.body[start : start + 2], "big") <= _FEWEST_BITS - 8


def _newest_first(signatures: list[Signature]) -> list[Signature]:
    """Of two from one second the later one in the keyring counts, as with GnuPG."""
    return sorted(signatures, key=lambda signature: signature.number(Field.CREATED))[::-1]
