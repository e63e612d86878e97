"""The one place where a signature is checked. gpgv does the cryptography, and validity.py has the rules of age."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.openpgp import Keyring, Signature, read_signatures
from ..machine import Machine, find_program
from ..runtime import running_runtime, runtime_gpgv
from .validity import Signer, fault_of, signers_in

MAX_SIGNATURE_SIZE = 256 << 10
# A signature is named like its file plus one of these. The first is the one that systemd 257 knows.
SIGNATURE_SUFFIXES = (".gpg", ".asc", ".sha256.asc", ".sha256.gpg")
# Each costs a run of gpgv.
_MOST_SIGNATURES = 32
_LIKE_GPGV = ("--batch", "--no-options", "--no-autostart", "--no-default-keyring", "--trust-model=always", "--verify")
_KEY_HINT = "Check that the host has the publisher's current key."

_Status = list[list[str]]


class SignatureMismatchError(FleetError):
    """A trusted key signed something else, as happens for a moment while a repository is published."""


def verify_signature(machine: Machine, *, data: bytes, signature: bytes, keyring: bytes, origin: str) -> str:
    """Returns the fingerprint of a key that vouches for `data`. `keyring` is from `merge_keys`.

    Each signature in the file is judged alone, and one good one is enough, so that keys can be rotated.
    """
    programs, signatures = _programs(), read_signatures(signature)
    if len(signatures) > _MOST_SIGNATURES:
        raise FleetError(ErrorCode.LIMIT_EXCEEDED, f"{origin} has more than the limit of {_MOST_SIGNATURES} signatures")
    signers = signers_in(Keyring({"the keyring": keyring}))
    refusals = []
    for one in signatures:
        if claimed := [signer for signer in signers if signer.key.key_id in one.issuers]:
            status = _check(machine, programs, {"keyring.gpg": keyring, "signature": one.packet.encode(), "data": data})
            try:
                return _judge(one, claimed, status, origin).primary.fingerprint.hex().upper()
            except FleetError as refusal:
                refusals.append(refusal)
    if refusals:
        raise next((one for one in refusals if isinstance(one, SignatureMismatchError)), refusals[0])
    if issuers := " and ".join(sorted({issuer.hex().upper() for one in signatures for issuer in one.issuers})):
        raise _refusal(origin, f"was made by the key {issuers}, which is not in the keyring")
    raise _refusal(origin, "is not a detached OpenPGP signature")


def last_signer(signature: bytes, keyring: bytes) -> Signer | None:
    """Of the keys that the signatures name, the one that lasts longest. It is for a warning, and checks nothing."""
    issuers = {issuer for one in read_signatures(signature) for issuer in one.issuers}
    named = [one for one in signers_in(Keyring({"the keyring": keyring})) if one.key.key_id in issuers]
    return max((one for one in named if not one.fault(())), key=lambda one: one.end, default=None)


def _judge(signature: Signature, claimed: Sequence[Signer], status: _Status, origin: str) -> Signer:
    """gpgv exits with 0 for a key that is revoked or has expired, so only its status lines tell."""
    said = {words[0]: words[1:] for words in status}
    # Anybody can change whom a signature names as its issuer, so the key that counts is the one that gpgv used.
    used = [one for one in claimed if _names_key(said.get("VALIDSIG", []), one)]
    signer = (used or claimed)[0]
    key = signer.key.key_id.hex().upper()
    # Sequoia never looks at a revoker's key. GnuPG passes over a bare one and, since 2025, one that can only certify.
    considered = [(words[1], words[2]) for words in status if words[0] == "KEY_CONSIDERED" and len(words) > 2]
    checked = {name for name, _flags in considered} - {name for name, flags in considered if flags in ("1", "3")}
    signed = (primary for primary, parts in signer.keyring.keys.items() if any(parts.values()))
    revokers = {primary.key_id for primary in signed if primary.fingerprint.hex().upper() in checked}
    fault = "is revoked" if "REVKEYSIG" in said else "has expired" if "EXPKEYSIG" in said else signer.fault(revokers)
    if fault:
        raise _refusal(origin, f"was made by the key {key}, which {fault}")
    if fault := fault_of(signature):
        raise _refusal(origin, f"by the key {key} {fault}", "Sign it again.")
    if "BADSIG" in said:
        raise SignatureMismatchError(
            ErrorCode.BAD_SIGNATURE,
            f"the signature of {origin} does not match its content",
            hint="The file was changed after it was signed. Publish it again.",
        )
    if not (used and "GOODSIG" in said):
        hint = "Sign it again. Sequoia's gpgv needs that once the key has been extended, or GnuPG beside it."
        raise _refusal(origin, f"by the key {key} cannot be checked; is the signer's clock right?", hint)
    return signer


def _names_key(valid: list[str], signer: Signer) -> bool:
    names = [key.fingerprint.hex().upper() for key in (signer.key, signer.primary)]
    return [*valid[:1], *valid[-1:]] == names


def _refusal(origin: str, cause: str, hint: str = _KEY_HINT) -> FleetError:
    return FleetError(ErrorCode.BAD_SIGNATURE, f"the signature of {origin} {cause}", hint=hint)


def _programs() -> list[str]:
    own = [find_program("gpgv"), find_program("gpg")]
    found = [
        program for program in ([runtime_gpgv(), *own] if running_runtime() else [*own, runtime_gpgv()]) if program
    ]
    if not found:
        hint = "Run the role imagefleet.linux.runtime first, or install gpgv."
        raise FleetError(ErrorCode.MISSING_PROGRAM, "neither gpgv nor gpg is installed", hint=hint)
    return found


def _check(machine: Machine, programs: Sequence[str], files: dict[str, bytes]) -> _Status:
    """Sequoia cannot check a signature that is older than its key's last renewal. Then the next program is asked."""
    with tempfile.TemporaryDirectory(prefix="imagefleet-") as home:
        keyring, *paths = (os.path.join(home, name) for name in files)
        for path, content in zip((keyring, *paths), files.values()):
            with open(path, "wb") as file:
                file.write(content)
        for program in programs:
            more = () if os.path.basename(program) == "gpgv" else _LIKE_GPGV
            output = machine.run([program, "--homedir", home, "--status-fd=1", "--keyring", keyring, *more, *paths])
            lines = (line.decode(errors="replace").split(" ") for line in output.stdout.split(b"\n"))
            status = [words[1:] for words in lines if words[0] == "[GNUPG:]" and len(words) > 1]
            if all(words[0] != "ERRSIG" for words in status):
                break
    return status
