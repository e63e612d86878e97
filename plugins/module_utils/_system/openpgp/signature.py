"""The signature scheme OpenPGP, and the one place where such a signature is checked."""

from __future__ import annotations

import functools
import os
import tempfile
from typing import ClassVar

from ..._errors import ErrorCode, FleetError
from ..._formats.openpgp import claims_revocation
from ..machine import Machine, find_program
from ..runtime import running_runtime, runtime_gpgv
from ..signature_scheme import SignatureMismatchError
from .keyring import load_keyring

# gpgv exits with 0 for the first three, so only its status lines tell.
_REFUSALS = {
    "REVKEYSIG": "was made by the key {key}, which is revoked",
    "EXPKEYSIG": "was made by the key {key}, which has expired",
    "EXPSIG": "by the key {key} has expired",
    "NO_PUBKEY": "was made by the key {key}, which is not in the keyring",
    "ERRSIG": "by the key {key} cannot be checked; is the host's clock right?",
}
_UNCHECKED_REVOCATION = "was made by the key {key}, which is revoked by {by}; this GnuPG cannot check that revocation"


class OpenPgp:
    # The first is the one that systemd 257 knows.
    suffixes: ClassVar[tuple[str, ...]] = (".gpg", ".asc", ".sha256.asc", ".sha256.gpg")

    def __init__(self, machine: Machine, keyring: str | None) -> None:
        self._machine = machine
        self._keyring = functools.cache(lambda: load_keyring(machine.root, keyring))

    def verify(self, data: bytes, signature: bytes, origin: str) -> None:
        verify_signature(self._machine, data=data, signature=signature, keyring=self._keyring(), origin=origin)


def verify_signature(machine: Machine, *, data: bytes, signature: bytes, keyring: bytes, origin: str) -> list[str]:
    """Returns the fingerprints of the keys that vouch for `data`. One is enough, so that keys can be rotated."""
    lines = _status_lines(machine, {"keyring.gpg": keyring, "signature": signature, "data": data})
    keys = {words[0]: words[1] for words in lines if len(words) > 1}
    if "BADSIG" in keys:
        raise SignatureMismatchError(
            ErrorCode.BAD_SIGNATURE,
            f"the signature of {origin} does not match its content",
            hint="The file was changed after it was signed. Publish it again.",
        )
    fingerprints, is_good = [], False
    for words in lines:
        if words[0] == "VALIDSIG" and is_good:
            fingerprints.append(words[-1])
        is_good = words[0] == "GOODSIG" or (is_good and words[0] not in ("NEWSIG", "VALIDSIG", *_REFUSALS))
    # Since 2025, GnuPG passes over a revoker whose key can only certify, and calls the signature good.
    passed_over = {words[1] for words in lines if words[0] == "KEY_CONSIDERED" and words[2:3] in (["1"], ["3"])}
    revoked = {
        key: by for key in fingerprints for by in passed_over - {key} if claims_revocation(keyring, of=key, by=by)
    }
    if vouching := [key for key in fingerprints if key not in revoked]:
        return vouching
    causes = [cause.format(key=keys[word]) for word, cause in _REFUSALS.items() if word in keys]
    causes[:0] = (_UNCHECKED_REVOCATION.format(key=key, by=by) for key, by in revoked.items())
    raise FleetError(
        ErrorCode.BAD_SIGNATURE,
        f"the signature of {origin} {next(iter(causes), 'is not a detached OpenPGP signature')}",
        hint="Check that the host has the publisher's current key.",
    )


def _status_lines(machine: Machine, files: dict[str, bytes]) -> list[list[str]]:
    own = find_program("gpgv") or find_program("gpg")
    program = (runtime_gpgv() or own) if running_runtime() else (own or runtime_gpgv())
    if not program:
        hint = "Run the role imagefleet.linux.runtime first, or install gpgv."
        raise FleetError(ErrorCode.MISSING_PROGRAM, "neither gpgv nor gpg is installed", hint=hint)
    gpgv = os.path.basename(program) == "gpgv"
    like_gpgv = [
        "--batch",
        "--no-options",
        "--no-autostart",
        "--no-default-keyring",
        "--trust-model=always",
        "--verify",
    ]
    with tempfile.TemporaryDirectory(prefix="imagefleet-") as home:
        paths = [os.path.join(home, name) for name in files]
        for path, content in zip(paths, files.values()):
            with open(path, "wb") as file:
                file.write(content)
        options = ["--homedir", home, "--status-fd=1", "--keyring", paths[0], *([] if gpgv else like_gpgv)]
        output = machine.run([program, *options, *paths[1:]]).stdout
    lines = (line.decode(errors="replace").split(" ") for line in output.split(b"\n"))
    return [words[1:] for words in lines if words[0] == "[GNUPG:]" and len(words) > 1]
