"""Finds the blocks of a new image among those that a host has."""

from __future__ import annotations

import bisect
import contextlib
import hashlib
import itertools
import os
import random
import struct
from array import array
from collections.abc import Iterator, Sequence

from ..._errors import os_errors_at
from ..._formats.delta_index import BLOCK_SIZE, Index
from ..._system.disk.zero import ZEROS
from ..sink import read_region
from ..values import Region

# The first eight bytes of a digest, read as Index.hashes reads them.
_short_hash = struct.Struct("Q").unpack_from
_ZERO_BLOCK = bytes(BLOCK_SIZE)


class LocalBlocks:
    """`sources` has a number for each block of the index that is not zeros: where it is, or 0 if nowhere.

    The numbers count through all regions, with a gap after each. Arrays take a tenth of the memory of a dict.
    """

    def __init__(self, index: Index, seeds: Sequence[Region], unfinished: Region | None) -> None:
        self._index = index
        self._regions = [*([unfinished] if unfinished else []), *seeds]
        self._firsts = list(
            itertools.accumulate((region.size // BLOCK_SIZE + 2 for region in self._regions), initial=1)
        )
        self.sources = array("I", [0]) * len(index.hashes)
        self._search(unfinished)

    def read(self, source: int, size: int) -> bytes:
        number = bisect.bisect(self._firsts, source) - 1
        region = self._regions[number]
        with os_errors_at(region.path), open(region.path, "rb", buffering=0) as file:
            return os.pread(file.fileno(), size, region.offset + (source - self._firsts[number]) * BLOCK_SIZE)

    def _search(self, unfinished: Region | None) -> None:
        hashes, sources = self._index.hashes, self.sources
        size = 2 * len(hashes) + random.randrange(1, 1 << 12)
        table = array("I", [0]) * size

        def slot_for(value: int) -> int:
            slot = value % size
            while table[slot] and hashes[table[slot] - 1] != value:
                slot = slot + 1 if slot + 1 < size else 0
            return slot

        # Equal blocks share the entry of the first.
        repeats = array("I")
        for number, value in enumerate(hashes):
            slot = slot_for(value)
            if table[slot]:
                repeats.extend((number, table[slot] - 1))
            else:
                table[slot] = number + 1
        missing = len(hashes) - len(repeats) // 2
        for region, first in zip(self._regions, self._firsts):
            if not missing:
                break
            found = self._in_place(region) if region is unfinished else _hashed_blocks(region)
            for block, value in found:
                entry = table[slot_for(value)]
                if entry and not sources[entry - 1]:
                    sources[entry - 1] = first + block
                    missing -= 1
                if not missing:
                    break
        for number, original in zip(repeats[::2], repeats[1::2]):
            sources[number] = sources[original]

    def _in_place(self, unfinished: Region) -> Iterator[tuple[int, int]]:
        """The destination is about to be overwritten, so only blocks that are in their final place will last."""
        lengths, hashes = self._index.lengths, self._index.hashes
        number = previous = 0
        for block, value in _hashed_blocks(unfinished):
            number += block - previous - lengths[previous:block].count(0)
            previous = block
            if lengths[block] and hashes[number] == value:
                yield block, value


def _hashed_blocks(region: Region) -> Iterator[tuple[int, int]]:
    """A region that cannot be read any further has nothing more to give."""
    sha256, is_zero = hashlib.sha256, _ZERO_BLOCK.startswith
    first = 0
    with contextlib.suppress(OSError):
        for chunk in read_region(region):
            if not ZEROS.startswith(chunk):
                view = memoryview(chunk)
                for number, start in enumerate(range(0, len(chunk), BLOCK_SIZE), first):
                    block = view[start : start + BLOCK_SIZE]
                    if not is_zero(block):
                        yield number, _short_hash(sha256(block).digest())[0]
            first += len(chunk) // BLOCK_SIZE
