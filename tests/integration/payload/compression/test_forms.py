import bz2
import contextlib
import gzip
import lzma
import os
import sys
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.compression import libzstd
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.compression.detection import (
    compression_of,
    split,
)
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.compression.parts import Reader
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.compression.pipeline import Pipeline
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.compression.xz import xz_size
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.values import Destination
from support.downloads import MIB, OLD, Client, noise, sha256, text_like
from support.tools import require, require_root, run

IMAGE = text_like(300_001) + bytes(MIB + 77) + noise(300_000) + bytes(600_000)


def program(*argv):
    def compress(data):
        require(argv[0])
        return run(*argv, input=data, text=False).stdout

    return compress


def in_members(compress, glue=b""):
    return lambda data: b"".join(compress(data[at : at + 500_003]) + glue for at in range(0, len(data), 500_003))


def zstd_with_size(data):
    return program("zstd", "-c", f"--stream-size={len(data)}")(data)


FORMS = {
    "raw": bytes,
    "gzip": lambda data: gzip.compress(data, 1),
    "gzip members": in_members(lambda data: gzip.compress(data, 1)),
    "gzip padded": lambda data: gzip.compress(data, 1) + bytes(1000),
    "bzip2": bz2.compress,
    "bzip2 streams": in_members(bz2.compress),
    "xz": program("xz", "-0", "-T1"),
    "xz blocks": program("xz", "-0", "-T2", "--block-size=200001"),
    "xz blocks without sizes": program("xz", "-0", "-T1", "--block-size=200001", "--check=sha256"),
    "xz with a filter": program("xz", "-T2", "--x86", "--lzma2=preset=0", "--block-size=1MiB", "--check=none"),
    "xz streams padded": in_members(program("xz", "-0", "--check=crc32"), bytes(8)),
    "zstd": program("zstd", "-c"),
    "zstd frames": in_members(zstd_with_size),
    "zstd frames without sizes": in_members(program("zstd", "-c", "--no-check")),
    "pzstd": program("pzstd", "-1", "-p2", "-c"),
}
each_form = pytest.mark.parametrize("form", FORMS)


def decode(data, *, chunk_size=1 << 16, threads=2, in_order=False):
    pieces = []
    chunks = (data[at : at + chunk_size] for at in range(0, len(data), chunk_size))
    pipeline = Pipeline(lambda offset, piece: pieces.append((offset, bytes(piece))), threads=threads, in_order=in_order)
    pipeline.run(split(Reader(chunks), compression_of(data)))
    return b"".join(piece for _, piece in (pieces if in_order else sorted(pieces)))


@pytest.fixture
def client(host):
    return Client(host, capacity=3 * MIB)


@each_form
def test_every_form_installs_over_old_bytes(client, form):
    assert client.install_bytes(FORMS[form](IMAGE)) == IMAGE
    assert client.disk.read_bytes()[client.slot.offset + len(IMAGE) :].strip(OLD) == b""


@each_form
def test_threads_chunks_and_order_do_not_change_the_result(form):
    data = FORMS[form](IMAGE)
    assert decode(data, threads=1, chunk_size=997) == decode(data, threads=7, in_order=True) == IMAGE


@pytest.mark.parametrize("form", ["raw", "gzip", "bzip2", "xz", "zstd"])
@pytest.mark.parametrize("content", [b"", b"x"])
def test_tiny_payloads(client, form, content):
    assert client.install_bytes(FORMS[form](content)) == content


@pytest.mark.parametrize("form", ["raw", "xz blocks"])
@pytest.mark.parametrize("old_size", [0, MIB, 4 * MIB])
def test_a_file_ends_at_the_size_of_the_payload(client, host, form, old_size):
    file = Destination(str(host.write("/file", OLD * old_size)), 0, None, "the file")
    assert client.install_bytes(FORMS[form](IMAGE), destination=file) == IMAGE


def test_a_payload_can_stay_compressed(client):
    data = lzma.compress(b"content")
    assert client.install_bytes(data, decompress=False) == data


def test_text_that_merely_starts_like_bzip2_is_copied(client):
    assert client.install_bytes(b"BZh9 is my name") == b"BZh9 is my name"


@pytest.mark.parametrize("form", [form for form in FORMS if form not in ("raw", "gzip padded")])
@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data + b"trailing text"], ids=["cut", "more"])
def test_a_cut_or_extended_payload_is_refused(client, form, damage):
    with pytest.raises(FleetError) as refusal:
        client.install_bytes(damage(FORMS[form](text_like(5000))))
    assert refusal.value.code == "invalid_payload"


