"""Signing a manifest with a key from a GnuPG home, or with one that is given as text."""

from __future__ import annotations

import contextlib
import datetime
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._formats.manifest import MANIFEST_NAME
from ..._formats.openpgp import merge_keys
from ..machine import Machine, find_program
from .signature import verify_signature

_KEY_ID = re.compile(r"(?:0x)?[0-9A-Fa-f ]{8,}!?")
_MEMORY = "/dev/shm"
# It waits for the end of its input, which comes however this process ends. It is no child of this process and has a
# session of its own, so that a cancelled job does not take it along.
_CLEAN_UP = """
exec 3<&0
(
    trap '' HUP INT TERM PIPE
    read _ <&3
    gpgconf --homedir "$1" --kill all
    gpgconf --homedir "$1" --remove-socketdir
    rm -rf "$1"
) &
"""


@dataclass(frozen=True)
class KeyOptions:
    signing_key: str | None = None
    gnupg_home: str | None = None
    secret_key: str | None = field(default=None, repr=False)
    passphrase: str | None = field(default=None, repr=False)


@contextlib.contextmanager
def open_signing_key(machine: Machine, options: KeyOptions) -> Iterator[SigningKey | None]:
    """None if the options name no key."""
    home = options.gnupg_home
    if options.secret_key is not None:
        with _private_home() as private:
            gpg = _open_gpg(private)
            _import_secret_key(gpg, options.secret_key)
            yield SigningKey(machine, gpg, options, "secret_key")
    elif options.signing_key is None:
        yield None
    elif home and not os.path.isdir(home):
        raise FleetError(ErrorCode.INVALID_OPTION, f"gnupg_home {home} is not a directory")
    else:
        yield SigningKey(machine, _open_gpg(home), options, home or "the default GnuPG home")


class SigningKey:
    def __init__(self, machine: Machine, gpg: Any, options: KeyOptions, place: str) -> None:
        name = options.signing_key
        self._machine, self._gpg = machine, gpg
        self._passphrase = options.passphrase.rstrip("\r\n") if options.passphrase else None
        key = _find_key(gpg, name, place)
        self.fingerprint: str = key["fingerprint"]
        # A final "!" is GnuPG's way to ask for one particular subkey.
        self._user = name if name and name.endswith("!") else self.fingerprint
        self.public_key: str = gpg.export_keys(self.fingerprint)
        self.keyring = merge_keys({self.fingerprint: self.public_key.encode()})
        self.key_ids: set[str] = {key["keyid"], *key.get("subkey_info", ())}
        self.expires = _expiry(key, self._user)

    def sign(self, data: bytes, name: str) -> bytes:
        """`name` is that of the signature's file. The signature is checked as a host would check it."""
        try:
            result = self._gpg.sign(
                data,
                passphrase=self._passphrase,
                detach=True,
                binary=not name.endswith(".asc"),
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
        verify_signature(self._machine, data=data, signature=result.data, keyring=self.keyring, origin=MANIFEST_NAME)
        return bytes(result.data)


def _open_gpg(home: str | None) -> Any:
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
    try:
        gpg = gnupg.GPG(gpgbinary=program, gnupghome=home)
    except ValueError as error:
        raise FleetError(ErrorCode.SIGNING_FAILED, f"gpg does not work: {error}") from error
    gpg.encoding = "utf-8"
    return gpg


@contextlib.contextmanager
def _private_home() -> Iterator[str]:
    """In memory if possible. It is removed with its agent, also after a SIGKILL."""
    home = tempfile.mkdtemp(prefix="imagefleet-key-", dir=_MEMORY if os.access(_MEMORY, os.W_OK) else None)
    (its_input, keep_alive), (output, its_output) = os.pipe(), os.pipe()
    streams = [(os.POSIX_SPAWN_DUP2, ours, its) for its, ours in enumerate((its_input, its_output, its_output))]
    command = ["sh", "-c", _CLEAN_UP, "sh", home]
    os.waitpid(os.posix_spawnp("sh", command, os.environ, file_actions=streams, setsid=True), 0)
    os.close(its_input)
    os.close(its_output)
    try:
        yield home
    finally:
        os.close(keep_alive)
        with open(output, "rb") as until_done:
            until_done.read()


def _import_secret_key(gpg: Any, text: str) -> None:
    """What gpg says about bad armour may quote it, so none of that is passed on."""
    lines = [line.strip() for line in text.lstrip("\ufeff").strip().splitlines()]
    if "BEGIN PGP PRIVATE KEY BLOCK" not in text:
        problem = "is a public key" if "PUBLIC KEY" in text else "is not the text of an armoured OpenPGP secret key"
    elif "-----BEGIN PGP PRIVATE KEY BLOCK-----" not in lines or any(len(line) > 200 for line in lines):
        problem = "has lost its line breaks"
    elif not gpg.import_keys("\n".join([*lines, ""]).encode(errors="replace")).sec_imported:
        problem = "is damaged or cut short, or has lost its line breaks"
    else:
        return
    raise FleetError(
        ErrorCode.INVALID_OPTION,
        f"secret_key {problem if text.strip() else 'is empty'}",
        hint="Give it what gpg --armor --export-secret-keys prints. In YAML, start that with | and not >.",
    )


def _find_key(gpg: Any, name: str | None, place: str) -> dict[str, Any]:
    if name is not None and (not name.strip() or name.startswith("-") or not name.isprintable()):
        raise FleetError(ErrorCode.INVALID_OPTION, "signing_key is not the name of a key")
    keys: list[dict[str, Any]] = list(gpg.list_keys(secret=True, keys=name))
    if name and not _KEY_ID.fullmatch(name):
        # gpg takes any user ID that contains the name, so release@ would also find prerelease@.
        exact = [key for key in keys if any(name.strip("=<> ").lower() in _spellings(uid) for uid in key["uids"])]
        keys = exact or (keys if len(keys) == 1 and "@" not in name else [])
    # A capital S says that the key, or one of its subkeys, can sign today.
    usable = [key for key in keys if "S" in key["cap"]]
    if len(usable) != 1:
        matching = f" match {name[:100]!r} and" if name else ""
        unusable = "".join(f"; {key['fingerprint']} {_state(key)}" for key in keys if key not in usable)
        raise FleetError(
            ErrorCode.SIGNING_FAILED,
            f"{len(usable)} secret keys in {place}{matching} can sign{unusable}",
            hint="With signing_key, name one that is neither expired nor revoked, by its fingerprint or whole address.",
        )
    return usable[0]


def _spellings(user_id: str) -> set[str]:
    name, _mark, address = user_id.lower().removesuffix(">").rpartition("<")
    return {user_id.lower().strip("<>"), name.strip(), address}


def _state(key: dict[str, Any]) -> str:
    return {"e": "has expired", "r": "is revoked"}.get(key["trust"], "has no subkey that can sign today")


def _expiry(key: dict[str, Any], user: str) -> datetime.date | None:
    """Of the key and of the subkey that gpg will take: the one that is asked for, or else the newest that can sign."""
    subkeys = [
        one for one in key.get("subkey_info", {}).values() if "s" in one["cap"] and one["trust"] not in ("e", "r")
    ]
    if user.endswith("!"):
        subkeys = [one for one in subkeys if one["keyid"].endswith(user[:-1].upper().removeprefix("0X")[-16:])]
    ends = [int(one["expires"]) for one in (key, *sorted(subkeys, key=lambda one: one["date"])[-1:]) if one["expires"]]
    return datetime.datetime.fromtimestamp(min(ends), datetime.timezone.utc).date() if ends else None
