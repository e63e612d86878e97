"""One request for one range of a file or for several (RFC 9110, section 14)."""

from __future__ import annotations

import bisect
import contextlib
from collections.abc import Callable, Iterator, Sequence

from ..._errors import FleetError
from ..._system.http.patience import Patience
from ..._system.http.transport import ABSENT, THROTTLED, DownloadError, Response
from ..compression.parts import DamagedError, Reader
from ..fetch import NoRangesError, content_codings
from ..mirrors import Address
from ..network import Network, parse_content_range
from .plan import Request, Span

_LONGEST_PART_HEAD = 1 << 10
# A cache may round a range out to the blocks that it keeps.
_SURPLUS_ALLOWED = 4 << 20


def read_ranges(
    network: Network,
    address: Address,
    request: Request,
    is_wanted: Callable[[], bool] = lambda: True,
    rivals: Sequence[Address] = (),
) -> Iterator[tuple[int, bytes]]:
    """The start and the bytes of each span that arrives whole.

    A server that takes fewer ranges at once may give only some, or none. It is asked for no more than that again.
    """
    server = network.server(address)
    patience = Patience(network.options.http.timeout, lambda: network.has_untried(rivals, address))
    response = _open(network, address, request.ranges, patience)
    if response is None:
        server.ranges_per_request = 1
        return

    def body() -> Iterator[bytes]:
        allowed = 2 * sum(end - start for start, end in request.ranges) + _SURPLUS_ALLOWED
        for chunk in network.body(response, is_remote=not address.is_path, is_counted=True):
            allowed -= len(chunk)
            if allowed < 0 or not is_wanted():
                raise DownloadError("the server sent more than was asked for", is_transient=False)
            yield chunk

    reader = Reader(body())
    parts = found = 0
    try:
        for part in _parts(response, reader):
            parts += 1
            for piece in _cut(reader, part, request.spans):
                found += 1
                yield piece
        # Only a body that was read to its end leaves the connection usable.
        reader.peek(1)
    except DamagedError:
        raise DownloadError("the connection closed early", is_transient=True) from None
    finally:
        response.close()
    if found < len(request.spans) and parts < len(request.ranges):
        server.ranges_per_request = max(1, parts)
    if not found:
        raise DownloadError("the server did not send the range that was asked for", is_transient=not parts)


def try_ranges(network: Network, address: Address, size: int) -> None:
    """Asks for the first and the last byte, only to learn how the server answers."""
    ends = [(0, 1), (size - 1, size)]
    with contextlib.suppress(FleetError):
        for _byte in read_ranges(network, address, Request(ends, ends)) if size > 1 else ():
            pass


def _open(network: Network, address: Address, ranges: list[Span], patience: Patience) -> Response | None:
    """None if several ranges were asked for in vain. Servers have many ways to refuse those."""
    header = "bytes=" + ",".join(f"{start}-{end - 1}" for start, end in ranges)
    try:
        response = network.open(address, "GET", {"Range": header}, patience)
    except DownloadError as error:
        if len(ranges) == 1 or error.status in THROTTLED or (error.status in ABSENT and error.status != 403):
            raise
        return None
    if response.status == 206 and not content_codings(response) and (len(ranges) == 1 or _is_multipart(response)):
        return response
    response.close()
    if len(ranges) > 1:
        return None
    if response.status == 416:
        raise DownloadError("the file is shorter than it should be", is_transient=False)
    raise NoRangesError


def _is_multipart(response: Response) -> bool:
    return response.headers.get("content-type", "").lower().startswith("multipart/")


def _parts(response: Response, reader: Reader) -> Iterator[Span]:
    """Each part states its range, and so its length. The boundary is therefore never searched for in the data."""
    if span := parse_content_range(response.headers.get("content-range", ""))[0]:
        yield span
        return
    while line := reader.peek(_LONGEST_PART_HEAD).partition(b"\n")[0] or reader.peek(1):
        reader.take_some(len(line) + (line != b"\n"))
        name, _colon, value = line.decode("latin-1").partition(":")
        if name.lower() == "content-range":
            span = parse_content_range(value)[0]
        elif span and not line.strip():
            yield span
            span = None


def _cut(reader: Reader, part: Span, spans: list[Span]) -> Iterator[tuple[int, bytes]]:
    position, part_end = part
    for start, end in spans[bisect.bisect_left(spans, (position, 0)) :]:
        if end > part_end:
            break
        reader.skip(start - position)
        yield start, reader.take(end - start)
        position = end
    reader.skip(max(0, part_end - position))
