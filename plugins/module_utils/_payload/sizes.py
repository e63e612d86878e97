"""How large a payload is, as far as a few small requests can tell."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

from .._errors import FleetError
from .._system.http.transport import DownloadError
from .compression.detection import MAGIC_SIZE, Compression, compression_of
from .compression.xz import xz_size
from .fetch import Fetch, content_codings
from .mirrors import Address
from .network import Network, content_length
from .values import Sizes

# Enough for the footer of an xz file and the index of some hundred blocks, so that one request gets both.
_TAIL_SIZE = 2 << 10


class Head(NamedTuple):
    size: int | None
    has_ranges: bool


def ask_head(network: Network, addresses: list[Address]) -> Head | None:
    """Each place is asked once. None if all refuse, or if the answer is one that a server gives without looking."""
    for address in network.in_order(addresses):
        try:
            with contextlib.closing(network.open(address, "HEAD")) as response:
                size = None if content_codings(response) else content_length(response)
                return None if size == 0 else Head(size, "bytes" in response.headers.get("accept-ranges", ""))
        except DownloadError as error:
            network.note_failure(address, error)
    return None


def measure(
    network: Network,
    addresses: list[Address],
    head: Head | None,
    *,
    decompress: bool,
    size_by_index: Callable[[], int | None],
) -> Sizes:
    """gzip, bzip2 and zstd do not state the size of a whole file, so theirs is known only from a delta index."""
    size, has_ranges = head or head_by_get(network, addresses)
    if not decompress or size == 0:
        return Sizes(size, size)
    if size is None or not has_ranges:
        return Sizes(size, None)
    try:
        compression = compression_of(_read(network, addresses, 0, min(MAGIC_SIZE, size)))
        if compression is None:
            return Sizes(size, size)
        return Sizes(size, _xz_size(network, addresses, size) if compression is Compression.XZ else size_by_index())
    except FleetError:
        return Sizes(size, None)


def _xz_size(network: Network, addresses: list[Address], size: int) -> int | None:
    at = max(0, size - _TAIL_SIZE)
    tail = _read(network, addresses, at, size)
    return xz_size(
        lambda start, end: tail[start - at : end - at] if start >= at else _read(network, addresses, start, end), size
    )


def head_by_get(network: Network, addresses: list[Address]) -> Head:
    """Some servers mishandle HEAD. If GET fails too, the run ends here, before an old version has made room."""
    fetch = Fetch(network, addresses, is_counted=False)
    with contextlib.closing(fetch.chunks()) as chunks:
        next(chunks, None)
    return Head(fetch.total, has_ranges=False)


def _read(network: Network, addresses: list[Address], start: int, end: int) -> bytes:
    return bytes(Fetch(network, addresses, span=(start, end), is_counted=False, retries=0).read(end - start))