def test_an_xz_file_that_lost_a_block_is_refused():
    data = FORMS["xz blocks"](IMAGE)
    first_block = b"".join(next(split(Reader([data]), "xz")).pieces)
    index_size = 12 + 4 * (1 + int.from_bytes(first_block[-8:-4], "little"))
    with pytest.raises(FleetError, match="index does not match"):
        decode(data[:12] + data[len(first_block) - index_size :])


@pytest.mark.parametrize("form", ["raw", "gzip", "xz blocks", "zstd"])
def test_damage_on_the_way_is_a_checksum_mismatch(client, repository, form):
    data = FORMS[form](IMAGE)
    repository.publish({"image": data})
    (repository.path / "image").write_bytes(data[:5000] + b"damage" + data[5006:])
    for fetch in (client.install, client.read_stream):
        with pytest.raises(FleetError, match=sha256(data)) as refusal:
            fetch(repository.url, "image")
        assert refusal.value.code == "checksum_mismatch"


def test_a_stream_is_verified_even_if_only_its_start_is_read(client, repository):
    repository.publish({"image": IMAGE})
    assert client.read_stream(repository.url, "image", 10) == IMAGE[:10]
    (repository.path / "image").write_bytes(IMAGE[:-1] + b"x")
    with pytest.raises(FleetError, match="SHA-256"):
        client.read_stream(repository.url, "image", 10)


def test_zstd_without_libzstd(client, monkeypatch):
    pytest.importorskip("zstandard")
    monkeypatch.setattr(libzstd, "load_libzstd", lambda: None)
    assert client.install_bytes(FORMS["zstd frames"](IMAGE)) == IMAGE
    monkeypatch.setitem(sys.modules, "zstandard", None)
    with pytest.raises(FleetError, match=r"libzstd\.so\.1"):
        client.install_bytes(FORMS["zstd"](IMAGE))


def test_gzip_without_isal(client, monkeypatch):
    monkeypatch.setitem(sys.modules, "isal.isal_zlib", None)
    assert client.install_bytes(FORMS["gzip members"](IMAGE)) == IMAGE


def test_zeros_take_no_space_in_a_file(client):
    client.install_bytes(gzip.compress(bytes(3 * MIB)))
    assert os.stat(client.disk).st_blocks * 512 < MIB


def test_zeros_are_written_where_no_hole_can_be_punched(client, mount, tmp_path):
    file = tmp_path / "ram" / "slot"
    mount("-t", "ramfs", "ramfs", file.parent)
    file.write_bytes(OLD * 3 * MIB)
    assert client.install_bytes(IMAGE, destination=Destination(str(file), 512, 3 * MIB - 512, "a slot")) == IMAGE


def test_old_bytes_never_show_through_on_a_block_device(client):
    require_root()
    device = run("losetup", "--find", "--show", client.disk).stdout.strip()
    try:
        slot = Destination(device, client.slot.offset + 512, client.slot.capacity - 512, "a partition")
        assert client.install_bytes(FORMS["xz blocks"](IMAGE), destination=slot) == IMAGE
    finally:
        run("losetup", "--detach", device)
    assert client.disk.read_bytes()[slot.offset - 1 :].startswith(OLD + IMAGE + OLD)


@pytest.mark.parametrize("form", ["xz", "xz blocks"])
def test_the_size_of_an_xz_file_comes_from_its_indexes(form):
    data = FORMS[form](IMAGE) + FORMS[form](b"more")
    assert xz_size(lambda start, end: data[start:end], len(data)) == len(IMAGE) + 4


SAMPLES = [
    compress(b"sample " * 40) * 2
    for compress in (gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0))
] + [bytes.fromhex("28b52ffd0458450000106161010006c00263c50a38") * 2]


@given(
    st.sampled_from(SAMPLES), st.lists(st.tuples(st.integers(0, 200), st.binary(max_size=3)), max_size=3), st.booleans()
)
def test_no_damage_raises_anything_but_our_error(sample, edits, fix_crc):
    data = bytearray(sample)
    for position, replacement in edits:
        data[position % len(data) : position % len(data) + 1] = replacement
    if fix_crc and compression_of(bytes(data)) == "xz":
        data[20:24] = zlib.crc32(data[12:20]).to_bytes(4, "little")
    data = bytes(data)
    with contextlib.suppress(FleetError):
        assert isinstance(decode(data), bytes)
    with contextlib.suppress(FleetError):
        assert (xz_size(lambda start, end: data[start:end], len(data)) or 0) >= 0
