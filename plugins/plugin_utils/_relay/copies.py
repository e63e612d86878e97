"""The controller's copy of one file. One process fetches it, as a mirror would, and all read it while it grows."""

from __future__ import annotations

import contextlib
import fcntl
import functools
import hashlib
import math
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from dataclasses import replace
from pathlib import Path
from typing import NoReturn, TypeVar

from ...module_utils._formats.delta_index import is_side_file
from ...module_utils._payload.downloader import Downloader
from ...module_utils._payload.fetch import Fetch
from ...module_utils._payload.network import Network
from ...module_utils._payload.options import DownloadOptions
from ...module_utils._payload.relay.client import Span
from ...module_utils._payload.sizes import Head, ask_head, head_by_get
from ...module_utils._payload.values import Payload
from ...module_utils._publish.copying import copy_payload
from ...module_utils._publish.folder import Folder, open_folder
from ...module_utils._system.disk.zero import ZEROS
from ...module_utils._system.files.root import Root
from ...module_utils._system.http.transport import DownloadError
from ...module_utils._system.machine import Machine

_Result = TypeVar("_Result")

_PREFIX = "copy-"
_KEPT_FOR = 14 * 24 * 3600
# To learn how large a payload unpacks, a host looks at its two ends. That must not fetch all of it.
_SAMPLE_SIZE, _MOST_SAMPLES = 4 << 10, 32
# How long to wait for a whole piece before a part of it will do.
_FILL_SECONDS = 1


