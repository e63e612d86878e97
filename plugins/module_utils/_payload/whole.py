"""Installing a payload by fetching all of it."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from .._errors import ErrorCode, FleetError, as_fleet_error
from .._system.http.transport import DownloadError
from .compression.detection import MAGIC_SIZE, compression_of, split
from .compression.parts import DamagedError, Part, Reader
from .compression.pipeline import Pipeline
from .fetch import Fetch, FileChangedError
from .mirrors import Address
from .network import Network
from .progress import Record
from .sink import OutOfRoomError, Sink, read_region
from .values import Destination, Payload, Region, Written

_Result = TypeVar("_Result")

# Until the hash has been checked, any of these may be the fault of one bad copy.
_BAD_COPY = (
    ErrorCode.CHECKSUM_MISMATCH,
    ErrorCode.INVALID_ARCHIVE,
    ErrorCode.LIMIT_EXCEEDED,
    ErrorCode.MISSING_LIBRARY,
    ErrorCode.NO_SPACE,
    ErrorCode.PAYLOAD_TOO_LARGE,
)
# Servers label such files with a Content-Encoding, though the compressed file is what was published.
_COMPRESSED_SUFFIXES = (".gz", ".tgz", ".zst", ".br")


@dataclass(frozen=True)
class Job:
    """One payload on its way to one destination."""

    network: Network
    payload: Payload
    destination: Destination
    room: int
    decompress: bool
    record: Record

    @contextlib.contextmanager
    def recording(self, sink: Sink, measure: Callable[[], dict[str, int | None]]) -> Iterator[None]:
        """Keeps the record up to date, and leaves it exact when the network gives out."""
        try:
            with self.record.updating(measure):
                yield
        except DownloadError:
            with contextlib.suppress(OSError):
                sink.settle()
            self.record.save(measure())
            raise


def write_whole(job: Job) -> Written:
    reusable = min(job.record.bytes_copied, job.room) if job.payload.sha256 else 0
    known = _what_is_there(job.destination, reusable)
    return fetch_until_right(job.network, job.payload, functools.partial(_attempt, job), known)


def fetch_until_right(
    network: Network, payload: Payload, use: Callable[[Fetch], _Result], known: Iterable[bytes] = ()
) -> _Result:
    """Calls `use` until the payload has the right hash. `known` is its start, from an earlier run.

    A wrong result is tried once more if it was pieced together, once more with its Content-Encoding taken the other
    way, and then on each mirror in turn.
    """
    addresses = network.options.places.addresses(payload)
    usually_undoes = not payload.name.endswith(_COMPRESSED_SUFFIXES)
    has_restarted = is_reversed = False
    skipped: dict[Address, Exception] = {}
    while True:
        fetch = Fetch(network, addresses, undoes_coding=usually_undoes != is_reversed, sha256=payload.sha256)
        fetch.skip(known)
        known = ()
        try:
            result = use(fetch)
        except (FleetError, OSError, OutOfRoomError) as error:
            code = ErrorCode.NO_SPACE if isinstance(error, OutOfRoomError) else as_fleet_error(error).code
            is_bad_copy = code in _BAD_COPY and payload.sha256 and not fetch.is_verified
            if not is_bad_copy and not isinstance(error, FileChangedError):
                raise (_wrong_hash(skipped) or error if isinstance(error, DownloadError) else error) from None
            if fetch.was_resumed and not has_restarted:
                has_restarted = True
                continue
            is_reversed = fetch.was_coded and not is_reversed
            if is_reversed:
                continue
            addresses.remove(fetch.served_by)
            if not addresses:
                raise
            skipped[fetch.served_by], has_restarted = error, False
            continue
        for address, cause in skipped.items():
            network.warn(f"Skipped a mirror: {cause if isinstance(cause, FleetError) else f'{address} is too large'}")
        return result


def _wrong_hash(skipped: dict[Address, Exception]) -> FleetError | None:
    """It says more than the outage of the next place. A copy that was too large proves nothing about the payload."""
    refusals = (error for error in skipped.values() if isinstance(error, FleetError))
    return next(
        (error for error in refusals if error.code not in (ErrorCode.NO_SPACE, ErrorCode.PAYLOAD_TOO_LARGE)), None
    )


@contextlib.contextmanager
def verified_parts(
    fetch: Fetch, payload: Payload, *, decompress: bool, require_room: Callable[[int], None]
) -> Iterator[tuple[Iterator[Part], bool]]:
    """Gives the parts and whether they are compressed, and checks the hash on the way out.

    `require_room` is told how many bytes have come, and raises if they are too many.
    """
    with contextlib.closing(fetch.chunks()) as chunks:
        bounded = _counted(chunks, require_room)
        # Only a payload that is copied as it is can be resumed midway.
        may_be_compressed = decompress and not fetch.position
        reader = Reader(bounded)
        start = reader.peek(MAGIC_SIZE)
        compression = compression_of(start) if may_be_compressed else None
        try:
            yield split(reader, compression), compression is not None
        except DamagedError as error:
            # Damage on the way is the likelier cause, and the hash tells.
            for _chunk in bounded if payload.sha256 else ():
                pass
            fetch.check(payload.sha256)
            raise FleetError(
                ErrorCode.INVALID_PAYLOAD,
                f"{fetch.served_by} starts as {compression} but cannot be decompressed: {error}",
                hint="Compress and publish it again.",
            ) from None
    fetch.check(payload.sha256)


def _attempt(job: Job, fetch: Fetch) -> Written:
    start, room = fetch.position, job.room

    def require_room(size: int) -> None:
        # No compressor grows its input by this much, so a server that sends more is only keeping the host busy.
        if size > room + room // 8 + (1 << 20):
            raise OutOfRoomError(size)

    with contextlib.ExitStack() as stack:
        opened = verified_parts(fetch, job.payload, decompress=job.decompress, require_room=require_room)
        with opened as (parts, is_compressed):
            if not is_compressed and (fetch.total or 0) > room:
                raise OutOfRoomError(fetch.total or 0, is_exact=True)
            sink = Sink(job.destination, room, start=start, hashes=is_compressed)
            stack.callback(sink.close)

            def measure() -> dict[str, int | None]:
                # Syncing along the way also leaves little for the last sync to wait for.
                safe = sink.sync()
                copied = 0 if is_compressed else safe
                return {"bytes_done": fetch.position, "bytes_total": fetch.total, "bytes_copied": copied}

            with job.recording(sink, measure):
                Pipeline(sink.write, threads=job.network.options.threads).run(parts, start)
        written = sink.finish()
    return written if is_compressed else Written(written.size, fetch.digest.hexdigest())


def _what_is_there(destination: Destination, size: int) -> Iterator[bytes]:
    return read_region(Region(destination.path, destination.offset, size)) if size else iter(())


def _counted(chunks: Iterator[bytes], require_room: Callable[[int], None]) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        size += len(chunk)
        require_room(size)
        yield chunk
