"""The framing of OpenPGP public keys: armour, keyboxes and packets. All checking is left to GnuPG."""

from __future__ import annotations

import base64
import binascii
import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .._errors import ErrorCode, FleetError
from .text import decode_text

_SIGNATURE, _SECRET_KEY, _PUBLIC_KEY, _SECRET_SUBKEY = 2, 5, 6, 7
_USER_ID, _PUBLIC_SUBKEY, _USER_ATTRIBUTE = 13, 14, 17
_KEY_REVOCATION = b"\x20"
# The subpacket that appoints a revoker has a length, a type, a class, an algorithm and a fingerprint.
# A key ID is the end of a fingerprint of 20 bytes, and the start of one of 32.
_REVOKER = re.compile(rb"(?=\x17[\x0c\x8c][\x80-\xff].{13}(.{8})|\x23[\x0c\x8c][\x80-\xff].(.{8}))", re.DOTALL)
_HASHES = {2: "sha1", 8: "sha256", 9: "sha384", 10: "sha512", 11: "sha224"}
_KEYBOX_OPENPGP = 2
_ARMOUR_LINE = re.compile(r"(BEGIN|END) PGP (?:PUBLIC|PRIVATE) KEY BLOCK-----")
_HINT = "Export the public key with gpg --export."


class _Packet(NamedTuple):
    tag: int
    body: bytes

    @property
    def is_key_revocation(self) -> bool:
        return self.tag == _SIGNATURE and self.body[1:2] == _KEY_REVOCATION

    def encode(self) -> bytes:
        return bytes([0xC0 | self.tag, 0xFF]) + len(self.body).to_bytes(4, "big") + self.body


# A key's parts (itself, user IDs and subkeys), each with its signatures as an ordered set.
_Key = dict[_Packet, dict[_Packet, None]]


def merge_keys(sources: Mapping[str, bytes]) -> bytes:
    """One binary keyring from binary, armoured or keybox files, given by a name for messages.

    Copies of one key become one. GnuPG reads only the first copy, which would hide a revocation in a later one.
    """
    keys: dict[_Packet, _Key] = {}
    revocations: list[_Packet] = []
    for origin, data in sources.items():
        key: _Key | None = None
        signatures: dict[_Packet, None] = {}
        for packet in _packets(_binary(data, origin), origin):
            if packet.tag in (_SECRET_KEY, _SECRET_SUBKEY):
                raise FleetError(ErrorCode.INVALID_KEYRING, f"{origin} holds a secret key", hint=_HINT)
            if packet.tag == _PUBLIC_KEY:
                key = keys.setdefault(packet, {})
            if packet.is_key_revocation:
                revocations.append(packet)
            elif key is None:
                raise FleetError(ErrorCode.INVALID_KEYRING, f"{origin} does not start with a public key", hint=_HINT)
            elif packet.tag in (_PUBLIC_KEY, _USER_ID, _USER_ATTRIBUTE, _PUBLIC_SUBKEY):
                signatures = key.setdefault(packet, {})
            elif packet.tag == _SIGNATURE:
                signatures[packet] = None
    # A revocation certificate may stand alone, far from its key.
    return b"".join(
        packet.encode()
        for primary, key in keys.items()
        for part in sorted(key, key=lambda part: part.tag == _PUBLIC_SUBKEY)
        for packet in (part, *(_revocations_of(part, key, revocations) if part == primary else ()), *key[part])
    )


def require_key(keyring: bytes, origin: str) -> None:
    """For a keyring from `merge_keys` that is to replace a host's. GnuPG uses no key that lacks its own signature."""
    if not any(packet.tag == _SIGNATURE and not packet.is_key_revocation for packet in _packets(keyring, origin)):
        raise FleetError(ErrorCode.INVALID_KEYRING, f"there is no whole public key in {origin}", hint=_HINT)


def claims_revocation(keyring: bytes, *, of: str, by: str) -> bool:
    """Whether a keyring from `merge_keys` holds such a revocation, true or not. Keys are named by fingerprint."""
    is_that_key = False
    for packet in _packets(keyring, "the keyring"):
        if packet.tag == _PUBLIC_KEY:
            is_that_key = _fingerprint(packet).hex() == of.lower()
        elif is_that_key and packet.is_key_revocation and by[-16:].lower() in packet.body.hex():
            return True
    return False


def _revocations_of(primary: _Packet, key: _Key, revocations: list[_Packet]) -> list[_Packet]:
    """Those by the key itself or by a revoker that it names. GnuPG then finds out which are true.

    A revocation names only its issuer, by key ID, which for a version 4 key is the end of its fingerprint.
    """
    own = _fingerprint(primary)[-8:]
    revokers = {old or new for packet in key[primary] for old, new in _REVOKER.findall(packet.body)}
    return sorted(
        packet
        for packet in set(revocations)
        if own in packet.body or (any(each in packet.body for each in revokers) and _may_be_about(primary, packet.body))
    )


