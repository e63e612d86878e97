"""The framing of OpenPGP keys and signatures: armour, keyboxes and packets. All cryptography is left to gpgv."""

from __future__ import annotations

import base64
import binascii
import contextlib
import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from .._errors import ErrorCode, FleetError
from .text import decode_text

_SIGNATURE, _SECRET_KEY, _PUBLIC_KEY, _SECRET_SUBKEY = 2, 5, 6, 7
USER_ID, PUBLIC_SUBKEY, _USER_ATTRIBUTE = 13, 14, 17
KEY_REVOCATION, SUBKEY_REVOCATION, USER_REVOCATION = 0x20, 0x28, 0x30
_HASHES = {2: "sha1", 8: "sha256", 9: "sha384", 10: "sha512", 11: "sha224"}
_KEYBOX_OPENPGP = 2
_ARMOUR_LINE = re.compile(r"(BEGIN|END) PGP (?:PUBLIC KEY BLOCK|PRIVATE KEY BLOCK|SIGNATURE)-----")
_HINT = "Export the public key with gpg --export."


class Field(IntEnum):
    """The subpackets of a signature that are read, by their numbers in RFC 9580."""

    CREATED = 2
    LIFETIME = 3
    KEY_LIFETIME = 9
    REVOKER = 12
    ISSUER = 16
    KEY_FLAGS = 27
    REASON = 29
    ISSUER_FINGERPRINT = 33


class Packet(NamedTuple):
    tag: int
    body: bytes

    def encode(self) -> bytes:
        return bytes([0xC0 | self.tag, 0xFF]) + len(self.body).to_bytes(4, "big") + self.body

    @property
    def as_hashed(self) -> bytes:
        """Of a key."""
        version = int.from_bytes(self.body[:1], "big")
        if version in (5, 6):
            return bytes([0x95 + version]) + len(self.body).to_bytes(4, "big") + self.body
        return b"\x99" + (len(self.body) & 0xFFFF).to_bytes(2, "big") + self.body

    @property
    def fingerprint(self) -> bytes:
        return hashlib.new(
            "sha256" if self.body[:1] > b"\4" else "sha1", self.as_hashed, usedforsecurity=False
        ).digest()

    @property
    def key_id(self) -> bytes:
        return _key_id(self.fingerprint)


@dataclass(frozen=True)
class Signature:
    """What a signature says of itself, true or not. `fields` are those that it covers, and `issuers` are key IDs."""

    packet: Packet
    type: int
    hash_algorithm: int
    fields: tuple[tuple[int, bytes], ...]
    issuers: frozenset[bytes]
    hashed: bytes = b""
    digest_start: bytes = b""

    @classmethod
    def of(cls, packet: Packet) -> Signature:
        body = packet.body.ljust(19, b"\0")
        if body[0] < 4:
            return cls(packet, body[2], body[16], ((Field.CREATED, body[3:7]),), frozenset({body[7:15]}))
        width = 4 if body[0] == 6 else 2
        hashed_end = 4 + width + int.from_bytes(body[4 : 4 + width], "big")
        end = hashed_end + width + int.from_bytes(body[hashed_end : hashed_end + width], "big")
        fields = tuple(_subpackets(body[4 + width : hashed_end]))
        issuers = frozenset(
            value if kind == Field.ISSUER else _key_id(value[1:])
            for kind, value in (*fields, *_subpackets(body[hashed_end + width : end]))
            if kind in (Field.ISSUER, Field.ISSUER_FINGERPRINT)
        )
        return cls(packet, body[1], body[3], fields, issuers, body[:hashed_end], body[end : end + 2])

    def field(self, kind: Field) -> bytes | None:
        return dict(self.fields).get(kind)

    def number(self, kind: Field) -> int:
        return int.from_bytes(self.field(kind) or b"", "big")

    def may_revoke(self, primary: Packet) -> bool:
        """A revocation does not name its key, but repeats the first two bytes of a digest that covers the key."""
        algorithm = _HASHES.get(self.hash_algorithm)
        if not algorithm or self.hashed[:1] != b"\4":
            return True
        content = primary.as_hashed + self.hashed + b"\4\xff" + len(self.hashed).to_bytes(4, "big")
        return hashlib.new(algorithm, content, usedforsecurity=False).digest()[:2] == self.digest_start


# A key's parts (itself, user IDs and subkeys), each with its signatures as an ordered set.
Key = dict[Packet, dict[Packet, None]]


