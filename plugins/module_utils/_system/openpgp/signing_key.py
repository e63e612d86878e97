"""Signing a manifest with a key from a GnuPG home."""

from __future__ import annotations

import os
import re

from ..._errors import ErrorCode, FleetError
from ..._formats.manifest import MANIFEST_NAME
from ..._formats.openpgp import merge_keys
from ..machine import Machine, find_program
from .signature import OpenPgp, verify_signature

# The armour, or the tag of a signature packet in its old or new form and a version after the length.
_SIGNATURE_START = re.compile(rb"\s*-----BEGIN PGP SIGNATURE-----|[\x88\x89\xc2].{1,2}[\x03-\x06]", re.DOTALL)


class OpenPgpKey:
    suffix = OpenPgp.suffixes[0]

    def __init__(self, machine: Machine, name: str, *, home: str | None, passphrase: str | None) -> None:
        try:
            import gnupg
        except ImportError as error:
            raise FleetError(
                ErrorCode.MISSING_LIBRARY,
                "signing needs python-gnupg",
                hint="Install it for the Python that runs this module.",
            ) from error
        program = find_program("gpg")
        if not program:
            raise FleetError(ErrorCode.MISSING_PROGRAM, "signing needs gpg, which is not installed")
        if home and not os.path.isdir(home):
            raise FleetError(ErrorCode.INVALID_OPTION, f"gnupg_home {home} is not a directory")
        if not name.strip() or name.startswith("-"):
            raise FleetError(ErrorCode.INVALID_OPTION, f"signing_key {name!r} is not the name of a key")
        self._machine = machine
        self._passphrase = passphrase.rstrip("\r\n") if passphrase else None
        try:
            self._gpg = gnupg.GPG(gpgbinary=program, gnupghome=home)
            self._gpg.encoding = "utf-8"
            # A capital S says that the key, or one of its subkeys, can sign today.
            usable = [key["fingerprint"] for key in self._gpg.list_keys(secret=True, keys=name) if "S" in key["cap"]]
        except ValueError as error:
            raise FleetError(ErrorCode.SIGNING_FAILED, f"gpg does not work: {error}") from error
        if len(usable) != 1:
            raise FleetError(
                ErrorCode.SIGNING_FAILED,
                f"{len(usable)} secret keys in {home or 'the default GnuPG home'} match {name!r} and can sign",
                hint="Name one key that is neither expired nor revoked, best by its fingerprint.",
            )
        self.fingerprint: str = usable[0]
        # A final "!" is GnuPG's way to ask for one particular subkey.
        self._user = name if name.endswith("!") else self.fingerprint
        self.public_key: str = self._gpg.export_keys(self.fingerprint)

    def has_signed(self, data: bytes, signature: bytes) -> bool:
        try:
            self._verify(data, signature)
        except FleetError:
            return False
        return True

    def is_signature(self, content: bytes) -> bool:
        return bool(_SIGNATURE_START.match(content))

    def sign(self, data: bytes, name: str) -> bytes:
        """The signature is checked as a host would check it."""
        is_binary = not name.endswith(".asc")
        try:
            result = self._gpg.sign(
                data,
                passphrase=self._passphrase,
                detach=True,
                binary=is_binary,
                extra_args=["--local-user", self._user],
            )
        except ValueError as error:
            raise FleetError(ErrorCode.INVALID_OPTION, "passphrase must be one line of text") from error
        if not result or not result.data:
            causes = [line for line in result.stderr.splitlines() if line.startswith("gpg: ")]
            raise FleetError(
                ErrorCode.SIGNING_FAILED,
                f"cannot sign with {self.fingerprint}: {causes[-1] if causes else result.status}",
                hint="If the key is protected, check passphrase.",
            )
        self._verify(data, result.data)
        return bytes(result.data)

    def _verify(self, data: bytes, signature: bytes) -> None:
        keyring = merge_keys({self.fingerprint: self.public_key.encode()})
        verify_signature(self._machine, data=data, signature=signature, keyring=keyring, origin=MANIFEST_NAME)
