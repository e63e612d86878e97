"""Makes the two side files of a delta. docs/delta-format.md describes them."""

from __future__ import annotations

import collections
import contextlib
import functools
import hashlib
import operator
import os
import tempfile
import zlib
from array import array
from collections.abc import Container, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from stat import S_IRGRP, S_IROTH
from typing import IO

from .._errors import ErrorCode, FleetError, os_errors_at
from .._formats.delta_index import (
    BLOCK_SIZE,
    MAX_IMAGE_SIZE,
    SMALL_FRAME,
    WINDOW_SIZE,
    block_hash,
    format_index,
    listed_side_files,
    side_file_names,
)
from .._payload.compression.detection import MAGIC_SIZE, compression_of, split
from .._payload.compression.parts import DamagedError, Reader
from .._payload.compression.pipeline import Pipeline
from .._payload.sink import read_region
from .._payload.values import Region
from .._system.disk.zero import ZEROS
from .._system.files.durable import set_mode
from .._system.machine import usable_cores
from .folder import PUBLIC_MODE, Folder
from .releases import EMPTY_SHA256

_BATCH_SIZE = 1 << 20
_PRIVATE_MODE = 0o600


@dataclass(frozen=True)
class SideFiles:
    """`kept` stay as they are, with their hashes. `to_make` has a payload for each hash that lacks its side files."""

    kept: dict[str, str]
    to_make: dict[str, str]

    @property
    def names(self) -> set[str]:
        return {*self.kept, *(name for sha256 in self.to_make for name in side_file_names(sha256))}


def plan_side_files(
    folder: Folder, payloads: Mapping[str, str], elsewhere: Container[str], *, keeps: bool, makes: bool
) -> SideFiles:
    """One that is not as it was published is not kept. Those of payloads that are `elsewhere` always are."""
    earlier = folder.manifest.hashes
    kept: dict[str, str] = {}
    to_make = {}
    for name, sha256 in payloads.items():
        pair = listed_side_files(sha256, earlier) or ()
        if name in elsewhere or (
            keeps and pair and all(folder.has(side) and folder.sha256(side) == earlier[side] for side in pair)
        ):
            kept.update((side, earlier[side]) for side in pair)
        elif makes and sha256 != EMPTY_SHA256:
            to_make[sha256] = name
    return SideFiles(kept, to_make)


def align_access(folder: Folder, payloads: Mapping[str, str], side_files: Container[str], *, check_mode: bool) -> bool:
    """Side files hold all of a payload, so they are open to its readers and no others. Returns whether any was not."""
    sources: dict[str, list[os.stat_result]] = {}
    for name, sha256 in payloads.items():
        for side in listed_side_files(sha256, side_files) or ():
            with contextlib.suppress(FileNotFoundError):
                sources.setdefault(side, []).append(os.stat(folder.newest_path_of(name)))
    has_changed = False
    for side, stats in sources.items():
        path = folder.newest_path_of(side)
        if not stats or not os.path.isfile(path):
            continue
        mode = functools.reduce(operator.and_, (stat.st_mode for stat in stats), PUBLIC_MODE)
        if not mode & S_IROTH and not check_mode and _owner(os.stat(path)) != _owner(stats[0]):
            with contextlib.suppress(PermissionError):
                os.chown(path, stats[0].st_uid if os.geteuid() == 0 else -1, stats[0].st_gid)
        own = os.stat(path)
        if not mode & S_IROTH and any(stat.st_gid != own.st_gid for stat in stats):
            mode &= ~S_IRGRP
        if own.st_mode & PUBLIC_MODE != mode:
            has_changed = True
            if not check_mode:
                set_mode(path, mode)
    return has_changed


def stage_side_files(folder: Folder, name: str, sha256: str) -> None:
    """They stay private until `align_access`."""
    index_name, data_name = side_file_names(sha256)
    path = folder.path_of(name)
    size = os.path.getsize(path)
    # For a small file, threads would cost more than the work.
    threads = usable_cores() if size > _BATCH_SIZE else 0
    reader = Reader(read_region(Region(path, 0, size)))
    try:
        with (
            os_errors_at(folder.path_of(data_name)),
            ThreadPoolExecutor(threads) if threads else contextlib.nullcontext() as pool,
            open(folder.start_file(data_name), "wb") as data,
            tempfile.SpooledTemporaryFile(_BATCH_SIZE, dir=folder.path, prefix=".#") as small,
        ):
            framer = _Framer(name, pool, 2 * threads, large=data, small=small)
            parts = split(reader, compression_of(reader.peek(MAGIC_SIZE)))
            if threads:
                Pipeline(lambda _offset, piece: framer.add(piece), threads=threads, in_order=True).run(parts)
            else:
                for piece in (piece for part in parts for piece in part.decode(part.pieces)):
                    framer.add(piece)
            index = framer.finish(sha256)
    except DamagedError as error:
        raise FleetError(
            ErrorCode.INVALID_PAYLOAD, f"{path} cannot be decompressed: {error}", hint="Is its upload complete?"
        ) from error
    if folder.sha256(name) != sha256:
        raise folder.still_changing(name)
    folder.finish_file(data_name, framer.data_digest.hexdigest(), _PRIVATE_MODE)
    folder.stage(index_name, index, _PRIVATE_MODE)


def _owner(stat: os.stat_result) -> tuple[int, int]:
    return stat.st_uid, stat.st_gid


class _Framer:
    def __init__(self, name: str, pool: Executor | None, depth: int, *, large: IO[bytes], small: IO[bytes]) -> None:
        self._name, self._pool, self._depth = name, pool, depth
        self._large, self._small = large, small
        self._pending: collections.deque[Future[tuple[list[bytes], bytes]]] = collections.deque()
        self._buffer, self._hashes = bytearray(), bytearray()
        self._lengths = array("H")
        self._window = b""
        self._digest = hashlib.sha256()
        self._size = 0
        self.data_digest = hashlib.sha256()

    def add(self, data: bytes | memoryview) -> None:
        self._size += len(data)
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
        self._collect(0)
        self._store(*_frames(bytes(self._buffer), self._window))
        self._small.seek(0)
        while piece := self._small.read(_BATCH_SIZE):
            self._write(piece)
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
        window, self._window = self._window, batch[-WINDOW_SIZE:]
        try:
            if self._pool:
                self._pending.append(self._pool.submit(_frames, batch, window))
        except RuntimeError:
            # There is no room for another thread.
            self._pool = None
        self._collect(self._depth if self._pool else 0)
        if not self._pool:
            self._store(*_frames(batch, window))

    def _collect(self, leave: int) -> None:
        while len(self._pending) > leave:
            self._store(*self._pending.popleft().result())

    def _store(self, frames: list[bytes], hashes: bytes) -> None:
        self._hashes += hashes
        self._lengths.extend(map(len, frames))
        self._write(b"".join(frame for frame in frames if len(frame) >= SMALL_FRAME))
        self._small.write(b"".join(frame for frame in frames if len(frame) < SMALL_FRAME))

    def _write(self, data: bytes) -> None:
        self._large.write(data)
        self.data_digest.update(data)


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
