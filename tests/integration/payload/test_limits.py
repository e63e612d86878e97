"""Past a limit comes a quick refusal. The modules run with their memory and CPU time capped."""

import functools
import lzma
import os
import zlib

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.delta_index import side_file_names
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.values import Destination
from support.ansible import run_module
from support.downloads import MIB, OLD, noise, refusal, sha256
from support.host import ROOT_TYPE
from support.repository import COMPRESSORS
from support.tools import run

CAPS = ("prlimit", f"--data={300 * MIB}", "--cpu=10")


@pytest.fixture
def update(host, repository, nginx):
    host.disk.create([("os_1", ROOT_TYPE, 2), ("_empty", ROOT_TYPE, 2), ("neighbour", ROOT_TYPE, 1)])
    host.disk.write("neighbour", OLD * MIB)
    repository.publish({"os_2.img": b"content"})

    def update(directives="", *, fails=True):
        source = {"Type": "url-file", "Path": nginx(directives).url, "MatchPattern": "os_@v.img"}
        target = {"Type": "partition", "Path": "/disk.img", "MatchPattern": "os_@v", "MatchPartitionType": ROOT_TYPE}
        host.define("root", source=source, target=target)
        result = run_module("sysupdate_transfer", root=host.root, prefix=CAPS, fails=fails)
        assert host.disk.labels() == ["os_1", "_empty" if fails else "os_2", "neighbour"]
        assert host.disk.read("neighbour", MIB) == OLD * MIB
        return result

    return update


@functools.cache
def bomb(suffix):
    """16 GiB of zeros."""
    return COMPRESSORS[suffix](bytes(16 * MIB)) * 1024


@pytest.mark.parametrize("name", ["SHA256SUMS", "SHA256SUMS.gpg"])
@pytest.mark.parametrize("directives", ["", "ssi on; ssi_types *;"], ids=["announced", "chunked"])
def test_a_huge_manifest_or_signature(update, repository, name, directives):
    os.truncate(repository.path / name, 50 << 30)
    result = update(directives)
    assert result["error"] == "limit_exceeded" and f"{name} is larger" in result["msg"]


def test_a_manifest_of_empty_lines(update, repository):
    repository.sign_manifest(b"\n" * 30 * MIB)
    assert update()["error"] == "limit_exceeded"


def test_a_huge_index(update, repository):
    content = noise(MIB)
    names = side_file_names(sha256(content))
    header = b"IFDELTA1" + (1 << 30).to_bytes(8, "little") + bytes(72)
    repository.publish({"os_2.img": content, names[0]: header, names[1]: b""})
    os.truncate(repository.path / names[0], 200 * MIB)
    result = update("if ($request_method = HEAD) { return 405; }", fails=False)
    assert "larger than the limit" in result["warnings"][0] and result["bytes_downloaded"] < 3 * MIB


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_a_payload_that_expands_past_its_slot_stops_there(update, repository, suffix):
    repository.publish({"os_2.img": bomb(suffix)})
    result = update()
    assert result["error"] == "payload_too_large" and str(2 * MIB) in result["msg"]


def test_a_payload_that_never_gives_a_byte_ends_too(update, repository):
    repository.publish({"os_2.img": COMPRESSORS[".gz"](b"")})
    os.truncate(repository.path / "os_2.img", 50 << 30)
    assert update()["error"] == "payload_too_large"


@pytest.mark.parametrize("kind", ["xz", "zstd"])
def test_a_decompressor_gets_only_so_much_memory(update, repository, kind):
    if kind == "xz":
        data = bytearray(lzma.compress(b"content", preset=0))
        data[16] = 36  # a dictionary of 1 GiB
        data[20:24] = zlib.crc32(data[12:20]).to_bytes(4, "little")
    else:
        data = run("zstd", "-c", "--zstd=wlog=30", input=b"content", text=False).stdout
    repository.publish({"os_2.img": bytes(data)})
    result = update()
    assert result["error"] == "limit_exceeded" and "1.0 GiB" in result["msg"]


@pytest.mark.parametrize("kind", ["zeros", "compressed", "raw"])
def test_a_payload_that_expands_past_the_free_space_stops_there(client, mount, tmp_path, kind):
    data = {"zeros": bomb(".gz"), "compressed": COMPRESSORS[".gz"](noise(3 * MIB)), "raw": noise(3 * MIB)}[kind]
    file = tmp_path / "small" / "file"
    mount("-t", "tmpfs", "-o", "size=2m", "tmpfs", file.parent)
    file.touch()
    message = refusal("no_space", client.install_bytes, data, destination=Destination(str(file), 0, None, "the ESP"))
    assert f"{2 * MIB} bytes" in message and "needs" in message and "the ESP" in message


def test_a_payload_that_fills_its_slot_exactly_fits(client):
    content = noise(client.slot.capacity)
    assert client.install_bytes(content) == content
    assert str(len(content) + 1) in refusal("payload_too_large", client.install_bytes, content + b"x")


def test_what_follows_an_archive_is_limited(client, repository):
    repository.publish({"archive": bomb(".zst")})
    refusal("limit_exceeded", client.read_stream, repository.url, "archive", 10)
