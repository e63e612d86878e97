"""How large a payload is, as far as a few small requests can tell."""

from __future__ import annotations

import contextlib

from .._errors import FleetError
from .._formats.delta_index import HEADER_SIZE, parse_header, side_file_names
from .compression.detection import MAGIC_SIZE, Compression, compression_of
from .compression.xz import xz_size
from .fetch import Fetch
from .mirrors import Address
from .network import Head, Network
from .values import Payload, Sizes


def measure(network: Network, payload: Payload, *, decompress: bool, has_index: bool) -> Sizes:
    """gzip, bzip2 and zstd do not state the size of a whole file, so theirs is known only from a delta index."""
    addresses = network.options.places.addresses(payload)
    size, has_ranges = network.head(addresses) or _head_by_get(network, addresses)
    if not decompress or size == 0:
        return Sizes(size, size)
    if size is None or not has_ranges:
        return Sizes(size, None)
    try:
        compression = compression_of(_read(network, addresses, 0, min(MAGIC_SIZE, size)))
        if compression is None:
            return Sizes(size, size)
        if compression is Compression.XZ:
            return Sizes(size, xz_size(lambda start, end: _read(network, addresses, start, end), size))
        if has_index and payload.sha256:
            index = network.options.places.addresses(payload, side_file_names(payload.sha256)[0])
            return Sizes(size, parse_header(_read(network, index, 0, HEADER_SIZE), payload.name).image_size)
    except FleetError:
        pass
    return Sizes(size, None)


def _head_by_get(network: Network, addresses: list[Address]) -> Head:
    """Some servers mishandle HEAD. If GET fails too, the run ends here, before an old version has made room."""
    fetch = Fetch(network, addresses, is_counted=False)
    with contextlib.closing(fetch.chunks()) as chunks:
        next(chunks, None)
    return Head(fetch.total, has_ranges=False)


def _read(network: Network, addresses: list[Address], start: int, end: int) -> bytes:
    return bytes(Fetch(network, addresses, span=(start, end), is_counted=False, retries=0).read(end - start))
