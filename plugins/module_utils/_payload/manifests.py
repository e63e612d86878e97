"""Getting a manifest that can be trusted, from the first place that has one of the right repository."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from .._errors import ErrorCode, FleetError
from .._formats.delta_index import spellings
from .._formats.manifest import MANIFEST_NAME, MAX_MANIFEST_SIZE, Manifest, parse_manifest
from .._formats.releases.facts import MAX_FACTS_SIZE, Facts, is_facts_file, merge_facts, parse_facts
from .._system.http.transport import ABSENT, DownloadError
from .._system.machine import Machine
from .._system.openpgp.keyring import load_keyring
from .._system.openpgp.signature import (
    MAX_SIGNATURE_SIZE,
    SIGNATURE_SUFFIXES,
    SignatureMismatchError,
    last_signer,
    verify_signature,
)
from .fetch import Fetch
from .mirrors import Address
from .network import Attempts, Network

SIGNATURE_NAMES = tuple(MANIFEST_NAME + suffix for suffix in SIGNATURE_SUFFIXES)

_MISMATCH_RETRIES = 3
_MOST_FACTS_FILES = 8


class _MissingSignatureError(FleetError):
    """Behind a redirect, it may be just one mirror that lacks it."""

    def __init__(self, origin: str, *, is_transient: bool) -> None:
        super().__init__(
            ErrorCode.MISSING_SIGNATURE,
            f"{origin} has no signature beside it; looked for {', '.join(SIGNATURE_NAMES)}",
            hint="Sign it, for example with sysupdate_publish.",
        )
        self.is_transient = is_transient


class _StaleFactsError(FleetError):
    """The release facts are not those that the manifest lists, as happens for a moment during publishing."""


@dataclass(frozen=True)
class SignedManifest:
    """`files` has the manifest, its signatures and the release facts by name, exactly as served."""

    manifest: Manifest
    files: dict[str, bytes]
    facts: Facts
    is_of_mirror: bool

    def serves(self, wanted: Callable[[str], object] | None) -> bool:
        """The repository's own URL has the last word. A mirror must know at least one name that is looked for."""
        if not (wanted and self.is_of_mirror):
            return True
        return any(map(wanted, itertools.chain(self.manifest.hashes, self.manifest.in_doubt, self.facts.withheld)))


class ManifestReader:
    def __init__(self, machine: Machine, network: Network) -> None:
        self._machine = machine
        self._network = network

    def read(
        self,
        url: str,
        *,
        verify: bool,
        wanted: Callable[[str], object] | None = None,
        keep_signature: bool = False,
        is_brief: bool = False,
    ) -> SignedManifest:
        network = self._network
        attempts = Attempts(network, network.options.places.folders(url), 0 if is_brief else network.options.retries)
        for folder in attempts:
            try:
                found = self._read_matching(_Place(network, folder, attempts.remaining), verify, keep_signature)
                if not found.serves(wanted):
                    raise _of_another_repository(folder, found.manifest)
            except FleetError as error:
                may_recover = isinstance(error, (DownloadError, _MissingSignatureError)) and error.is_transient
                attempts.failed(folder, error, may_recover=may_recover)
                continue
            skipped = [f"Skipped a mirror: {error}" for other, error in attempts.errors.items() if other != folder]
            for warning in (*skipped, *found.manifest.warnings):
                self._machine.warn(warning)
            return found
        raise _gravest(list(attempts.errors.values()))

    def key_end(self, signed: SignedManifest) -> tuple[str, float] | None:
        """The ID of the key that vouches for it, and when that expires."""
        signature = next((signed.files[name] for name in SIGNATURE_NAMES if name in signed.files), None)
        signer = last_signer(signature, self._keyring) if signature else None
        return (signer.key.key_id.hex().upper(), signer.end) if signer else None

    def _read_matching(self, place: _Place, verify: bool, keep_signature: bool) -> SignedManifest:
        """Files cannot be replaced together, so a set that does not match gets another try, past any cache."""
        attempts = Attempts(self._network, [place.folder], min(_MISMATCH_RETRIES, self._network.options.retries))
        for folder in attempts:
            try:
                return self._read_once(replace(place, is_fresh=bool(attempts.errors)), verify, keep_signature)
            except (SignatureMismatchError, _StaleFactsError) as error:
                attempts.failed(folder, error, may_recover=True)
        raise attempts.errors[place.folder]

    def _read_once(self, place: _Place, verify: bool, keep_signature: bool) -> SignedManifest:
        origin = str(place.folder.join(MANIFEST_NAME))
        data = place.fetch(MANIFEST_NAME, MAX_MANIFEST_SIZE)
        signatures = place.signatures(is_needed=verify, wants_all=keep_signature) if verify or keep_signature else {}
        if verify:
            signature = next(iter(signatures.values()))
            verify_signature(self._machine, data=data, signature=signature, keyring=self._keyring, origin=origin)
        manifest = parse_manifest(data, origin)
        if manifest.has_expired():
            raise FleetError(
                ErrorCode.MANIFEST_EXPIRED,
                f"{origin} was best before {manifest.best_before}",
                hint="Publish it again, refresh the mirror, or set the host's clock.",
            )
        files = {name: place.facts(name, manifest.hashes[name]) for name in _facts_files(manifest, origin)}
        facts = merge_facts(parse_facts(content, str(place.folder.join(name))) for name, content in files.items())
        return SignedManifest(manifest, {**files, **signatures, MANIFEST_NAME: data}, facts, place.folder.is_mirror)

    @functools.cached_property
    def _keyring(self) -> bytes:
        return load_keyring(self._machine.root, self._network.options.keyring)