class Copy:
    """`network` is for small questions. Of all copies with the same `queue`, only one is fetched at a time."""

    def __init__(
        self, cache: str, payload: Payload, network: Network, options: DownloadOptions, queue: str | None
    ) -> None:
        self._payload, self._network, self._options, self._queue = payload, network, options, queue
        self._addresses = options.places.addresses(payload)
        key = hashlib.sha256(os.fsencode(f"{payload.sha256} {payload.name}")).hexdigest()[:32]
        self._path = Path(cache, _PREFIX + key)
        self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
        self._path.mkdir(0o700, exist_ok=True)
        os.utime(self._path)
        self._folder = Folder(str(self._path))
        self._was_whole = self._is_in(self._folder)
        self._copying: Future[None] | None = None

    @property
    def head(self) -> Head:
        return Head(os.path.getsize(self._folder.path_of(self._payload.name)), True) if self._is_whole else self._head

    def read(self, spans: Sequence[Span], limit: int) -> bytes:
        """The start of what the spans cover: up to `limit` bytes, and at least one unless the file has none there."""
        if not (self._is_whole or self._copying) and (sampled := self._sampled(spans)) is not None:
            return sampled[:limit]
        if not (self._is_whole or self._copying):
            self._copying = in_background(self._copy)
        deadline = time.monotonic() + _FILL_SECONDS
        while self._copying and not self._is_whole:
            has_failed, ready = self._copying.done(), self._ready_size()
            start, end = spans[0][0], min(spans[-1][1] or math.inf, spans[-1][0] + limit)
            if ready >= end or (ready > start and (has_failed or time.monotonic() > deadline)):
                with contextlib.suppress(FileNotFoundError):
                    if data := read_spans(self._folder.partial_of(self._payload.name), spans, limit, ready):
                        return data
            if has_failed and (error := self._copying.exception()):
                if isinstance(error, DownloadError):
                    # The copy has used up the retries.
                    error.is_transient = False
                raise error
            wait([self._copying], 0.02)
        return read_spans(self._folder.path_of(self._payload.name), spans, limit, self.head.size or 0)

    def finish(self) -> None:
        """To break off would waste what is on its way from the origin."""
        wait([self._copying] if self._copying else [])

    @property
    def _is_whole(self) -> bool:
        return self._was_whole or bool(self._copying and self._copying.done() and not self._copying.exception())

    @functools.cached_property
    def _head(self) -> Head:
        return ask_head(self._network, self._addresses) or head_by_get(self._network, self._addresses)

    def _is_in(self, folder: Folder) -> bool:
        return folder.has(self._payload.name) and folder.sha256(self._payload.name) == self._payload.sha256

    def _ready_size(self) -> int:
        """The last byte waits for the check of the hash, so that no host gets the whole of a bad file."""
        with contextlib.suppress(FileNotFoundError):
            return min(os.path.getsize(self._folder.partial_of(self._payload.name)), (self._head.size or 1) - 1)
        return 0

    def _sampled(self, spans: Sequence[Span]) -> bytes | None:
        (start, end), size = spans[0], self._head.size
        if len(spans) > 1 or end is None or not (size and self._head.has_ranges) or is_side_file(self._payload.name):
            return None
        starts = range(start - start % _SAMPLE_SIZE, min(end, size), _SAMPLE_SIZE)
        with _locked(str(self._path / ".samples")):
            samples = self._samples()
            if len(samples.keys() | starts[: _MOST_SAMPLES + 1]) > _MOST_SAMPLES:
                return None
            for at in (at for at in starts if at not in samples):
                span = at, min(at + _SAMPLE_SIZE, size)
                samples[at] = bytes(Fetch(self._network, self._addresses, span=span).read(_SAMPLE_SIZE))
                (self._path / ".sample").write_bytes(samples[at])
                (self._path / ".sample").replace(self._path / f".sample-{size}-{at}")
        return b"".join(samples[at] for at in starts)[start % _SAMPLE_SIZE :][: end - start]

    def _samples(self) -> dict[int, bytes]:
        paths = self._path.glob(f".sample-{self._head.size}-*")
        return {int(path.name.rpartition("-")[2]): path.read_bytes() for path in paths}

    def _copy(self) -> None:
        _remove_unused(self._path.parent)
        payload, machine = self._payload, Machine(Root("/"), _run_nothing, self._network.warn)
        with open_folder(str(self._path), lock_timeout=math.inf, check_mode=False) as folder:
            if self._is_in(folder):
                return
            with _locked(self._queue) if self._queue else contextlib.nullcontext():
                self._fetch_around_samples(folder.start_file(payload.name))
                with Downloader(machine, self._options) as downloader:
                    copy_payload(downloader, folder, payload, 0o600)
            # A folder keeps only the release facts that its manifest lists.
            folder.manifest = replace(folder.manifest, hashes={payload.name: str(payload.sha256)})
            folder.commit()

    def _fetch_around_samples(self, partial: str) -> None:
        """So that not even their bytes come twice. Whatever goes wrong here, the copy that follows puts right."""
        network = Network(self._options, self._network.warn)
        with open(partial, "r+b") as file, contextlib.closing(network):
            try:
                for start, sample in sorted(self._samples().items()):
                    if (size := file.seek(0, os.SEEK_END)) < start:
                        for chunk in Fetch(network, self._addresses, span=(size, start)).chunks():
                            if ZEROS.startswith(chunk):
                                file.truncate(file.seek(len(chunk), os.SEEK_CUR))
                            else:
                                file.write(chunk)
                    file.write(sample[file.tell() - start :])
            except DownloadError as error:
                if error.is_transient:
                    raise


def read_spans(path: str, spans: Sequence[Span], limit: int, size: int) -> bytes:
    """Up to `limit` bytes, and only as long as they lie in the first `size` of the file."""
    pieces = []
    with open(path, "rb", buffering=0) as file:
        for start, end in spans:
            wanted = (size if end is None else end) - start
            pieces.append(os.pread(file.fileno(), max(0, min(wanted, limit, size - start)), min(start, size)))
            limit -= len(pieces[-1])
            if len(pieces[-1]) < wanted:
                break
    return b"".join(pieces)


def in_background(work: Callable[[], _Result]) -> Future[_Result]:
    """Unlike an executor's, this thread does not keep its process from ending."""
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


@contextlib.contextmanager
def _locked(path: str) -> Iterator[None]:
    with open(path, "ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _remove_unused(cache: Path) -> None:
    for path in cache.glob(_PREFIX + "[0-9a-f]" * 32):
        with contextlib.suppress(OSError):
            if path.stat().st_mtime < time.time() - _KEPT_FOR:
                shutil.rmtree(path)


def _run_nothing(argv: Sequence[str], stdin: bytes | None = None) -> NoReturn:
    raise AssertionError("a copy needs no program, since the host checks the signature")
