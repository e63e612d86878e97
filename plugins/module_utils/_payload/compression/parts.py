"""A compressed payload as a row of parts that decode independently."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._formats.text import format_size

MAX_WINDOW_LOG = 28
MAX_DECODER_MEMORY = 1 << MAX_WINDOW_LOG
_ZEROS_AT_ONCE = 16 << 10

Decoder = Callable[[Iterable[bytes]], Iterator["bytes | memoryview"]]


class DamagedError(FleetError):
    def __init__(self, cause: str) -> None:
        super().__init__(ErrorCode.INVALID_PAYLOAD, cause)


@dataclass(frozen=True)
class Part:
    """`pieces` must be used up before the next part is asked for. `size` is of the output, if the part states it."""

    pieces: Iterator[bytes]
    decode: Decoder
    size: int | None = None
    memory: int = 0


class Reader:
    """Exact reads from chunks of any size."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = iter(chunks)
        self._buffer = b""
        self._position = 0

    def peek(self, size: int, after: int = 0) -> bytes:
        """Fewer bytes only at the end."""
        missing = self._position + after + size - len(self._buffer)
        if missing > 0:
            chunks = [self._buffer[self._position :]] if self._position < len(self._buffer) else []
            while missing > 0 and (chunk := next(self._chunks, None)) is not None:
                chunks.append(chunk)
                missing -= len(chunk)
            self._buffer, self._position = b"".join(chunks), 0
        return self._buffer[self._position + after : self._position + after + size]

    def take(self, size: int) -> bytes:
        data = self.peek(size)
        if len(data) < size:
            raise DamagedError("it ends too early")
        self._position += size
        return data

    def take_some(self, limit: int) -> bytes:
        """What is at hand, and nothing only at the end. `give_back` can undo it."""
        self.peek(1)
        data = self._buffer[self._position : self._position + limit]
        self._position += len(data)
        return data

    def give_back(self, size: int) -> None:
        self._position -= size

    def skip(self, size: int) -> None:
        while size:
            size -= len(self.take_some(size) or self.take(1))

    def skip_zeros(self) -> None:
        while self.peek(1) == b"\0":
            self.give_back(len(self.take_some(_ZEROS_AT_ONCE).lstrip(b"\0")))

    def rest(self) -> Iterator[bytes]:
        yield self._buffer[self._position :]
        yield from self._chunks


def check_window(size: int) -> int:
    if size > MAX_DECODER_MEMORY:
        raise FleetError(
            ErrorCode.LIMIT_EXCEEDED,
            f"the payload needs a window of {format_size(size)} to decompress, "
            f"and the limit is {format_size(MAX_DECODER_MEMORY)}",
            hint="Compress it with a smaller dictionary or window.",
        )
    return size
