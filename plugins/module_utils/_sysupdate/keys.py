"""The keyring that sysupdate_configure gives a host."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator, Sequence

from .._formats.openpgp import merge_keys, require_key
from .._system.files.config_files import ConfigTree, Special
from .._system.machine import Machine
from .._system.openpgp.keyring import ADMIN_GPG, ADMIN_PGP, OWN_KEYS_ONLY, combines_keyrings, load_keyring, vendor_keys

_OWN_KEYS_NOTE = b"# Format 1. While this file exists, imagefleet.linux leaves out the keyring in /usr/lib/systemd.\n"


def with_keys(machine: Machine, tree: ConfigTree, given: Sequence[str], *, keep_vendor_keys: bool) -> ConfigTree:
    keys = {f"entry {number} of the keys": key.encode() for number, key in enumerate(given, 1)}
    vendors = vendor_keys(machine.root)
    if keep_vendor_keys:
        # Before systemd 262, to which a host may also go back, a keyring in /etc hides the vendor's.
        keys.update({path: data for path, data in vendors.items() if data})
    elif vendors and combines_keyrings(machine.root):
        machine.warn(f"this host's systemd still trusts {', '.join(vendors)}; only the collection leaves it out")
    # All releases of systemd read the old name, but later ones only if the new one is not there.
    names = [ADMIN_GPG, ADMIN_PGP] if machine.root.has(ADMIN_PGP) else [ADMIN_GPG]
    flag = Special.ABSENT if keep_vendor_keys else _OWN_KEYS_NOTE
    keyring = merge_keys(keys)
    require_key(keyring, "the keys")
    return tree.edited({**dict.fromkeys(names, keyring), OWN_KEYS_ONLY: flag})


@contextlib.contextmanager
def planned_keyring(tree: ConfigTree) -> Iterator[str | None]:
    """New keys must verify the manifest before they are installed, and in check mode."""
    edits = {path: tree.edits[path] for path in (ADMIN_GPG, ADMIN_PGP, OWN_KEYS_ONLY) if path in tree.edits}
    if not edits:
        yield None
        return
    keys = load_keyring(tree.root, None, {path: new if isinstance(new, bytes) else None for path, new in edits.items()})
    with tempfile.NamedTemporaryFile() as file:
        file.write(keys)
        file.flush()
        yield file.name
