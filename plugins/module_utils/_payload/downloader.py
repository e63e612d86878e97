"""The way in to this package: list a repository, and install its payloads."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, BinaryIO, TypeVar

from .._errors import ErrorCode, FleetError, from_os_error
from .._formats.text import format_size
from .repositories import Repositories
from .values import Destination, Payload, Region, Written

if TYPE_CHECKING:
    from .fetch import Fetch
    from .progress import Record
    from .whole import Job

_Result = TypeVar("_Result")


class Downloader(Repositories):
    """Each step imports what it needs, so that a run with nothing to do stays quick."""

    def fetch(self, payload: Payload, use: Callable[[Fetch], _Result], known: Iterable[bytes] = ()) -> _Result:
        """Calls `use`, which must check the hash, with one copy after another. `known` is the payload's start."""
        from .whole import fetch_until_right

        return fetch_until_right(self._network, payload, use, known)

    def write(
        self, payload: Payload, destination: Destination, *, decompress: bool, seeds: Sequence[Region] = ()
    ) -> Written:
        """The result is verified and on the disk. After download_failed, a later call goes on from what is there."""
        from .progress import Record
        from .sink import OutOfRoomError, does_not_fit, room_in
        from .whole import Job, write_whole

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

    def _write_delta(self, job: Job, seeds: Sequence[Region]) -> Written | None:
        fetched = self._indexes.pop(job.payload, None)
        if job.payload not in self._side_files or not self._options.delta:
            return None
        from .delta.install import write_delta

        head = self._head(job.payload)
        return write_delta(job, self._side_files[job.payload], fetched, seeds, payload_size=head.size if head else None)
