"""One payload on its way to one destination."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .._system.http.transport import DownloadError
from .network import Network
from .progress import Record
from .sink import Sink
from .values import Destination, Payload


@dataclass(frozen=True)
class Job:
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
