"""The keyring that sysupdate_configure gives a host."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from .._errors import ErrorCode, FleetError
from .._formats.openpgp import describe_keys, merge_keys, require_key
from .._payload.downloader import Downloader
from .._system.files.config_files import ConfigTree
from .._system.files.planned import Special
from .._system.machine import Machine
from .._system.openpgp.keyring import ADMIN_GPG, ADMIN_PGP, OWN_KEYS_ONLY, combines_keyrings, load_keyring, vendor_keys
from .definitions.catalog import Catalog
from .options import SourceOptions
from .state.snapshot import note_sources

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
    if all(tree.edit_at(path) is None for path in (ADMIN_GPG, ADMIN_PGP, OWN_KEYS_ONLY)):
        yield None
        return
    with tempfile.NamedTemporaryFile() as file:
        file.write(load_keyring(tree.planned, None))
        file.flush()
        yield file.name


def require_verifying_keys(machine: Machine, tree: ConfigTree, sources: SourceOptions, keyring: str) -> None:
    """`keyring` is the file from `planned_keyring`. A host must not lose the key that signs its repositories."""
    new = load_keyring(tree.planned, None)
    try:
        old = load_keyring(machine.root, None)
    except FleetError:
        # A keyring that is missing or damaged verifies nothing now.
        return
    if len(merge_keys({"the new keys": new, "the old keys": old})) == len(new):
        return
    brief = replace(sources.download, retries=min(sources.download.retries, 1))
    host = Catalog(machine.quiet, tree)
    with (
        Downloader(machine.quiet, replace(brief, keyring=keyring)) as after,
        Downloader(machine.quiet, brief) as before,
    ):
        for downloader in (after, before):
            note_sources(downloader, host, host.readable_transfers(), None)
        for url, shown in dict(_verified_sources(host, sources)).items():
            error = _refusal(after, url)
            if error and error.code is ErrorCode.BAD_SIGNATURE and not _refusal(before, url):
                raise _key_dropped(shown, describe_keys(old), describe_keys(new))
            if error:
                machine.warn(
                    f"keys are dropped, and it is not known whether the others verify {shown}: {error.message}"
                )


def _key_dropped(url: str, old: Mapping[str, list[str]], new: Mapping[str, list[str]]) -> FleetError:
    dropped = ", ".join(" ".join([key, *names]) for key, names in old.items() if key not in new) or "a subkey"
    return FleetError(
        ErrorCode.BAD_SIGNATURE,
        f"the present keys verify {url}, and the new ones do not, as they lack {dropped}",
        hint="Sign the repository with a new key first, and only then take the old one off the list.",
    )


def _verified_sources(host: Catalog, sources: SourceOptions) -> Iterator[tuple[str, str]]:
    """Each URL, and how it may be shown. That of a feature that is off counts too, as it may be turned on."""
    for component in (None, *host.components()):
        for transfer in host.sibling(component).readable_transfers():
            if "://" in transfer.source.path and (transfer.verify if sources.verify is None else sources.verify):
                yield transfer.source.path, transfer.source.printable_path


def _refusal(downloader: Downloader, url: str) -> FleetError | None:
    try:
        downloader.manifest(url, verify=True)
    except FleetError as error:
        return error
    return None
