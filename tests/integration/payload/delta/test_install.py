import gzip
import hashlib
import lzma
import struct
import zlib

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.delta_index import side_file_names
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.delta import install as delta
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.values import Destination, Region
from support.downloads import BLOCK, MIB, OLD, Client, noise, publish_with_side_files, refusal, sha256, text_like
from support.repository import add_side_files
from support.servers import BadLine

FIRST, SECOND, NEW = text_like(MIB, "first"), text_like(MIB, "second"), text_like(3 * BLOCK, "new")
SPARSE = b"a directory entry".ljust(BLOCK, b"\0")
# Parts of two older images, moved and repeated, with zeros, new blocks and a short last block.
IMAGE = SPARSE + SECOND + bytes(300 * BLOCK) + NEW + FIRST + bytes(BLOCK) + NEW[BLOCK:] + FIRST[: 5 * BLOCK] + b"end"
SEEDS = [noise(7 * BLOCK) + FIRST, SECOND + noise(100)]


@pytest.fixture(scope="module")
def payload():
    return gzip.compress(IMAGE, 1)


@pytest.fixture
def side_files(repository, payload):
    return publish_with_side_files(repository, payload)


def fetched_whole(server):
    return ("GET", "/image") in [(request.method, request.path) for request in server.requests()]


def flip(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 0x10
    path.write_bytes(data)


def test_only_new_blocks_are_fetched(each_client, nginx, side_files, payload):
    server = nginx()
    assert each_client.install(server.url, "image", seeds=SEEDS) == IMAGE
    assert each_client.bytes_downloaded < 0.02 * len(payload) and not each_client.warnings
    ranges = [request for request in server.requests() if request.path.endswith(".data")]
    # Neighbours are merged: one range for each of the two runs of new blocks, and one for the small frames.
    assert {request.status for request in ranges} == {206} and len(ranges) <= 3


def test_side_files_are_not_listed_and_give_the_size(client, nginx, side_files):
    with client.downloader() as downloader:
        [payload] = downloader.listing(nginx().url, verify=True).values()
        assert downloader.sizes(payload, decompress=True).installed == len(IMAGE)


@pytest.mark.parametrize("compress", [bytes, lambda data: lzma.compress(data, preset=0)], ids=["raw", "xz"])
def test_a_file_is_built_from_a_file(client, nginx, repository, host, compress):
    image = IMAGE + bytes(MIB)
    publish_with_side_files(repository, compress(image))
    server, file = nginx(), Destination(str(host.write("/file", OLD * 6 * MIB)), 0, None, "the file")
    assert client.install(server.url, "image", seeds=SEEDS, destination=file) == image
    assert not fetched_whole(server)


def test_many_scattered_changes_over_a_line_that_drops(each_client, nginx, started, side_files):
    seed = b"".join(IMAGE[at : at + 7 * BLOCK] for at in range(0, len(IMAGE), 8 * BLOCK))
    server = nginx()
    line = started(BadLine(server, [30_000, 90_000]))
    assert each_client.install(line.url, "image", seeds=[seed]) == IMAGE
    assert not line.faults and not fetched_whole(server)
    assert len({request.connection for request in server.requests()}) <= 20


@pytest.mark.parametrize(
    ("directives", "options"),
    [
        pytest.param("max_ranges 0;", {"seeds": SEEDS}, id="no ranges"),
        pytest.param("", {"seeds": [noise(MIB)]}, id="nothing in common"),
        pytest.param("", {}, id="no seed"),
        pytest.param("", {"seeds": SEEDS, "delta": False}, id="turned off"),
    ],
)
def test_a_quiet_fallback_to_the_whole_payload(each_client, nginx, side_files, payload, directives, options):
    assert each_client.install(nginx(directives).url, "image", **options) == IMAGE
    assert len(payload) <= each_client.bytes_downloaded < 1.01 * len(payload) and not each_client.warnings


def test_a_payload_that_stays_compressed_is_fetched_whole(client, nginx, side_files, payload):
    assert client.install(nginx().url, "image", seeds=SEEDS, decompress=False) == payload


def test_a_corrupt_local_block_is_fetched(client, nginx, side_files):
    server = nginx()
    assert client.install(server.url, "image", seeds=[SEEDS[0], SECOND[:9000] + b"rot" + SECOND[9003:]]) == IMAGE
    assert not fetched_whole(server)


def test_a_local_block_that_changes_after_the_search_is_noticed(client, nginx, side_files, host, monkeypatch):
    plan_spans = delta._missing_spans

    def rot_and_plan(*arguments):
        flip(host.path("/seed0"), 100 * BLOCK)
        return plan_spans(*arguments)

    monkeypatch.setattr(delta, "_missing_spans", rot_and_plan)
    assert client.install(nginx().url, "image", seeds=SEEDS) == IMAGE
    assert "wrong hash" in client.warnings[0]


@pytest.mark.parametrize("damage", ["frame", "cut data", "no data", "size", "header", "table", "hash", "no index"])
def test_damaged_side_files_end_in_the_right_image(each_client, nginx, side_files, damage):
    index, data = side_files
    {
        "frame": lambda: flip(data, -40),
        "cut data": lambda: data.write_bytes(data.read_bytes()[:-1]),
        "no data": data.unlink,
        "size": lambda: flip(index, 11),
        "header": lambda: flip(index, 60),
        "table": lambda: flip(index, 100),
        "hash": lambda: flip(index, -1),
        "no index": index.unlink,
    }[damage]()
    assert each_client.install(nginx().url, "image", seeds=SEEDS, measures=True) == IMAGE
    assert each_client.sizes.installed in (None, len(IMAGE))
    assert len(each_client.warnings) == 1 and "its delta failed" in each_client.warnings[0]


def test_an_index_for_another_image_cannot_be_slipped_in(client, nginx, repository, side_files, payload, tmp_path):
    other = tmp_path / "other"
    other.mkdir()
    (other / "image").write_bytes(FIRST)
    add_side_files(other / "image")
    for served, name in zip(side_files, side_file_names(sha256(FIRST))):
        served.write_bytes(
            (other / name).read_bytes().replace(*(hashlib.sha256(x).digest() for x in (FIRST, payload)), 1)
        )
    (repository.path / "image").write_bytes(FIRST)
    refusal("checksum_mismatch", client.install, nginx().url, "image", seeds=SEEDS)


def test_the_next_run_reuses_what_a_compressed_download_wrote(each_client, nginx, started, side_files, payload):
    line = started(BadLine(nginx(), [len(payload) * 3 // 4]))
    refusal("download_failed", each_client.install, line.url, "image", download_retries=0)
    flip(each_client.disk, each_client.slot.offset + 10 * BLOCK)
    assert each_client.install(line.url, "image") == IMAGE
    assert each_client.bytes_downloaded < 0.45 * len(payload) and not each_client.warnings


def test_the_slot_being_written_is_no_seed(client, nginx, side_files):
    with open(client.disk, "r+b") as disk:
        disk.seek(client.slot.offset)
        disk.write(FIRST + SECOND)
    with client.downloader() as downloader:
        payload = downloader.listing(nginx().url, verify=True)["image"]
        seeds = [Region(str(client.disk), client.slot.offset, 2 * MIB), Region(f"{client.disk}.gone", 0, MIB)]
        assert client.holds(downloader.write(payload, client.slot, decompress=True, seeds=seeds)) == IMAGE
    assert not client.warnings


def test_an_image_larger_than_its_slot_is_refused_before_any_write(host, nginx, side_files):
    client = Client(host, capacity=MIB)
    assert str(len(IMAGE)) in refusal("payload_too_large", client.install, nginx().url, "image", seeds=SEEDS)
    assert client.disk.read_bytes().strip(OLD) == b""


def test_the_format_is_as_its_page_says(side_files, payload):
    """A reader written from docs/delta-format.md alone."""
    index, data = (path.read_bytes() for path in side_files)
    magic, size, table_size, payload_hash, image_hash = struct.unpack_from("<8sQQ32s32s", index)
    assert (magic, payload_hash.hex(), image_hash.hex()) == (b"IFDELTA1", sha256(payload), sha256(IMAGE))
    lengths = [length for (length,) in struct.iter_unpack("<H", zlib.decompress(index[88 : 88 + table_size]))]
    position = {False: 0, True: sum(length for length in lengths if length >= 512)}
    image, hashes = bytearray(), b""
    for length in lengths:
        block = bytes(min(BLOCK, size - len(image)))
        if length:
            start = position[length < 512]
            position[length < 512] += length
            block = zlib.decompressobj(-15, image[-32768:]).decompress(data[start : start + length])
            hashes += hashlib.sha256(block).digest()[:8]
        image += block
    assert image == IMAGE and hashes == index[88 + table_size :] and position[True] == len(data)
