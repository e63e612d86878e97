"""Tells later whether what was written has changed.

A digest is a plain SHA-256 where the download gave one anyway, and in what releases before 1.2.0 have stored. Any other
starts with `sparse:`. That kind costs nothing for zeros, and its pieces can be hashed in any order.
"""

from __future__ import annotations

import hashlib
import os
import struct

from .sparse import BLOCK_SIZE, data_extents, data_runs

# Stored digests depend on this, and on the size of a block.
PIECE_SIZE = 256 << 10
SPARSE = "sparse:"


class SparseDigest:
    """The SHA-256 of the number and hash of each piece that is not all zeros, and then of the size.

    Data must be added in order. What is left out counts as zeros.
    """

    def __init__(self) -> None:
        self._digest = hashlib.sha256()
        self._number, self._begun = 0, bytearray()

    def add(self, offset: int, data: bytes | memoryview) -> None:
        view = memoryview(data)
        while view:
            number, at = divmod(offset, PIECE_SIZE)
            part, view = view[: PIECE_SIZE - at], view[PIECE_SIZE - at :]
            offset += len(part)
            if len(part) == PIECE_SIZE:
                self.add_piece(number, piece_hash(part))
                continue
            if number != self._number:
                self._end_piece()
                self._number = number
            self._begun += bytes(at - len(self._begun))
            self._begun += part

    def add_piece(self, number: int, hashed: bytes) -> None:
        self._end_piece()
        if hashed:
            self._digest.update(struct.pack("<Q", number) + hashed)

    def finish(self, size: int) -> str:
        self._end_piece()
        self._digest.update(struct.pack("<Q", size))
        return SPARSE + self._digest.hexdigest()

    def _end_piece(self) -> None:
        if self._begun:
            begun, self._begun = self._begun, bytearray()
            begun += bytes(-len(begun) % BLOCK_SIZE)
            self.add_piece(self._number, piece_hash(memoryview(begun)))


def piece_hash(piece: memoryview) -> bytes:
    """Of the bounds and bytes of each run of blocks with data. Empty if there is none."""
    digest, has_data = hashlib.sha256(), False
    for start, end in data_runs(piece):
        digest.update(struct.pack("<II", start, end))
        digest.update(piece[start:end])
        has_data = True
    return digest.digest() if has_data else b""


def sparse_digest(path: str, offset: int, size: int) -> str:
    """Of so many bytes of a disk or file, or of fewer if it ends before."""
    digest = SparseDigest()
    with open(path, "rb", buffering=0) as file:
        size = max(0, min(size, file.seek(0, os.SEEK_END) - offset))
        for start, length in data_extents(file.fileno(), offset, offset + size):
            at, end = start - offset, start - offset + length
            while data := os.pread(file.fileno(), min(PIECE_SIZE - at % PIECE_SIZE, end - at), offset + at):
                digest.add(at, data)
                at += len(data)
    return digest.finish(size)


def hash_range(path: str, offset: int, size: int) -> str:
    """The SHA-256 of the same."""
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        file.seek(offset)
        while size > 0 and (chunk := file.read(min(size, PIECE_SIZE))):
            digest.update(chunk)
            size -= len(chunk)
    return digest.hexdigest()


def has_digest(path: str, offset: int, size: int, digest: str) -> bool:
    return (sparse_digest if digest.startswith(SPARSE) else hash_range)(path, offset, size) == digest