class Keyring:
    """Copies of one key become one. GnuPG reads only the first copy, which would hide a revocation in a later one."""

    def __init__(self, sources: Mapping[str, bytes]) -> None:
        """From binary, armoured or keybox files, given by a name for messages."""
        self.keys: dict[Packet, Key] = {}
        # A revocation certificate may stand alone, far from its key.
        self._revocations: dict[Packet, Signature] = {}
        for origin, data in sources.items():
            self._read(data, origin)

    def revocations_of(self, primary: Packet) -> list[Signature]:
        """Those that claim to be by the key itself, or by a revoker that it names."""
        if not self._revocations:
            return []
        entitled = {primary.key_id, *(_key_id(value[2:]) for _packet, value in self._appointments(primary))}
        found = (one for _packet, one in sorted(self._revocations.items()) if one.issuers & entitled)
        return [revocation for revocation in found if revocation.may_revoke(primary)]

    def heed_revocations_in(self, other: Keyring) -> None:
        """Takes from `other` what revokes these keys or their subkeys, and nothing that would make a key count."""
        self._revocations.update(other._revocations)
        for primary in [primary for primary in self.keys if primary in other.keys]:
            key = self.keys[primary]
            key[primary].update({packet: None for packet, _value in other._appointments(primary)})
            for part in (part for part in other.keys[primary] if part in key):
                packets = other.keys[primary][part]
                key[part].update({one: None for one in packets if Signature.of(one).type == SUBKEY_REVOCATION})
        revokers = {issuer for key in self.keys for one in self.revocations_of(key) for issuer in one.issuers}
        for primary in (primary for primary in other.keys if primary.key_id in revokers):
            # Without a signature of its own, a key can revoke but vouches for nothing.
            self.keys.setdefault(primary, {primary: {}})

    def encode(self) -> bytes:
        return b"".join(
            packet.encode()
            for primary, key in self.keys.items()
            for part in sorted(key, key=lambda part: part.tag == PUBLIC_SUBKEY)
            for packet in (
                part,
                *(one.packet for one in (self.revocations_of(part) if part == primary else ())),
                *key[part],
            )
        )

    def _appointments(self, primary: Packet) -> list[tuple[Packet, bytes]]:
        signatures = map(Signature.of, self.keys[primary][primary])
        return [(one.packet, value) for one in signatures for kind, value in one.fields if kind == Field.REVOKER]

    def _read(self, data: bytes, origin: str) -> None:
        key: Key | None = None
        signatures: dict[Packet, None] = {}
        for packet in _packets(_binary(data, origin), origin):
            if packet.tag in (_SECRET_KEY, _SECRET_SUBKEY):
                raise FleetError(ErrorCode.INVALID_KEYRING, f"{origin} holds a secret key", hint=_HINT)
            if packet.tag == _PUBLIC_KEY:
                key = self.keys.setdefault(packet, {})
            if _is_key_revocation(packet):
                self._revocations[packet] = Signature.of(packet)
            elif key is None:
                raise FleetError(ErrorCode.INVALID_KEYRING, f"{origin} does not start with a public key", hint=_HINT)
            elif packet.tag in (_PUBLIC_KEY, USER_ID, _USER_ATTRIBUTE, PUBLIC_SUBKEY):
                signatures = key.setdefault(packet, {})
            elif packet.tag == _SIGNATURE:
                signatures[packet] = None


def merge_keys(sources: Mapping[str, bytes]) -> bytes:
    """One binary keyring from binary, armoured or keybox files, given by a name for messages."""
    return Keyring(sources).encode()


def describe_keys(keyring: bytes) -> dict[str, list[str]]:
    """The user IDs of each key, by its fingerprint in capitals."""
    return {
        primary.fingerprint.hex().upper(): [part.body.decode(errors="replace") for part in key if part.tag == USER_ID]
        for primary, key in Keyring({"the keyring": keyring}).keys.items()
    }


def read_signatures(data: bytes) -> list[Signature]:
    """Those in a binary or armoured file, as far as it is whole."""
    found: dict[Packet, None] = {}
    with contextlib.suppress(FleetError):
        for packet in _packets(_binary(data, ""), ""):
            found[packet] = None
    return [Signature.of(packet) for packet in found if packet.tag == _SIGNATURE]


def require_key(keyring: bytes, origin: str) -> None:
    """For a keyring from `merge_keys` that is to replace a host's. GnuPG uses no key that lacks its own signature."""
    if not any(packet.tag == _SIGNATURE and not _is_key_revocation(packet) for packet in _packets(keyring, origin)):
        raise FleetError(ErrorCode.INVALID_KEYRING, f"there is no whole public key in {origin}", hint=_HINT)


def _is_key_revocation(packet: Packet) -> bool:
    return packet.tag == _SIGNATURE and packet.body[1:2] == bytes([KEY_REVOCATION])


def _key_id(fingerprint: bytes) -> bytes:
    return fingerprint[:8] if len(fingerprint) > 20 else fingerprint[-8:]


def _subpackets(data: bytes) -> Iterator[tuple[int, bytes]]:
    position = 0
    while position < len(data):
        first = data[position]
        header = 1 if first < 192 else 2 if first < 255 else 5
        rest = int.from_bytes(data[position + 1 : position + header], "big")
        length = first if header == 1 else (first - 192 << 8) + rest + 192 if header == 2 else rest
        if content := data[position + header : position + header + length]:
            yield content[0] & 0x7F, content[1:]
        position += header + length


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


def _packets(data: bytes, origin: str) -> Iterator[Packet]:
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
        yield Packet(tag, data[position + header : position + header + length])
        position += header + length
