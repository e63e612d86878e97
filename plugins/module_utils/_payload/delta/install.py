"""Installing a payload from blocks that the host has, and frames of its data file for the rest."""

from __future__ import annotations

import collections
import contextlib
import itertools
import os
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor

from ..._errors import ErrorCode, FleetError
from ..._formats.delta_index import (
    BLOCK_SIZE,
    HEADER_SIZE,
    MAX_INDEX_SIZE,
    SMALL_FRAME,
    WINDOW_SIZE,
    Index,
    parse_header,
    parse_index,
    side_file_names,
)
from ..._system.disk.zero import ZEROS
from ..._system.http.transport import DownloadError
from ..compression.parts import PIECE_SIZE
from ..fetch import Fetch
from ..job import Job
from ..mirrors import Address
from ..sink import OutOfRoomError, Sink
from ..values import Destination, Region, Written
from .block_search import LocalBlocks

# A request costs headers and a round trip, so a gap up to this size is fetched along.
_MERGE_GAP = 1 << 10
_REQUEST_COST = 600
_LONGEST_RANGE = 512 << 10
_CONNECTIONS = 8
_RANGES_AHEAD = 24
_LONGEST_RUN = PIECE_SIZE // BLOCK_SIZE

Span = tuple[int, int]


def write_delta(job: Job, index_sha256: str, seeds: Sequence[Region]) -> Written | None:
    """None means that the whole payload should be fetched. That is the way out of all but a network outage."""
    seeds = [seed for seed in seeds if _is_apart(seed, job.destination)]
    if not seeds and not job.record.was_started:
        return None
    try:
        return _write(job, index_sha256, seeds)
    except FleetError as error:
        if isinstance(error, DownloadError) and error.is_transient:
            raise
        serves_no_ranges = isinstance(error, DownloadError) and error.status == 200
        if not serves_no_ranges:
            job.network.warn(f"Fetching all of {job.payload.name}, as its delta failed: {error.message}")
        return None


def _write(job: Job, index_sha256: str, seeds: list[Region]) -> Written | None:
    network, payload = job.network, job.payload
    index_addresses, data_addresses = (
        network.options.places.addresses(payload, name) for name in side_file_names(payload.sha256 or "")
    )
    probe = Fetch(network, index_addresses, span=(0, HEADER_SIZE), is_counted=False)
    header = parse_header(probe.read(HEADER_SIZE), str(probe.served_by))
    is_copy = header.image_sha256 == payload.sha256
    head = network.head(network.options.places.addresses(payload))
    whole_cost = ((head and head.size) or header.image_size) - job.record.bytes_copied
    if not (job.decompress or is_copy) or (probe.total or 0) + 4 * _REQUEST_COST >= whole_cost:
        return None
    fetch = Fetch(network, index_addresses)
    data = fetch.read(MAX_INDEX_SIZE)
    fetch.check(index_sha256)
    index = parse_index(data, str(fetch.served_by))
    if index.header != header or header.payload_sha256 != payload.sha256:
        raise FleetError(ErrorCode.INVALID_INDEX, f"{fetch.served_by} describes another payload")
    if header.image_size > job.room:
        raise OutOfRoomError(header.image_size, is_exact=True)
    unfinished = Region(job.destination.path, job.destination.offset, header.image_size)
    local = LocalBlocks(index, seeds, unfinished if job.record.was_started else None)
    spans = _plan_spans(index, local)
    total = sum(end - start for section in spans for start, end in section)
    if total + _REQUEST_COST * sum(map(len, spans)) > 0.9 * whole_cost:
        return None
    # The mirror that has the index is the likeliest to have the data.
    data_addresses.insert(0, data_addresses.pop(index_addresses.index(fetch.served_by)))
    return _build(job, index, local, data_addresses, spans, total)


def _build(
    job: Job, index: Index, local: LocalBlocks, addresses: list[Address], spans: Sequence[list[Span]], total: int
) -> Written:
    before = job.network.bytes_downloaded
    with contextlib.ExitStack() as stack:
        pool = ThreadPoolExecutor(_CONNECTIONS)
        stack.callback(pool.shutdown, cancel_futures=True)
        sink = stack.enter_context(contextlib.closing(Sink(job.destination, job.room)))
        sections = [_Section(job, addresses, pool, section) for section in spans]

        def measure() -> dict[str, int | None]:
            sink.sync()
            return {"bytes_done": min(job.network.bytes_downloaded - before, total), "bytes_total": total}

        with job.recording(sink, measure):
            offset = 0
            for piece in _joined(_image(index, local, sections)):
                sink.write(offset, piece)
                offset += len(piece)
        written = sink.finish()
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


def _plan_spans(index: Index, local: LocalBlocks) -> tuple[list[Span], list[Span]]:
    """The ranges to fetch from the section of large frames, and from that of small ones."""
    sections: tuple[list[Span], list[Span]] = [], []
    for length, start, source in _blocks(index, local):
        if length and not source:
            spans, end = sections[length < SMALL_FRAME], start + length
            if spans and start - spans[-1][1] <= _MERGE_GAP and end - spans[-1][0] <= _LONGEST_RANGE:
                start = spans.pop()[0]
            spans.append((start, end))
    return sections


def _image(index: Index, local: LocalBlocks, sections: list[_Section]) -> Iterator[bytes]:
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
            piece = _inflate(sections[length < SMALL_FRAME].frame(start, length), window, min(BLOCK_SIZE, remaining))
            window, remaining = (window + piece)[-WINDOW_SIZE:], remaining - len(piece)
            yield piece


def _inflate(frame: bytearray, window: bytes, size: int) -> bytes:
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


class _Section:
    """Hands out frames in rising order, and keeps the next few ranges on their way."""

    def __init__(self, job: Job, addresses: list[Address], pool: Executor, spans: list[Span]) -> None:
        def fetch(span: Span) -> tuple[int, bytearray]:
            return span[0], Fetch(job.network, addresses, span=span).read(span[1] - span[0])

        self._to_request = (pool.submit(fetch, span) for span in spans)
        self._requested = collections.deque(itertools.islice(self._to_request, _RANGES_AHEAD))
        self._start, self._data = 0, bytearray()

    def frame(self, start: int, length: int) -> bytearray:
        if start >= self._start + len(self._data):
            self._requested.extend(itertools.islice(self._to_request, 1))
            self._start, self._data = self._requested.popleft().result()
        return self._data[start - self._start : start - self._start + length]


def _is_apart(seed: Region, destination: Destination) -> bool:
    try:
        if not os.path.samefile(seed.path, destination.path):
            return True
    except OSError:
        return False
    if destination.capacity is None:
        return False
    return seed.offset + seed.size <= destination.offset or destination.offset + destination.capacity <= seed.offset
