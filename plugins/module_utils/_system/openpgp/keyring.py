"""Which keys a host trusts."""

from __future__ import annotations

from ..._errors import ErrorCode, FleetError
from ..._formats.openpgp import merge_keys
from ..files.root import Root, read_file

# systemd 257 reads the first name, and later versions the second.
ADMIN_KEYRINGS = ("/etc/systemd/import-pubring.gpg", "/etc/systemd/import-pubring.pgp")
VENDOR_KEYRINGS = ("/usr/lib/systemd/import-pubring.gpg", "/usr/lib/systemd/import-pubring.pgp")
MAX_KEYRING_SIZE = 16 << 20


def load_keyring(root: Root, keyring: str | None) -> bytes:
    """The file `keyring` alone, else the keyrings in /etc, else the vendor's, as one binary keyring."""
    groups = [[keyring]] if keyring else [list(map(root.resolve, names)) for names in (ADMIN_KEYRINGS, VENDOR_KEYRINGS)]
    for paths in groups:
        found = {path: data for path in paths if (data := read_file(path, limit=MAX_KEYRING_SIZE)) is not None}
        if found:
            return merge_keys(found)
    raise FleetError(
        ErrorCode.NO_KEYRING,
        f"there is no keyring to check a signature with; looked for {', '.join(p for paths in groups for p in paths)}",
        hint="Install the publisher's public key there, or name it with the keyring option.",
    )