def _may_be_about(primary: _Packet, revocation: bytes) -> bool:
    """One revoker serves many keys. A signature repeats the first two bytes of its digest, which tells them apart."""
    key, algorithm = _as_hashed(primary), _HASHES.get(int.from_bytes(revocation[3:4], "big"))
    if not key or not algorithm or revocation[0] != 4:
        return True
    hashed_end = 6 + int.from_bytes(revocation[4:6], "big")
    start = hashed_end + 2 + int.from_bytes(revocation[hashed_end : hashed_end + 2], "big")
    content = key + revocation[:hashed_end] + b"\4\xff" + hashed_end.to_bytes(4, "big")
    return hashlib.new(algorithm, content, usedforsecurity=False).digest()[:2] == revocation[start : start + 2]


def _fingerprint(primary: _Packet) -> bytes:
    key = _as_hashed(primary)
    return key and hashlib.sha1(key, usedforsecurity=False).digest()


def _as_hashed(primary: _Packet) -> bytes:
    """Empty unless the key is of version 4."""
    if primary.body[:1] != b"\4" or len(primary.body) >= 1 << 16:
        return b""
    return b"\x99" + len(primary.body).to_bytes(2, "big") + primary.body


def _binary(data: bytes, origin: str) -> bytes:
    if data[8:12] == b"KBXf":
        return b"".join(_keybox_blocks(data, origin))
    if not data or (data[0] & 0x80 and not data.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"))):
        return data
    blocks = list(_armoured_blocks(decode_text(data, origin).lines, origin))
    if not blocks:
        raise FleetError(ErrorCode.INVALID_KEYRING, f"{origin} holds no OpenPGP key", hint=_HINT)
    return b"".join(blocks)


def _armoured_blocks(lines: tuple[str, ...], origin: str) -> Iterator[bytes]:
    body: list[str] | None = None
    for number, line in enumerate(lines, 1):
        # Files joined without a final newline have an end and a beginning on one line.
        edges = _ARMOUR_LINE.findall(line)
        for edge in edges:
            if edge == "END" and body is not None:
                if not any(body):
                    problem = f"{origin}:{number}: the armour is empty, or has lost its line breaks"
                    raise FleetError(
                        ErrorCode.INVALID_KEYRING, problem, hint="In YAML, start the key with | and not >."
                    )
                try:
                    yield base64.b64decode("".join(body).encode(errors="replace"), validate=True)
                except binascii.Error as error:
                    raise FleetError(
                        ErrorCode.INVALID_KEYRING, f"{origin}:{number}: damaged armour", hint=_HINT
                    ) from error
            body = [] if edge == "BEGIN" else None
        is_header_or_checksum = ":" in line or (line.strip().startswith("=") and len(line.strip()) == 5)
        if body is not None and not edges and not is_header_or_checksum:
            body.append(line.strip())
    if body is not None:
        raise FleetError(ErrorCode.INVALID_KEYRING, f"{origin} ends inside a key", hint=_HINT)


def _keybox_blocks(data: bytes, origin: str) -> Iterator[bytes]:
    """`gpg --keyring FILE --import` makes this format when FILE does not exist yet."""
    position = 0
    while position < len(data):
        size, start, length = (int.from_bytes(data[position + at : position + at + 4], "big") for at in (0, 8, 12))
        if size < 16 or position + size > len(data):
            raise FleetError(ErrorCode.INVALID_KEYRING, f"{origin}: damaged keybox at byte {position}", hint=_HINT)
        if data[position + 4] == _KEYBOX_OPENPGP:
            yield data[position : position + size][start : start + length]
        position += size


def _packets(data: bytes, origin: str) -> Iterator[_Packet]:
    position = 0
    while position < len(data):
        first, second, third = data[position : position + 3].ljust(3, b"\0")
        if not first & 0x40:
            tag, header = first >> 2 & 0xF, 1 + (1 << (first & 3))
            length = int.from_bytes(data[position + 1 : position + header], "big")
        elif second < 192:
            tag, header, length = first & 0x3F, 2, second
        elif second < 224:
            tag, header, length = first & 0x3F, 3, (second - 192 << 8) + third + 192
        else:
            tag, header, length = first & 0x3F, 6, int.from_bytes(data[position + 2 : position + 6], "big")
        if not first & 0x80 or position + header + length > len(data):
            raise FleetError(
                ErrorCode.INVALID_KEYRING, f"{origin}: damaged OpenPGP packet at byte {position}", hint=_HINT
            )
        yield _Packet(tag, data[position + header : position + header + length])
        position += header + length
