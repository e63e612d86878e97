"""The signatures of a folder's manifest: which to make, and what the earlier ones say."""

from __future__ import annotations

import contextlib
import datetime
from collections.abc import Mapping

from .._errors import ErrorCode, FleetError
from .._formats.manifest import MANIFEST_NAME, MAX_MANIFEST_SIZE, today
from .._formats.openpgp import read_signatures
from .._payload.manifests import SIGNATURE_NAMES
from .._system.files.root import read_file
from .._system.machine import Machine
from .._system.openpgp.keyring import load_keyring
from .._system.openpgp.signature import verify_signature
from .._system.openpgp.signing_key import SigningKey
from .folder import Folder

# The one that every release of systemd looks for.
_SIGNATURE_NAME = f"{MANIFEST_NAME}.gpg"
_BACKUP_SUFFIXES = ("~", ".bak", ".old", ".orig")
_NOTICE = datetime.timedelta(days=30)


def is_vouched_for(machine: Machine, folder: Folder, manifest: bytes, keyring: bytes) -> bool:
    """By any of the signatures in the folder."""
    signatures = filter(None, map(folder.read, SIGNATURE_NAMES))
    return any(_verifies(machine, manifest, signature, keyring) for signature in signatures)


class Signer:
    """Without a key it signs nothing. `keyring` names a file with more keys that may have signed before."""

    def __init__(self, machine: Machine, folder: Folder, key: SigningKey | None, keyring: str | None) -> None:
        self._machine, self._folder, self._key, self._keyring = machine, folder, key, keyring
        if not key and any(map(folder.has, SIGNATURE_NAMES)):
            raise FleetError(
                ErrorCode.INVALID_OPTION,
                f"{folder.path} is signed, and no signing_key or secret_key is given",
                hint="Give the key. To stop signing, delete the signature first.",
            )
        if not key:
            machine.warn("Without signing_key the manifest is not signed, and only hosts with Verify=no accept it")
        # Some host or tool relies on each name that is there.
        beside = [name for name in folder.names() if name.startswith(f"{MANIFEST_NAME}.")]
        beside = [name for name in beside if folder.has(name) and not name.endswith(_BACKUP_SUFFIXES)]
        ours = {name for name in beside if name in SIGNATURE_NAMES or _issuers(folder.read(name) or b"")}
        self._names = sorted({_SIGNATURE_NAME, *ours}) if key else []
        self._foreign = [name for name in beside if name not in self._names]
        self._earlier = folder.read(MANIFEST_NAME) or b""

    def finish_killed_run(self, *, check_mode: bool) -> None:
        """A run that was killed between its two last renames has left a signature for a manifest that is staged."""
        staged = read_file(self._folder.partial_of(MANIFEST_NAME), limit=MAX_MANIFEST_SIZE)
        if staged and self._key and is_vouched_for(self._machine, self._folder, staged, self._key.keyring):
            self._folder.adopt_staged_manifest(staged, check_mode=check_mode)
            self._earlier = staged

    def require_earlier_signature(self, absent: str) -> None:
        """Lines for files that are not at hand are signed unseen, so they must come from a manifest of our own."""
        machine, folder, key = self._machine, self._folder, self._key
        if not key or is_vouched_for(machine, folder, self._earlier, key.keyring):
            return
        if self._keyring and is_vouched_for(machine, folder, self._earlier, load_keyring(machine.root, self._keyring)):
            return
        raise FleetError(
            ErrorCode.BAD_SIGNATURE if any(map(folder.has, SIGNATURE_NAMES)) else ErrorCode.MISSING_SIGNATURE,
            f"{folder.path_of(MANIFEST_NAME)} has no good signature by this key, and lists files that are not in the "
            f"folder: {absent}",
            hint="Fetch it again with its signature. If another key signed it, give that key to sysupdate_publish as "
            "keyring. To list only what the folder holds, delete the manifest.",
        )

    def has_signed(self, manifest: bytes) -> bool:
        """Whether that manifest is in the folder, with every signature that it should have."""
        keyring = self._key.keyring if self._key else b""
        signatures = (self._folder.read(name) or b"" for name in self._names)
        return self._folder.read(MANIFEST_NAME) == manifest and all(
            _verifies(self._machine, manifest, signature, keyring) for signature in signatures
        )

    def sign(self, manifest: bytes) -> dict[str, bytes]:
        return {name: self._key.sign(manifest, name) for name in self._names} if self._key else {}

    def warn_of_changes(self, signatures: Mapping[str, bytes]) -> None:
        """For a new manifest. In check mode there are no `signatures` yet."""
        for name in self._foreign:
            self._machine.warn(f"{name} cannot be renewed here, so it is left as it is. Make it anew for the manifest")
        if key := self._key:
            earlier = {issuer for name in self._names for issuer in _issuers(self._folder.read(name) or b"")}
            current = _issuers(signatures[_SIGNATURE_NAME]) if signatures else key.key_ids
            if others := sorted(earlier - current):
                self._machine.warn(
                    f"Another key signs than last time: that was {', '.join(others)}, and this is {key.fingerprint}. "
                    "Hosts that lack the new key or subkey will refuse the repository"
                )

    def warn_of_expiry(self, best_before: datetime.date | None) -> None:
        if (earlier := self._folder.manifest.best_before) and not best_before:
            self._machine.warn(
                f"The manifest was best before {earlier}, and now has no expiry. Give valid_days to keep one"
            )
        key = self._key
        if key and key.expires and key.expires < max(today() + _NOTICE, best_before or today()):
            self._machine.warn(
                f"The key {key.fingerprint} expires on {key.expires}, and from then on hosts will refuse the "
                "repository. Extend it, and give hosts the new public key"
            )


def _issuers(content: bytes) -> set[str]:
    """The key IDs that it claims. There are none unless it is a signature of OpenPGP."""
    return {issuer.hex().upper() for signature in read_signatures(content) for issuer in signature.issuers}


def _verifies(machine: Machine, manifest: bytes, signature: bytes, keyring: bytes) -> bool:
    with contextlib.suppress(FleetError):
        return bool(verify_signature(machine, data=manifest, signature=signature, keyring=keyring, origin=""))
    return False
