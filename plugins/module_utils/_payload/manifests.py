"""Getting a manifest that can be trusted, from the first mirror that has one."""

from __future__ import annotations

from dataclasses import dataclass

from .._errors import ErrorCode, FleetError
from .._formats.manifest import MANIFEST_NAME, MAX_MANIFEST_SIZE, Manifest, parse_manifest
from .._system.http.transport import ABSENT, DownloadError
from .._system.machine import Machine
from .._system.openpgp.signature import OpenPgp
from .._system.signature_scheme import MAX_SIGNATURE_SIZE, SignatureMismatchError, SignatureScheme
from .fetch import Fetch
from .mirrors import Address
from .network import Network
from .servers import pause

_SCHEMES: tuple[type[SignatureScheme], ...] = (OpenPgp,)
SIGNATURE_NAMES = {MANIFEST_NAME + suffix: scheme for scheme in _SCHEMES for suffix in scheme.suffixes}

_MISMATCH_RETRIES = 3


class _MissingSignatureError(FleetError):
    """Behind a redirect, it may be just one mirror that lacks it."""

    def __init__(self, origin: str, *, is_transient: bool) -> None:
        super().__init__(
            ErrorCode.MISSING_SIGNATURE,
            f"{origin} has no signature beside it; looked for {', '.join(SIGNATURE_NAMES)}",
            hint="Sign it, for example with sysupdate_publish.",
        )
        self.is_transient = is_transient


@dataclass(frozen=True)
class SignedManifest:
    """`files` has the manifest and its signatures by name, exactly as served."""

    manifest: Manifest
    files: dict[str, bytes]


class ManifestReader:
    def __init__(self, machine: Machine, network: Network) -> None:
        self._machine = machine
        self._network = network
        self._schemes = {scheme: scheme(machine, network.options.keyring) for scheme in _SCHEMES}

    def read(self, url: str, *, verify: bool, keep_signature: bool = False) -> SignedManifest:
        folders = self._network.options.places.folders(url)
        errors: dict[Address, FleetError] = {}
        attempt = 0
        while True:
            for folder in self._network.in_order(folders):
                try:
                    found = self._read_matching(folder, verify, keep_signature)
                except FleetError as error:
                    errors[folder] = error
                    if not (isinstance(error, (DownloadError, _MissingSignatureError)) and error.is_transient):
                        folders.remove(folder)
                    continue
                skipped = [f"Skipped a mirror: {error}" for other, error in errors.items() if other != folder]
                for warning in (*skipped, *found.manifest.warnings):
                    self._machine.warn(warning)
                return found
            attempt += 1
            if not folders or attempt > self._network.options.retries:
                raise _gravest(list(errors.values()))
            pause(attempt)

    def _read_matching(self, folder: Address, verify: bool, keep_signature: bool) -> SignedManifest:
        """Two files cannot be replaced in one step, so a pair that does not match gets another try, past any cache."""
        headers: dict[str, str] = {}
        for attempt in range(min(_MISMATCH_RETRIES, self._network.options.retries)):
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
        signatures = self._fetch_signatures(folder, headers, verify, keep_signature) if verify or keep_signature else {}
        if verify:
            name, signature = next(iter(signatures.items()))
            self._schemes[SIGNATURE_NAMES[name]].verify(data, signature, origin)
        manifest = parse_manifest(data, origin)
        if manifest.has_expired():
            raise FleetError(
                ErrorCode.MANIFEST_EXPIRED,
                f"{origin} was best before {manifest.best_before}",
                hint="Publish it again, refresh the mirror, or set the host's clock.",
            )
        return SignedManifest(manifest, {**signatures, MANIFEST_NAME: data})

    def _fetch_signatures(
        self, folder: Address, headers: dict[str, str], is_needed: bool, wants_all: bool
    ) -> dict[str, bytes]:
        found = {}
        may_appear = False
        for name in SIGNATURE_NAMES:
            try:
                found[name] = self._fetch(folder.join(name), MAX_SIGNATURE_SIZE, headers)
            except DownloadError as error:
                if error.status not in ABSENT and (error.is_transient or not found):
                    raise
                may_appear |= error.is_transient
            if found and not wants_all:
                break
        if is_needed and not found:
            raise _MissingSignatureError(str(folder.join(MANIFEST_NAME)), is_transient=may_appear)
        return found

    def _fetch(self, address: Address, limit: int, headers: dict[str, str]) -> bytes:
        return bytes(Fetch(self._network, [address], is_counted=False, retries=0, headers=headers).read(limit))


def _gravest(errors: list[FleetError]) -> FleetError:
    """A refusal says more than an outage, so it gives the code."""
    chosen = next((error for error in errors if not isinstance(error, DownloadError)), errors[-1])
    return FleetError(chosen.code, "; ".join(dict.fromkeys(error.message for error in errors)), hint=chosen.hint)
