"""Installing a payload by fetching all of it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from .._errors import ErrorCode, FleetError
from .._system.http.transport import DownloadError
from .compression.detection import MAGIC_SIZE, compression_of, split
from .compression.parts import DamagedError, Part, Reader
from .compression.pipeline import Pipeline
from .fetch import Fetch, FileChangedError
from .job import Job
from .sink import OutOfRoomError, Sink, read_region
from .values import Destination, Payload, Region, Written


def write_whole(job: Job) -> Written:
    """A wrong result is tried once more if it was pieced together, and then on each mirror in turn."""
    network, destination = job.network, job.destination
    addresses = network.options.places.addresses(job.payload)
    reusable = min(job.record.bytes_copied, job.room) if job.payload.sha256 else 0
    has_restarted = False
    mismatch = None
    while True:
        fetch = Fetch(network, addresses)
        fetch.skip(_what_is_there(destination, reusable))
        try:
            return _attempt(job, fetch)
        except FleetError as error:
            if error.code != ErrorCode.CHECKSUM_MISMATCH and not isinstance(error, FileChangedError):
                raise (mismatch if mismatch and isinstance(error, DownloadError) else error) from None
            reusable = 0
            if fetch.was_resumed and not has_restarted:
                has_restarted = True
                continue
            addresses.remove(fetch.served_by)
            if not addresses:
                raise
            mismatch = error
            network.warn(f"Skipped a mirror: {error}")


@contextlib.contextmanager
def verified_parts(
    fetch: Fetch, payload: Payload, *, decompress: bool, limit: int
) -> Iterator[tuple[Iterator[Part], bool]]:
    """Gives the parts and whether they are compressed, and checks the hash on the way out."""
    with contextlib.closing(fetch.chunks()) as chunks:
        bounded = _at_most(chunks, limit)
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
    # No compressor grows its input by this much, so a server that sends more is only keeping the host busy.
    limit = room + room // 8 + (1 << 20)
    with contextlib.ExitStack() as stack:
        with verified_parts(fetch, job.payload, decompress=job.decompress, limit=limit) as (parts, is_compressed):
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


def _at_most(chunks: Iterator[bytes], limit: int) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        size += len(chunk)
        if size > limit:
            raise OutOfRoomError(size)
        yield chunk
