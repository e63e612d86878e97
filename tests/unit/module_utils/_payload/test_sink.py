import contextlib
import hashlib
import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._payload.sink import Sink
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.values import Destination, Written

MARGIN = b"\xaa" * 5000


@pytest.mark.parametrize("seed", range(20))
def test_pieces_from_several_threads_give_the_image_and_its_hash(tmp_path, seed):
    chance = random.Random(seed)
    pieces = [chance.choice([bytes, chance.randbytes])(chance.choice([0, 1, 4096, 70000])) for _ in range(60)]
    image = b"".join(pieces)
    writes = list(zip(itertools.accumulate(map(len, pieces), initial=0), pieces))
    # Some seeds keep the order, and the others stray from it more and more.
    writes.sort(key=lambda write: write[0] + chance.randrange(1 + seed % 4 * 100000))
    disk = tmp_path / "disk"
    disk.write_bytes(MARGIN + b"\xff" * len(image) + MARGIN)

    with contextlib.closing(Sink(Destination(str(disk), len(MARGIN), len(image), "a slot"), len(image))) as sink:
        with ThreadPoolExecutor(3) as threads:
            calls = [threads.submit(sink.hash_and_write, offset, memoryview(piece)) for offset, piece in writes]
            calls[30].result()
            sink.sync()
        assert not any(call.exception() for call in calls)
        written = sink.finish()

    assert written == Written(len(image), hashlib.sha256(image).hexdigest())
    assert disk.read_bytes() == MARGIN + image + MARGIN
