"""Getting a manifest that can be trusted, from the first mirror that has one."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from .._errors import ErrorCode, FleetError
from .._formats.manifest import MANIFEST_NAME, MAX_MANIFEST_SIZE, SIGNATURE_NAMES, Manifest, parse_manifest
from .._system.http.transport import DownloadError
from .._system.machine import Machine
from .._system.openpgp.keyring import load_keyring
from .._system.openpgp.signature import MAX_SIGNATURE_SIZE, SignatureMismatchError, verify_signature
from .fetch import Fetch, pause
from .network import Network
from .settings import Address

_MISMATCH_RETRIES = 3
# Object stores answer 403 for a file that is not there.
_ABSENT = (403, 404, 410)


@dataclass(frozen=True)
class SignedManifest:
    """`files` has the manifest and its signature by name, exactly as served."""

    manifest: Manifest
    files: dict[str, bytes]


class ManifestReader:
    def __init__(self, machine: Machine, network: Network) -> None:
        self._machine = machine
        self._network = network

    def read(self, url: str, *, verify: bool, keep_signature: bool = False) -> SignedManifest:
        folders = self._network.settings.folders(url)
        errors: dict[Address, FleetError] = {}
        attempt = 0
        while True:
            for folder in self._network.in_order(folders):
                try:
                    found = self._read_matching(folder, verify, keep_signature)
                except FleetError as error:
                    errors[folder] = error
                    if isinstance(error, DownloadError) and error.is_transient:
                        self._network.note_failure(folder)
                    else:
                        folders.remove(folder)
                    continue
                skipped = [f"Skipped a mirror: {error}" for other, error in errors.items() if other != folder]
                for warning in (*skipped, *found.manifest.warnings):
                    self._machine.warn(warning)
                return found
            attempt += 1
            if not folders or attempt > self._network.settings.retries:
                raise _gravest(list(errors.values()))
            pause(attempt, min(getattr(errors[folder], "retry_after", 0) for folder in folders))

    @functools.cached_property
    def _keyring(self) -> bytes:
        return load_keyring(self._machine.root, self._network.settings.options.keyring)

    def _read_matching(self, folder: Address, verify: bool, keep_signature: bool) -> SignedManifest:
        """Two files cannot be replaced in one step, so a pair that does not match gets another try, past any cache."""
        headers: dict[str, str] = {}
        for attempt in range(min(_MISMATCH_RETRIES, self._network.settings.retries)):
            try:
                return self._read_once(folder, verify, keep_signature, headers)
            except SignatureMismatchError:
                pause(attempt + 1)
                headers = {"Cache-Control": "no-cache"}
        return self._read_once(folder, verify, keep_signature, headers)

    def _read_once(
        self, folder: Address, verify: bool, keep_signature: bool, headers: dict[str, str]
    ) -> SignedManifest:
        origin = str(folder.join(MANIFEST_NAME))
        data = self._fetch(folder.join(MANIFEST_NAME), MAX_MANIFEST_SIZE, headers)
        signatures = self._fetch_signature(folder, headers) if verify or keep_signature else {}
        if verify:
            if not signatures:
                raise FleetError(
                    ErrorCode.MISSING_SIGNATURE,
                    f"{origin} has no signature beside it; looked for {', '.join(SIGNATURE_NAMES)}",
                    hint="Sign it, for example with sysupdate_publish.",
                )
            [signature] = signatures.values()
            verify_signature(self._machine, data=data, signature=signature, keyring=self._keyring, origin=origin)
        manifest = parse_manifest(data, origin)
        if manifest.has_expired():
            raise FleetError(
                ErrorCode.MANIFEST_EXPIRED,
                f"{origin} was best before {manifest.best_before}",
                hint="Publish it again, refresh the mirror, or set the host's clock.",
            )
        return SignedManifest(manifest, {**signatures, MANIFEST_NAME: data})

    def _fetch_signature(self, folder: Address, headers: dict[str, str]) -> dict[str, bytes]:
        for name in SIGNATURE_NAMES:
            try:
                return {name: self._fetch(folder.join(name), MAX_SIGNATURE_SIZE, headers)}
            except DownloadError as error:
                if error.status not in _ABSENT:
                    raise
        return {}

    def _fetch(self, address: Address, limit: int, headers: dict[str, str]) -> bytes:
        return bytes(Fetch(self._network, [address], is_counted=False, retries=0, headers=headers).read(limit))


def _gravest(errors: list[FleetError]) -> FleetError:
    """A refusal says more than an outage, so it gives the code."""
    chosen = next((error for error in errors if not isinstance(error, DownloadError)), errors[-1])
    return FleetError(chosen.code, "; ".join(dict.fromkeys(error.message for error in errors)), hint=chosen.hint)
