"""Writes the two side files of a delta. docs/delta-format.md describes them."""

from __future__ import annotations

import collections
import hashlib
import os
import shutil
import tempfile
import zlib
from array import array
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import IO

from .._errors import ErrorCode, FleetError
from .._formats.delta_index import (
    BLOCK_SIZE,
    MAX_IMAGE_SIZE,
    SMALL_FRAME,
    WINDOW_SIZE,
    block_hash,
    format_index,
    side_file_names,
)
from .._payload.compression.detection import MAGIC_SIZE, compression_of, split
from .._payload.compression.parts import DamagedError, Reader
from .._payload.compression.pipeline import Pipeline
from .._payload.sink import read_region
from .._payload.values import Region
from .._system.disk.zero import ZEROS
from .._system.files.durable import write_file
from .folder import Folder

_BATCH_SIZE = 1 << 20


def write_side_files(folder: Folder, name: str, sha256: str) -> None:
    index_name, data_name = side_file_names(sha256)
    path = folder.path_of(name)
    threads = len(os.sched_getaffinity(0))
    reader = Reader(read_region(Region(path, 0, os.path.getsize(path))))
    partial = folder.start_file(data_name)
    try:
        with ThreadPoolExecutor(threads) as pool, open(partial, "wb") as data, tempfile.TemporaryFile() as small:
            framer = _Framer(name, pool, 2 * threads, large=data, small=small)
            parts = split(reader, compression_of(reader.peek(MAGIC_SIZE)))
            Pipeline(framer.add, threads=threads, in_order=True).run(parts)
            index = framer.finish(sha256)
        if folder.sha256(name) != sha256:
            raise folder.still_changing(name)
        folder.finish_file(data_name)
    except DamagedError as error:
        raise FleetError(
            ErrorCode.INVALID_PAYLOAD, f"{path} cannot be decompressed: {error}", hint="Is its upload complete?"
        ) from error
    finally:
        folder.drop_partial(data_name)
    write_file(folder.path_of(index_name), index)


class _Framer:
    def __init__(self, name: str, pool: Executor, depth: int, *, large: IO[bytes], small: IO[bytes]) -> None:
        self._name, self._pool, self._depth = name, pool, depth
        self._large, self._small = large, small
        self._pending: collections.deque[Future[tuple[list[bytes], bytes]]] = collections.deque()
        self._buffer, self._hashes = bytearray(), bytearray()
        self._lengths = array("H")
        self._window = b""
        self._digest = hashlib.sha256()
        self._size = 0

    def add(self, offset: int, data: memoryview) -> None:
        self._size = offset + len(data)
        if self._size > MAX_IMAGE_SIZE:
            raise FleetError(
                ErrorCode.LIMIT_EXCEEDED,
                f"{self._name} is larger than the {MAX_IMAGE_SIZE >> 30} GiB that a delta can describe",
                hint="Publish it without delta.",
            )
        self._digest.update(data)
        self._buffer += data
        while len(self._buffer) >= _BATCH_SIZE:
            self._submit()

    def finish(self, payload_sha256: str) -> bytes:
        """Completes the data file, and returns the index."""
        self._submit()
        self._collect(0)
        self._small.seek(0)
        shutil.copyfileobj(self._small, self._large)
        return format_index(
            image_size=self._size,
            payload_sha256=payload_sha256,
            image_sha256=self._digest.hexdigest(),
            lengths=self._lengths,
            hashes=bytes(self._hashes),
        )

    def _submit(self) -> None:
        batch = bytes(self._buffer[:_BATCH_SIZE])
        del self._buffer[:_BATCH_SIZE]
        self._pending.append(self._pool.submit(_frames, batch, self._window))
        self._window = batch[-WINDOW_SIZE:]
        self._collect(self._depth)

    def _collect(self, leave: int) -> None:
        while len(self._pending) > leave:
            frames, hashes = self._pending.popleft().result()
            self._hashes += hashes
            self._lengths.extend(map(len, frames))
            self._large.write(b"".join(frame for frame in frames if len(frame) >= SMALL_FRAME))
            self._small.write(b"".join(frame for frame in frames if len(frame) < SMALL_FRAME))


def _frames(batch: bytes, window: bytes) -> tuple[list[bytes], bytes]:
    """A flush ends each frame on a byte, so that it decodes with nothing but the image before it."""
    blocks = [batch[start : start + BLOCK_SIZE] for start in range(0, len(batch), BLOCK_SIZE)]
    if ZEROS.startswith(batch):
        return [b""] * len(blocks), b""
    compressor = zlib.compressobj(6, zlib.DEFLATED, -zlib.MAX_WBITS, 9, zlib.Z_DEFAULT_STRATEGY, window)
    # Blocks of zeros go through the compressor too, for the sake of its window.
    frames = [compressor.compress(block) + compressor.flush(zlib.Z_SYNC_FLUSH) for block in blocks]
    frames = [b"" if ZEROS.startswith(block) else frame for block, frame in zip(blocks, frames)]
    return frames, b"".join(block_hash(block) for block, frame in zip(blocks, frames) if frame)
