import contextlib
import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._payload.sink import Sink
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.values import Destination, Written
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.digest import PIECE_SIZE, sparse_digest

MARGIN = b"\xaa" * 5000


def scattered(chance):
    """Data with zeros in it, of a length that is sometimes a whole piece."""
    size = chance.choice([0, 1, 4096, 70000, PIECE_SIZE, PIECE_SIZE])
    data = bytearray(chance.choice([bytes, chance.randbytes])(size))
    start, end = sorted(chance.randint(0, size) for _ in range(2))
    data[start:end] = bytes(end - start)
    return bytes(data)


@pytest.mark.parametrize("is_slot", [True, False])
@pytest.mark.parametrize("seed", range(12))
def test_pieces_from_several_threads_give_the_image_and_its_digest(tmp_path, seed, is_slot):
    chance = random.Random(seed)
    pieces = [chance.randbytes(PIECE_SIZE), bytes(PIECE_SIZE), *(scattered(chance) for _ in range(40))]
    image = b"".join(pieces)
    writes = list(zip(itertools.accumulate(map(len, pieces), initial=0), pieces))
    # Some seeds keep the order, and the others stray from it more and more.
    writes.sort(key=lambda write: write[0] + chance.randrange(1 + seed % 4 * 400000))
    disk, margin = tmp_path / "disk", MARGIN if is_slot else b""
    # A file has what an earlier attempt left, which may be longer or shorter.
    disk.write_bytes(margin + b"\xff" * (len(image) if is_slot else chance.randrange(len(image) * 3 // 2)) + margin)
    destination = Destination(str(disk), len(margin), len(image) if is_slot else None, "a place")

    with contextlib.closing(Sink(destination, len(image))) as sink:
        with ThreadPoolExecutor(3) as threads:
            calls = [threads.submit(sink.write, offset, memoryview(piece)) for offset, piece in writes]
            calls[30].result()
            sink.sync()
        assert not any(call.exception() for call in calls)
        written = sink.finish()

    assert disk.read_bytes() == margin + image + margin
    (tmp_path / "dense").write_bytes(image)
    assert written == Written(len(image), sparse_digest(str(tmp_path / "dense"), 0, len(image)))
    assert written.digest == sparse_digest(str(disk), len(margin), len(image))
