"""Keeps secret keys out of a served folder, and out of the options that messages quote."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.manifest import MANIFEST_NAME
from .folder import Folder
from .record import RECORD_NAME

_BYTES_SEARCHED = 256 << 10
# The armour of OpenPGP, PEM and OpenSSH with some of its body, and the files of gpg-agent, age, minisign and signify.
_TEXT_KEY = re.compile(
    rb"-----BEGIN [A-Z0-9 ]{0,30}PRIVATE KEY(?: BLOCK)?-----.{0,500}?[A-Za-z0-9+/]{40}|AGE-SECRET-KEY-1[A-Z0-9]{50}"
    rb"|untrusted comment: [a-z ]{0,30}secret key|Key: \((?:protected-)?private-key",
    re.DOTALL,
)
# Each of those has one of these, which are many times as quick to look for.
_TEXT_MARKS = (b"PRIVATE KEY", b"AGE-SECRET-KEY-1", b"untrusted comment: ", b"private-key")
_AGENT_KEYS = (b"(11:private-key", b"(21:protected-private-key")
# A packet of a secret key or subkey, with its length, a version, a time and a known algorithm.
_OPENPGP_KEY = re.compile(
    rb"(?:[\x94\x9c](.)|[\x95\x9d](..)|\xc5([\0-\xbf])|\xc5([\xc0-\xdf].))(?=[\4-\6].{4}[\1\x11\x13\x16\x1b\x1c])",
    re.DOTALL,
)
# What follows a key: a user ID or a signature, in the old form or the new.
_NEXT_PACKETS = (b"\xb4", b"\x88", b"\x89", b"\xcd", b"\xc2")


def refuse_secret_keys(params: Mapping[str, Any]) -> None:
    for option, value in params.items():
        if option != "secret_key" and re.search("PRIVATE KEY(?: BLOCK)?-----", str(value)):
            raise FleetError(
                ErrorCode.INVALID_OPTION,
                f"{option} is given the text of a secret key",
                hint="Only the option secret_key takes one.",
            )


def require_no_secret_key(folder: Folder) -> None:
    """A web server hands out hidden and unlisted files too."""
    for name in folder.names():
        if name not in (MANIFEST_NAME, RECORD_NAME) and folder.has(name) and _is_secret_key(folder.path_of(name)):
            raise FleetError(
                ErrorCode.INVALID_PAYLOAD,
                f"{folder.path_of(name)} holds a secret key, and the folder is served to hosts",
                hint="Move it out. If it has been served, replace the key.",
            )


def _is_secret_key(path: str) -> bool:
    try:
        with open(path, "rb", buffering=0) as file:
            start = file.read(_BYTES_SEARCHED)
    except (FileNotFoundError, PermissionError):
        # Somebody's upload in progress. A payload that cannot be read is refused when it is hashed.
        return False
    if packet := _OPENPGP_KEY.match(start):
        length = int.from_bytes(packet[packet.lastindex or 0], "big")
        end = packet.end() + (length - 0xC000 + 192 if packet[4] else length)
        return start.startswith(_NEXT_PACKETS, end)
    # An image may well hold the test keys of its packages, so only text is searched.
    is_suspect = b"\0" not in start and any(mark in start for mark in _TEXT_MARKS)
    return start.startswith(_AGENT_KEYS) or (is_suspect and bool(_TEXT_KEY.search(start)))
