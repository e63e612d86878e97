"""Installing a payload from blocks that the host has, and frames of its data file for the rest."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import os
import zlib
from collections.abc import Iterator, Sequence

from ..._errors import ErrorCode, FleetError
from ..._formats.delta_index import BLOCK_SIZE, SMALL_FRAME, WINDOW_SIZE, Header, Index
from ..._system.disk.zero import ZEROS
from ..._system.files.digest import PIECE_SIZE
from ..._system.http.transport import THROTTLED, DownloadError
from ..._system.threads import try_thread
from ..compression.parts import Part
from ..compression.pipeline import Pipeline
from ..servers import pause
from ..sink import OutOfRoomError, Sink
from ..values import Destination, Region, SideFiles, Written
from ..whole import Job
from .block_search import LocalBlocks
from .frames import FrameSupply, WholeIsFasterError
from .index import FetchedIndex, fetch_index
from .plan import LONGEST_SPAN, REQUEST_BYTES, Span, line_rate
from .ranges import try_ranges

_LONGEST_RUN = PIECE_SIZE // BLOCK_SIZE
# A delta takes at least this many requests, one after another.
_FEWEST_REQUESTS = 4
# A delta also costs reading the installed versions, so it must save something.
_WORTHWHILE = 0.9


def write_delta(
    job: Job, side_files: SideFiles, fetched: FetchedIndex | None, seeds: Sequence[Region], *, payload_size: int | None
) -> Written | None:
    """None means that the whole payload should be fetched. That is the way out of any trouble with side files."""
    seeds = [seed for seed in seeds if _is_apart(seed, job.destination)]
    if not seeds and not job.record.was_started:
        return None
    network = job.network
    server = network.server(network.in_order(network.options.places.addresses(job.payload))[0])
    least_cost = _FEWEST_REQUESTS * (REQUEST_BYTES + server.latency * line_rate(network, server))

    def whole_cost(header: Header) -> int:
        return (payload_size or header.image_size) - job.record.bytes_copied

    def is_of_use(header: Header, index_size: int) -> bool:
        is_copy = header.image_sha256 == job.payload.sha256
        return (job.decompress or is_copy) and index_size + least_cost < whole_cost(header)

    if payload_size and payload_size <= least_cost:
        return None
    try:
        fetched = fetched or fetch_index(network, job.payload, side_files, is_of_use)
        if not fetched or not is_of_use(fetched.index.header, 0):
            return None
        network.count(fetched.size)
        return _write(job, fetched, seeds, _WORTHWHILE * whole_cost(fetched.index.header))
    except WholeIsFasterError:
        return None
    except FleetError as error:
        status = error.status if isinstance(error, DownloadError) else 0
        if status != 200:
            network.warn(f"Fetching all of {job.payload.name}, as its delta failed: {error.message}")
        if status in THROTTLED:
            # The side files have used up what the server allows, and the payload must not pay for that.
            pause(3)
        return None


def _write(job: Job, fetched: FetchedIndex, seeds: list[Region], highest_cost: float) -> Written:
    index, network = fetched.index, job.network
    if index.header.image_size > job.room:
        raise OutOfRoomError(index.header.image_size, is_exact=True)
    # The line is idle during the search. That is the time to follow redirects, and to try several ranges at once.
    address = fetched.data_addresses[0]
    is_far = bool(network.server(address).latency)
    trial = try_thread(lambda: try_ranges(network, address, sum(index.lengths))) if is_far else None
    unfinished = Region(job.destination.path, job.destination.offset, index.header.image_size)
    local = LocalBlocks(index, seeds, unfinished if job.record.was_started else None)
    spans = _missing_spans(index, local)
    if trial:
        trial.join()
    with contextlib.closing(FrameSupply(network, fetched.data_addresses, spans, highest_cost)) as frames:
        return _build(job, index, local, frames)


def _build(job: Job, index: Index, local: LocalBlocks, frames: FrameSupply) -> Written:
    digest = hashlib.sha256()
    with contextlib.closing(Sink(job.destination, job.room, hashes=False)) as sink:

        def write(offset: int, piece: memoryview) -> None:
            digest.update(piece)
            sink.write(offset, piece)

        def measure() -> dict[str, int | None]:
            sink.sync()
            return {"bytes_done": frames.bytes_done, "bytes_total": frames.bytes_total}

        with job.recording(sink, measure):
            Pipeline(write, threads=1, in_order=True).run([Part(_joined(_image(index, local, frames)), iter)])
        written = Written(sink.finish().size, digest.hexdigest())
    if written != Written(index.header.image_size, index.header.image_sha256):
        raise FleetError(ErrorCode.CHECKSUM_MISMATCH, "the image put together from blocks has the wrong hash")
    return written


def _blocks(index: Index, local: LocalBlocks) -> Iterator[tuple[int, int, int]]:
    """For each block: its frame's length, the frame's place in the data file, and its local source."""
    large_at, small_at = 0, sum(length for length in index.lengths if length >= SMALL_FRAME)
    sources = iter(local.sources)
    for length in index.lengths:
        if not length:
            yield 0, 0, 0
        elif length < SMALL_FRAME:
            yield length, small_at, next(sources, 0)
            small_at += length
        else:
            yield length, large_at, next(sources, 0)
            large_at += length


def _missing_spans(index: Index, local: LocalBlocks) -> tuple[list[Span], list[Span]]:
    """What is needed from the section of large frames, and from that of small ones."""
    sections: tuple[list[Span], list[Span]] = [], []
    for length, start, source in _blocks(index, local):
        if length and not source:
            spans, end = sections[length < SMALL_FRAME], start + length
            if spans and start == spans[-1][1] and end - spans[-1][0] <= LONGEST_SPAN:
                start = spans.pop()[0]
            spans.append((start, end))
    return sections


def _image(index: Index, local: LocalBlocks, frames: FrameSupply) -> Iterator[bytes]:
    """The image, in order. Neighbours that are all zeros, or neighbours in a seed too, come as one run."""
    remaining = index.header.image_size
    window = b""
    run_source = run_length = 0
    for length, start, source in itertools.chain(_blocks(index, local), [(-1, 0, 0)]):
        is_at_hand = bool(source) or not length
        if run_length and not (
            is_at_hand and run_length < _LONGEST_RUN and source == (run_source and run_source + run_length)
        ):
            size = min(run_length * BLOCK_SIZE, remaining)
            piece = local.read(run_source, size) if run_source else ZEROS[:size]
            window, remaining, run_length = (window + piece[-WINDOW_SIZE:])[-WINDOW_SIZE:], remaining - size, 0
            yield piece
        if is_at_hand:
            run_source = run_source if run_length else source
            run_length += 1
        elif length > 0:
            piece = _inflate(frames.take(length < SMALL_FRAME, start, length), window, min(BLOCK_SIZE, remaining))
            window, remaining = (window + piece)[-WINDOW_SIZE:], remaining - len(piece)
            yield piece


def _inflate(frame: bytes, window: bytes, size: int) -> bytes:
    with contextlib.suppress(zlib.error):
        block = zlib.decompressobj(-zlib.MAX_WBITS, window).decompress(frame, size)
        if len(block) == size:
            return block
    raise FleetError(ErrorCode.INVALID_PAYLOAD, "a frame of the data file is damaged")


def _joined(pieces: Iterator[bytes]) -> Iterator[bytes]:
    batch: list[bytes] = []
    size = 0
    for piece in pieces:
        if size + len(piece) > PIECE_SIZE:
            yield b"".join(batch)
            batch, size = [], 0
        batch.append(piece)
        size += len(piece)
    yield b"".join(batch)


def _is_apart(seed: Region, destination: Destination) -> bool:
    try:
        if not os.path.samefile(seed.path, destination.path):
            return True
    except OSError:
        return False
    if destination.capacity is None:
        return False
    return seed.offset + seed.size <= destination.offset or destination.offset + destination.capacity <= seed.offset