@dataclass(frozen=True)
class _Place:
    """Each file is asked for once: after a failure, all are fetched again, so that they are of one moment."""

    network: Network
    folder: Address
    rivals: Sequence[Address]
    is_fresh: bool = False

    def fetch(self, name: str, limit: int, sha256: str | None = None) -> bytes:
        fetch = Fetch(
            self.network,
            [self.folder.join(spelling) for spelling in spellings(name)],
            is_counted=False,
            retries=0,
            headers={"Cache-Control": "no-cache"} if self.is_fresh else {},
            sha256=sha256,
            rivals=self.rivals,
        )
        data = bytes(fetch.read(limit))
        fetch.check(sha256)
        return data

    def signatures(self, *, is_needed: bool, wants_all: bool) -> dict[str, bytes]:
        found = {}
        may_appear = False
        for name in SIGNATURE_NAMES:
            try:
                found[name] = self.fetch(name, MAX_SIGNATURE_SIZE)
            except DownloadError as error:
                if error.status not in ABSENT and (error.is_transient or not found):
                    raise
                may_appear |= error.is_transient
            if found and not wants_all:
                break
        if is_needed and not found:
            raise _MissingSignatureError(str(self.folder.join(MANIFEST_NAME)), is_transient=may_appear)
        return found

    def facts(self, name: str, sha256: str) -> bytes:
        """A place that lacks them is of no use: to go on without them would hide a recall."""
        try:
            return self.fetch(name, MAX_FACTS_SIZE, sha256)
        except FleetError as error:
            is_absent = isinstance(error, DownloadError) and error.status in ABSENT
            if is_absent:
                problem = f"{self.folder.join(MANIFEST_NAME)} lists {name}, which cannot be fetched"
                hint = "Copy it along with the manifest."
                raise _StaleFactsError(ErrorCode.INVALID_MANIFEST, problem, hint=hint) from None
            if error.code is ErrorCode.CHECKSUM_MISMATCH:
                raise _StaleFactsError(error.code, error.message, hint=error.hint) from None
            raise


def _facts_files(manifest: Manifest, origin: str) -> list[str]:
    for name in filter(is_facts_file, manifest.in_doubt):
        raise FleetError(ErrorCode.INVALID_MANIFEST, manifest.in_doubt[name], hint="Publish it again.")
    names = list(filter(is_facts_file, manifest.hashes))
    if len(names) > _MOST_FACTS_FILES:
        problem = f"{origin} lists more than the limit of {_MOST_FACTS_FILES} files of release facts"
        raise FleetError(ErrorCode.LIMIT_EXCEEDED, problem)
    return names


def _of_another_repository(folder: Address, manifest: Manifest) -> DownloadError:
    names = ", ".join(itertools.islice(manifest.hashes, 3))
    return DownloadError(
        f"{folder} seems to mirror another repository: it has none of the files that are looked for"
        + (f", but {names}" if names else ""),
        is_transient=False,
        hint="Say with replaces which repository the mirror stands in for, or fill it.",
    )


def _gravest(errors: list[FleetError]) -> FleetError:
    """A refusal says more than an outage, so it gives the code."""
    chosen = next((error for error in errors if not isinstance(error, DownloadError)), errors[-1])
    hint = chosen.hint or next((error.hint for error in errors if error.hint), "")
    return FleetError(chosen.code, "; ".join(dict.fromkeys(error.message for error in errors)), hint=hint)
