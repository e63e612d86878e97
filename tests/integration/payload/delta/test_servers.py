"""Deltas from servers that are far away, strict or broken. Requests are counted here, and timed in the benchmarks."""

import re
import shutil

import pytest

from support.downloads import BLOCK, MIB, noise, publish_with_side_files
from support.servers import FarEnd, Line, ReleaseHost, Scripted, free_port
from support.tools import thorough

IMAGE = noise(6 * MIB)
# 96 ranges are missing: in each MiB, every other one of the first 32 blocks.
CHANGED = [block for block in range(len(IMAGE) // BLOCK) if block % 256 < 32 and block % 2]
SEED = b"".join(IMAGE[at : at + BLOCK] for at in range(0, len(IMAGE), BLOCK) if at // BLOCK not in CHANGED)
LIMITED = "limit_req_zone all zone=all:32k rate=2r/s;"


@pytest.fixture(autouse=True)
def side_files(repository):
    return publish_with_side_files(repository, IMAGE)


def install(client, url, seed=SEED, **options):
    assert client.install(url, "image", seeds=[seed], measures=True, **options) == IMAGE


def data_requests(server):
    return [request for request in server.requests() if ".data" in request.path]


def is_whole(client):
    return client.bytes_downloaded >= len(IMAGE)


@pytest.mark.parametrize(("directives", "most"), [("", 3), ("max_ranges 1;", 70)], ids=["several ranges", "one range"])
def test_behind_redirects_on_a_long_line(each_client, repository, started, directives, most):
    releases = started(ReleaseHost(repository.path, Line(0.1, 12.5e6), directives))
    install(each_client, releases.url)
    assert each_client.bytes_downloaded < 0.3 * len(IMAGE) and not each_client.warnings
    # The detour is taken once.
    assert len(data_requests(releases.front)) == 2
    assert len(data_requests(releases.store)) <= most


def test_no_gap_is_fetched_on_a_short_line(client, nginx):
    install(client, nginx().url)
    assert client.bytes_downloaded < 1.05 * BLOCK * len(CHANGED)


def test_a_manifest_that_lists_the_renamed_files(client, repository, side_files):
    for path in side_files:
        path.rename(path.with_name(path.name.replace("=", ".")))
    repository.publish({})
    assert list(client.listing(repository.path.as_uri())) == ["image"]
    install(client, repository.path.as_uri())
    assert not is_whole(client)


@pytest.mark.parametrize("directives", ["", "max_ranges 1;"], ids=["several ranges", "one range"])
def test_a_server_that_allows_a_burst_and_then_two_requests_a_second(client, nginx, directives):
    server = nginx(f"limit_req zone=all burst=20 nodelay; add_header Retry-After 1 always; {directives}", http=LIMITED)
    install(client, server.url, download_retries=6)
    assert 503 in {request.status for request in server.requests()} and len(server.requests()) < 50
    assert not client.warnings and (directives or not is_whole(client))


def test_a_stick_without_side_files_is_enough(client, repository, tmp_path, started):
    stick = shutil.copytree(repository.path, tmp_path / "stick", ignore=shutil.ignore_patterns("delta1*"))
    vendor = started(Scripted(lambda asked: Scripted.HANG_UP))
    install(client, vendor.url, mirrors=[{"url": str(stick)}])
    assert not vendor.asked and not client.warnings


@pytest.mark.usefixtures("pauses")
def test_a_mirror_without_side_files_and_a_vendor_that_is_down(client, nginx, started):
    vendor = started(Scripted(lambda asked: Scripted.HANG_UP))
    install(client, vendor.url, mirrors=[{"url": nginx("location ~ delta1 { return 404; }").url}])
    assert len(vendor.asked) <= 2


@pytest.mark.usefixtures("pauses")
def test_a_dead_mirror_and_an_origin_that_ignores_ranges(each_client, repository):
    install(each_client, repository.url, mirrors=[{"url": f"http://127.0.0.1:{free_port()}/"}])
    assert is_whole(each_client)


def test_data_that_one_mirror_lacks_comes_from_the_next(client, nginx):
    install(client, nginx().url, mirrors=[{"url": nginx(r"location ~ \.data$ { return 404; }").url}])
    assert not is_whole(client) and not client.warnings


@pytest.mark.usefixtures("pauses")
@pytest.mark.parametrize("name", ["index", "data"])
@pytest.mark.parametrize(
    "trouble",
    [
        *(f"return {status};" for status in (401, 416, 444, 500, 503)),
        "return 200 'a portal';",
        "return 206 'no range';",
        "return 302 $uri;",
        "add_header Content-Encoding gzip;",
    ],
)
def test_no_trouble_with_side_files_fails_an_update(client, nginx, name, trouble):
    install(client, nginx(rf"location ~ \.{name}$ {{ {trouble} }}").url, download_retries=1)
    assert is_whole(client)


def test_retry_after_also_holds_for_the_payload(client, nginx, pauses):
    server = nginx(r"location ~ \.data$ { add_header Retry-After 100 always; return 503; }")
    install(client, server.url, download_retries=0)
    assert sum(pauses) > 99


def one_part(data, start, end):
    extent = b"Content-Range: bytes %d-%d/%d\r\nContent-Length: %d" % (start, end - 1, len(data), end - start)
    return b"HTTP/1.1 206 Partial Content\r\n%s\r\n\r\n%s" % (extent, data[start:end])


def parts(data, ranges, newline=b"\r\n", preamble=b""):
    heads = (b"--B%scontent-range: bytes %d-%d/*%sX: y" % (newline, start, end - 1, newline) for start, end in ranges)
    body = b"".join(head + 2 * newline + data[start:end] + newline for head, (start, end) in zip(heads, ranges))
    body = preamble + body + b"--B--"
    head = b'HTTP/1.1 206 OK\r\nContent-Type: Multipart/Byteranges; boundary="B"\r\nContent-Length: %d\r\n\r\n'
    return head % len(body) + body


SEVERAL_RANGES = {
    "in reverse": lambda data, ranges: parts(data, ranges[::-1]),
    "with a preamble and bare LF": lambda data, ranges: parts(data, ranges, b"\n", b"\r\n\r\nsome words\n"),
    "only ten": lambda data, ranges: parts(data, ranges[:10]),
    "rounded out": lambda data, ranges: parts(data, [(start & ~511, end) for start, end in ranges]),
    "cut off": lambda data, ranges: parts(data, ranges)[:100_000] + Scripted.HANG_UP,
    "only the first": lambda data, ranges: one_part(data, *ranges[0]),
    "all in one": lambda data, ranges: one_part(data, ranges[0][0], ranges[-1][1]),
    "refused": lambda data, ranges: b"HTTP/1.1 416 No\r\nContent-Length: 0\r\n\r\n",
    "hung up on": lambda data, ranges: Scripted.HANG_UP,
}


def serve_ranges(repository, asked, several):
    data = (repository.path / asked.target[1:].partition("?")[0]).read_bytes()
    found = re.findall(r"(\d+)-(\d*)", asked.headers.get("Range", ""))
    ranges = [(int(first), int(last or len(data) - 1) + 1) for first, last in found]
    if not ranges:
        head = b"HTTP/1.1 200 OK\r\nAccept-Ranges: bytes\r\nContent-Length: %d\r\n\r\n" % len(data)
        return head + (b"" if asked.method == "HEAD" else data)
    return several(data, ranges) if len(ranges) > 1 else one_part(data, *ranges[0])


@pytest.mark.usefixtures("pauses")
@pytest.mark.parametrize("name", SEVERAL_RANGES)
def test_each_answer_to_several_ranges_ends_in_a_delta(each_client, repository, started, name):
    server = started(Scripted(lambda asked: serve_ranges(repository, asked, SEVERAL_RANGES[name])))
    install(each_client, started(FarEnd(server, Line(0.012, 1e9))).url)
    assert any("," in asked.headers.get("Range", "") for asked in server.asked)
    assert each_client.bytes_downloaded < 0.2 * len(IMAGE) and not each_client.warnings


def test_an_address_is_kept_until_it_expires(each_client, repository, started):
    def respond(asked):
        period = len(server.asked) // 50
        if "?" not in asked.target:
            return f"HTTP/1.1 302 Found\r\nLocation: {asked.target}?{period}\r\nContent-Length: 0\r\n\r\n".encode()
        if not asked.target.endswith(f"?{period}"):
            return b"HTTP/1.1 403 Expired\r\nContent-Length: 0\r\n\r\n"
        return serve_ranges(repository, asked, SEVERAL_RANGES["refused"])

    server = started(Scripted(respond))
    install(each_client, server.url, download_retries=6)
    assert not is_whole(each_client) and sum("?" not in asked.target for asked in server.asked) < len(CHANGED) * 2 // 3


@thorough
def test_the_payload_is_fetched_where_that_is_faster(client, nginx, started):
    """A third of the blocks is missing, and each would take a request of its own."""
    seed = b"".join(IMAGE[at : at + 2 * BLOCK] for at in range(0, len(IMAGE), 3 * BLOCK))
    server = nginx("max_ranges 1;")
    # The line is so long that the answer does not hang on how busy this machine is.
    install(client, started(FarEnd(server, Line(1.0, 1e9))).url, seed)
    assert len(data_requests(server)) < 150 and is_whole(client) and not client.warnings
