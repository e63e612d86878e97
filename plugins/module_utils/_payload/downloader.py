"""The way in to this package: list a repository, and install its payloads."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, BinaryIO, TypeVar

from .._errors import ErrorCode, FleetError, from_os_error
from .._formats.delta_index import is_side_file, listed_side_files
from .._formats.releases.facts import Facts, is_facts_file
from .._formats.text import format_size
from .._formats.urls import join_url
from .._system.machine import Machine
from .options import DownloadOptions
from .values import Destination, Payload, Region, SideFiles, Sizes, Written

if TYPE_CHECKING:
    from .delta.index import FetchedIndex
    from .fetch import Fetch
    from .job import Job
    from .manifests import ManifestReader, SignedManifest
    from .network import Network
    from .progress import Record
    from .sizes import Head

_Result = TypeVar("_Result")
# Whether a name in a manifest is one that the caller looks for.
Wanted = Callable[[str], object]


class Downloader:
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

    def __enter__(self) -> Downloader:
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

    def fetch(self, payload: Payload, use: Callable[[Fetch], _Result], known: Iterable[bytes] = ()) -> _Result:
        """Calls `use`, which must check the hash, with one copy after another. `known` is the payload's start."""
        from .whole import fetch_until_right

        return fetch_until_right(self._network, payload, use, known)

    def write(
        self, payload: Payload, destination: Destination, *, decompress: bool, seeds: Sequence[Region] = ()
    ) -> Written:
        """The result is verified and on the disk. After download_failed, a later call goes on from what is there."""
        from .job import Job
        from .progress import Record
        from .sink import OutOfRoomError, does_not_fit, room_in
        from .whole import write_whole

        room = room_in(destination)
        record = Record(self._machine.root, payload.name, destination, f"{payload.sha256} {decompress}")
        try:
            with self._recording(record):
                job = Job(self._network, payload, destination, room, decompress, record)
                is_for_slot = destination.capacity is not None
                return self._spooled(payload, lambda: self._write_delta(job, seeds) or write_whole(job), is_for_slot)
        except OutOfRoomError as error:
            size = error.needed if error.is_exact else self.sizes(payload, decompress=decompress, room=room).installed
            needed = format_size(size) if size and size >= error.needed else f"at least {format_size(error.needed)}"
            raise does_not_fit(payload.name, needed, destination, room) from None
        except OSError as error:
            raise from_os_error(error, destination.description) from error

    def stream(self, payload: Payload, read: Callable[[BinaryIO], _Result]) -> _Result:
        """Calls `read` with the decompressed bytes, which are verified only afterwards. A bad copy means a new call."""
        from .progress import Record
        from .stream import open_stream

        record = Record(self._machine.root, payload.name, Destination("", 0, None, "a stream"), "")

        def attempt(fetch: Fetch) -> _Result:
            progress = record.updating(lambda: {"bytes_done": fetch.position, "bytes_total": fetch.total})
            with progress, open_stream(fetch, payload, threads=self._options.threads) as file:
                return read(file)

        with self._recording(record, can_resume=False):
            return self._spooled(payload, lambda: self.fetch(payload, attempt))

    def _spooled(self, payload: Payload, work: Callable[[], _Result], is_for_slot: bool = False) -> _Result:
        from .relay.spool import Spool, remove_spools

        if not self._network.relay:
            # The host may have been relayed until its line was cut.
            remove_spools(self._machine)
            return work()
        urls = [address.url for address in self._options.places.addresses(payload)]
        known = self._sizes.get((payload, True)) or self._sizes.get((payload, False))
        size = (known and known.installed) or 0
        spool = Spool(self._machine, payload, urls, is_for_slot=is_for_slot, installed_size=size)
        return self._network.relay.with_spool(spool, work)

    @contextlib.contextmanager
    def _recording(self, record: Record, *, can_resume: bool = True) -> Iterator[None]:
        """The record shows the retries meanwhile, and stays only where a later run can go on from it."""
        before, self._network.on_retry, is_kept = self._network.on_retry, record.note_retry, False
        try:
            yield
        except FleetError as error:
            is_kept = can_resume and error.code == ErrorCode.DOWNLOAD_FAILED and record.is_worth_keeping
            raise
        finally:
            self._network.on_retry = before
            if is_kept:
                record.release()
            else:
                record.remove()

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

    def _write_delta(self, job: Job, seeds: Sequence[Region]) -> Written | None:
        fetched = self._indexes.pop(job.payload, None)
        if job.payload not in self._side_files or not self._options.delta:
            return None
        from .delta.install import write_delta

        head = self._head(job.payload)
        return write_delta(job, self._side_files[job.payload], fetched, seeds, payload_size=head.size if head else None)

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
