"""Which keys a host trusts: those that its own systemd would."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.openpgp import Keyring
from ..files.root import Root, read_file
from ..systemd_release import systemd_release

ADMIN_GPG, ADMIN_PGP = "/etc/systemd/import-pubring.gpg", "/etc/systemd/import-pubring.pgp"
_VENDOR_GPG, _VENDOR_PGP = "/usr/lib/systemd/import-pubring.gpg", "/usr/lib/systemd/import-pubring.pgp"
# While this file is there, a keyring in /etc hides the vendor's under every release.
OWN_KEYS_ONLY = "/etc/imagefleet/own-keys-only"
_MAX_KEYRING_SIZE = 16 << 20
_FIRST_SYSTEMD_WITH_PGP = 258
_FIRST_SYSTEMD_TO_COMBINE = 262


def combines_keyrings(root: Root) -> bool:
    return (systemd_release(root) or 0) >= _FIRST_SYSTEMD_TO_COMBINE


def vendor_keys(root: Root) -> dict[str, bytes]:
    return _read(root, _names(root)[1])


def load_keyring(root: Root, keyring: str | None) -> bytes:
    """The file `keyring` alone, else the host's, as one binary keyring.

    Any of the host's keyrings can revoke a key, also one whose own keys do not count.
    """
    combines = combines_keyrings(root)
    keyring = keyring or (os.environ.get("SYSTEMD_OPENPGP_KEYRING") if combines else None)
    if keyring:
        data = read_file(keyring, limit=_MAX_KEYRING_SIZE)
        found, paths = {} if data is None else {keyring: data}, [keyring]
    else:
        admin_choices, vendor = _names(root)
        found = next(filter(None, (_read(root, names) for names in admin_choices)), {})
        if not found or (combines and not _read(root, [OWN_KEYS_ONLY])):
            found.update(_read(root, vendor))
        paths = [root.resolve(name) for names in (*admin_choices, vendor) for name in names]
    if not found:
        raise FleetError(
            ErrorCode.NO_KEYRING,
            f"there is no keyring to check a signature with; looked for {', '.join(paths)}",
            hint="Install the publisher's public key there, or name it with the keyring option.",
        )
    trusted = Keyring(found)
    for name in (ADMIN_GPG, ADMIN_PGP, _VENDOR_GPG, _VENDOR_PGP):
        # A damaged file that nothing else reads must not stop updates.
        with contextlib.suppress(FleetError, OSError):
            if root.resolve(name) not in found:
                trusted.heed_revocations_in(Keyring(_read(root, [name])))
    return trusted.encode()


def _names(root: Root) -> tuple[list[list[str]], list[str]]:
    """The choices in /etc, of which the first that is there counts, and the vendor's."""
    release = systemd_release(root)
    if release is None:
        return [[ADMIN_GPG, ADMIN_PGP]], [_VENDOR_GPG, _VENDOR_PGP]
    if release < _FIRST_SYSTEMD_WITH_PGP:
        return [[ADMIN_GPG]], [_VENDOR_GPG]
    return [[ADMIN_PGP], [ADMIN_GPG]], [_VENDOR_PGP]


def _read(root: Root, names: Sequence[str]) -> dict[str, bytes]:
    contents = {name: root.read(name, limit=_MAX_KEYRING_SIZE) for name in names}
    return {root.resolve(name): data for name, data in contents.items() if data is not None}
