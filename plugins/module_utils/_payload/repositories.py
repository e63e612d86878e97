"""Lists repositories and measures their payloads. A step that fetches none is sent this, and not the downloader."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, BinaryIO, TypeVar

from .._errors import FleetError
from .._formats.delta_index import is_side_file, listed_side_files
from .._formats.releases.facts import Facts, is_facts_file
from .._formats.urls import join_url
from .._system.machine import Machine
from .options import DownloadOptions
from .values import Destination, NeedsDownloader, Payload, Region, SideFiles, Sizes, Written

if TYPE_CHECKING:
    from .delta.index import FetchedIndex
    from .manifests import ManifestReader, SignedManifest
    from .network import Network
    from .sizes import Head

_Result = TypeVar("_Result")
_Self = TypeVar("_Self", bound="Repositories")
# Whether a name in a manifest is one that the caller looks for.
Wanted = Callable[[str], object]


class Repositories:
    """Each step imports what it needs, so that a run with nothing to do stays quick."""

    def __init__(self, machine: Machine, options: DownloadOptions) -> None:
        self._machine = machine
        self._options = options
        self._signed: dict[tuple[str, bool], list[SignedManifest]] = {}
        self._listings: dict[tuple[str, int], dict[str, Payload]] = {}
        self._sizes: dict[tuple[Payload, bool], Sizes] = {}
        self._heads: dict[Payload, Head | None] = {}
        self._side_files: dict[Payload, SideFiles] = {}
        self._indexes: dict[Payload, FetchedIndex] = {}

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if "_network" in vars(self):
            self._network.close()

    @property
    def bytes_downloaded(self) -> int:
        """Of payloads and their side files. Manifests and local paths do not count."""
        return self._network.bytes_downloaded if "_network" in vars(self) else 0

    def note_sources(self, urls: Iterable[str], *, of_the_os: Iterable[str] = ()) -> None:
        """All that the host is set to download from, which shows whom a credential that names no server is for."""
        if self._options.credential.authorization:
            self._network.credential = self._network.credential.among(urls, of_the_os)

    def manifest(self, url: str, *, verify: bool, wanted: Wanted | None = None) -> SignedManifest:
        """Read afresh, with all its signatures. With `verify` the first of them is checked."""
        return self._manifests.read(url, verify=verify, wanted=wanted, keep_signature=True)

    def manifests_read(self) -> list[tuple[str, SignedManifest, tuple[str, float] | None]]:
        """Each with its URL and, if it was verified, its `key_end`."""
        read = ((url, verify, one) for (url, verify), found in self._signed.items() for one in found)
        return [(url, one, self._manifests.key_end(one) if verify else None) for url, verify, one in read]

    def listing(self, url: str, *, verify: bool, wanted: Wanted | None = None) -> dict[str, Payload]:
        """Of the first place that has a `wanted` name. A mirror that has none is of another repository."""
        signed = self._read_once(url, verify, wanted)
        key = url, id(signed)
        if key not in self._listings:
            hashes = signed.manifest.hashes
            payloads = {name: Payload(name, join_url(url, name), hashes[name]) for name in hashes}
            for payload in payloads.values() if any(map(is_side_file, hashes)) else ():
                if names := listed_side_files(hashes[payload.name], hashes):
                    self._side_files[payload] = SideFiles(*names, hashes[names[0]])
            for name, doubt in signed.manifest.in_doubt.items():
                payloads[name] = Payload(name, join_url(url, name), None, doubt)
            self._listings[key] = {n: one for n, one in payloads.items() if not (is_side_file(n) or is_facts_file(n))}
        return self._listings[key]

    def facts(self, url: str, *, verify: bool, wanted: Wanted | None = None, is_brief: bool = False) -> Facts:
        """Those that go with the `listing` for the same arguments. If `is_brief`, each place is asked only once."""
        return self._read_once(url, verify, wanted, is_brief).facts

    def sizes(self, payload: Payload, *, decompress: bool, room: int | None = None) -> Sizes:
        """An unknown size is None. A payload that cannot be fetched at all raises download_failed.

        Nothing vouches for a size. So before a mirror's makes the caller give up or remove something, because it is
        more than `room`, the places are asked from the other end, where the repository itself is.
        """
        from .sizes import ask_head, measure

        network, addresses = self._network, self._options.places.addresses(payload)
        by_index = functools.partial(self._size_by_index, payload)
        if (payload, decompress) not in self._sizes:
            found = measure(network, addresses, self._head(payload), decompress=decompress, size_by_index=by_index)
            self._sizes[payload, decompress] = found
        found = self._sizes[payload, decompress]
        if room is not None and (found.installed or found.download or 0) > room and addresses[0].is_mirror:
            # Should none of the others answer, the first answer stands.
            for address in [one for one in reversed(addresses[1:]) if not network.server(one).failed_at]:
                with contextlib.suppress(FleetError):
                    if (head := ask_head(network, [address])) or not network.server(address).failed_at:
                        return measure(network, [address], head, decompress=decompress, size_by_index=by_index)
        return found

    def write(
        self, payload: Payload, destination: Destination, *, decompress: bool, seeds: Sequence[Region] = ()
    ) -> Written:
        raise NeedsDownloader

    def stream(self, payload: Payload, read: Callable[[BinaryIO], _Result]) -> _Result:
        raise NeedsDownloader

    def _read_once(self, url: str, verify: bool, wanted: Wanted | None, is_brief: bool = False) -> SignedManifest:
        read = self._signed.setdefault((url.rstrip("/"), verify), [])
        found = next((signed for signed in read if signed.serves(wanted)), None)
        if not found:
            read.append(found := self._manifests.read(url, verify=verify, wanted=wanted, is_brief=is_brief))
        return found

    def _head(self, payload: Payload) -> Head | None:
        from .sizes import ask_head

        if payload not in self._heads:
            self._heads[payload] = ask_head(self._network, self._options.places.addresses(payload))
        return self._heads[payload]

    def _size_by_index(self, payload: Payload) -> int | None:
        """A wrong size could stop the update, so the whole index is fetched and verified. It is kept for the delta."""
        from .delta.index import fetch_index

        side_files = self._side_files.get(payload)
        found = fetch_index(self._network, payload, side_files) if side_files else None
        if not found:
            return None
        self._indexes[payload] = found
        return found.index.header.image_size

    @functools.cached_property
    def _network(self) -> Network:
        from .network import Network

        relay = None
        if self._machine.relay:
            from .relay.client import RelayClient

            relay = RelayClient(self._machine.relay, self._options.http.timeout)
        return Network(self._options, self._machine.warn, relay)

    @functools.cached_property
    def _manifests(self) -> ManifestReader:
        from .manifests import ManifestReader

        return ManifestReader(self._machine, self._network)
